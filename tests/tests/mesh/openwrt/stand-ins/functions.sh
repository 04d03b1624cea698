# Stands in for OpenWrt's /lib/functions.sh: reading UCI, and what packages run.
# shellcheck shell=dash disable=SC2154,SC2317

reset_cb() {
    config_cb() { :; }
    option_cb() { :; }
    list_cb() { :; }
}
reset_cb

config() { _sections="$_sections $1:$2" && config_cb "$@"; }
option() { option_cb "$@"; }
list() { list_cb "$@"; }

config_load() {
    _package=$1 _sections=''
    _text=$(uci -S export "$1" 2>/dev/null) || return 1
    eval "$_text"
    config_cb
    return 0
}

config_get() { eval "$1=\$(uci -q get \"$_package.$2.$3\")"; }

config_foreach() {
    for _section in $_sections; do
        [ "${_section%:*}" != "$2" ] || "$1" "${_section#*:}"
    done
}

# Runs the first action unless this is an upgrade, and then the second.
_for_services() {
    _name=${pkgname:-$(basename "${3%.*}")}
    grep -hs ^/etc/init.d/ "/usr/lib/opkg/info/$_name.list" "/lib/apk/packages/$_name.list" |
        while read -r _service; do
            [ "$PKG_UPGRADE" = 1 ] || "$_service" "$1"
            "$_service" "$2"
        done
    return 0
}
default_prerm() { _for_services disable stop "$1"; }
default_postinst() { _for_services enable start "$1"; }
