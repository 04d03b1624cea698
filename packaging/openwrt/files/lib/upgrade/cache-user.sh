# shellcheck shell=sh
# sysupgrade sources this before it downloads an image or packs the settings, both into RAM.
# So do its later stages, and its runs that flash nothing. It must neither print nor fail.
case "${0##*/}:${TEST:-0}:${CONF_BACKUP_LIST:-0}:${CONF_BACKUP:-}${CONF_RESTORE:-}" in
    sysupgrade:0:0:) /etc/init.d/cache-user free 30m >/dev/null 2>&1 </dev/null || true ;;
esac
