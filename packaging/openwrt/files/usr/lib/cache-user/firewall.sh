# What the service asks of the firewall. The init script sources this.
# shellcheck shell=dash disable=SC2154,SC2317

# What the firewall was last asked to open. It is not reloaded unless that changes.
OPENED=/var/run/cache-user.firewall

# The firewall skips a rule for a zone that it does not have.
require_zones() {
    local known=' ' zone
    [ -n "$zones" ] || return 0
    note_zone() {
        config_get zone "$1" name
        known="$known$zone "
    }
    config_load firewall && config_foreach note_zone zone
    set -f
    for zone in $zones; do
        case "$known* " in
            *" $zone "*) ;;
            *) fail "firewall_zone: there is no zone '$zone'. The firewall has:${known% }" ;;
        esac
    done
    set +f
}

# The rules live in procd, so they go when the service does and nothing is written to flash.
add_firewall_rules() {
    local zone
    procd_open_data
    json_add_array firewall
    set -f
    for zone in $zones; do
        json_add_object ''
        json_add_string type rule
        json_add_string src "$zone"
        json_add_string proto 'tcp udp'
        json_add_string dest_port "$1"
        json_add_string target ACCEPT
        json_close_object
    done
    set +f
    json_close_array
    procd_close_data
}

update_firewall() {
    [ "$1" != "$(cat "$OPENED" 2>/dev/null)" ] || return 0
    if [ -n "$1" ]; then echo "$1" >"$OPENED"; else rm -f "$OPENED"; fi
    procd_set_config_changed firewall
}

# Whether fw4 runs without the package's rule for intercepted connections.
lacks_intercept_rule() {
    local rules
    rules=$(nft list chain inet fw4 input 2>/dev/null) || return 1
    case $rules in *'cache-user: intercepted'*) return 1 ;; esac
}

# fw4 finds the rule by itself, but may not have been loaded since the installation.
require_intercept_rule() {
    lacks_intercept_rule || return 0
    fw4 -q reload
    lacks_intercept_rule || return 0
    fail "intercept could take port 80 from clients, because the firewall does not load" \
        "/usr/share/nftables.d/chain-pre/input/cache-user.nft: turn its auto_includes on"
}
