# Turns /etc/config/cache-user into the daemon's flags. The init script sources this.
# Whatever is not understood is an error, because it may have said whom to trust.
# shellcheck shell=dash disable=SC1091,SC2034,SC2317,SC3060

UCI_FILE=/etc/config/cache-user
TOML=/etc/cache-user.toml
NEWLINE='
'

# Sets `flags`, one to a line, and `enabled`, `keep_names`, `zones` and `networks`.
read_uci() {
    local toml=''
    enabled=1 keep_names=1 flags='' zones='' networks=''
    if [ -e "$TOML" ] || [ -L "$TOML" ]; then toml=$TOML; fi
    if [ -e "$UCI_FILE" ] || [ -L "$UCI_FILE" ]; then
        require_syntax
        config_cb() { take_section "$@"; }
        option_cb() { take_option "$@"; }
        list_cb() { take_option "$@"; }
        config_load cache-user || fail "cannot read $UCI_FILE"
        reset_cb
        require_key trust
        require_key sign
    fi
    flags="${toml:+--config=$toml$NEWLINE}$flags"
}

# config_load skips a line that it cannot parse, and says nothing.
require_syntax() {
    local said number
    said=$(uci export cache-user 2>&1 >/dev/null) && return 0
    number=$(echo "$said" | sed -n 's/.* at line \([1-9][0-9]*\).*/\1/p')
    # Not for the log, since the line may have a password.
    [ -z "$number" ] || sed -n "${number}p" "$UCI_FILE" >&2
    fail "cannot read $UCI_FILE: ${said#*uci: }"
}

# UCI drops an empty option, and two stray quotes make one value of the lines between them.
require_key() {
    grep -Eq "^[[:space:]]*(option|list)[[:space:]]+['\"]?$1(['\"[:space:]]|\$)" "$UCI_FILE" || return 0
    has_flag "$1" || fail "$UCI_FILE has a line for '$1', but no value comes of it"
}

take_section() {
    case ${1:-cache-user} in
        cache-user) ;;
        pin | rule) fail "$UCI_FILE cannot have 'config $1': write [[$1]] in $TOML" ;;
        *) fail "$UCI_FILE has the unknown section 'config $1': write 'config cache-user'" ;;
    esac
}

# Any option that is not the service's own becomes the flag of its name, so the daemon judges it.
take_option() {
    local name="${1//_/-}" value="$2" word
    case $value in
        '') return 0 ;;
        *"$NEWLINE"*) fail "the value of '$1' in $UCI_FILE has several lines: is a quote missing?" ;;
    esac
    set -f
    case $name in
        enabled) if is_on "$@"; then enabled=1; else enabled=0; fi ;;
        keep-names) if is_on "$@"; then keep_names=1; else keep_names=0; fi ;;
        config) toml=$value ;;
        firewall-zone) zones="$zones $value" ;;
        gateway | offline | apt-cacher-ng) if is_on "$@"; then add_flag "$name"; fi ;;
        # UCI lets one option stand for a list of words.
        interface | intercept) for word in $value; do add_device "$name" "$word"; done ;;
        address | server | allow | allow-origin | connect-port | trust)
            for word in $value; do add_flag "$name=$word"; done
            ;;
        *) add_flag "$name=$value" ;;
    esac
    set +f
}

is_on() {
    case $2 in
        1 | on | true | yes | enabled) return 0 ;;
        0 | off | false | no | disabled) return 1 ;;
    esac
    fail "'$1' in $UCI_FILE is 1 or 0, and not '$2'"
}

# A name that is no device's may be that of a network in /etc/config/network.
add_device() {
    local device=''
    if [ ! -e "/sys/class/net/$2" ] && [ "$(uci -q get "network.$2")" = interface ]; then
        networks="$networks $2"
        . /lib/functions/network.sh
        network_get_device device "$2" || network_get_physdev device "$2" ||
            device=$(uci -q get "network.$2.device")
    fi
    add_flag "$1=${device:-$2}"
}

add_flag() {
    flags="$flags--$1$NEWLINE"
}

has_flag() {
    case "$NEWLINE$flags" in *"$NEWLINE--$1="*) return 0 ;; esac
    return 1
}

# Runs its arguments with the flags appended. A flag may contain spaces and wildcards.
with_flags() {
    local flag
    while IFS= read -r flag; do
        [ -z "$flag" ] || set -- "$@" "$flag"
    done <<END
$flags
END
    "$@"
}
