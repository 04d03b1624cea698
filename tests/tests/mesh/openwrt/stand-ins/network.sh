# Stands in for OpenWrt's /lib/functions/network.sh. A network is up if /tmp/up has its device.
# shellcheck shell=dash

network_get_device() { [ -e "/tmp/up/$2" ] && read -r "${1?}" <"/tmp/up/$2"; }
network_get_physdev() { network_get_device "$@"; }
