#!/bin/sh
# Installs the unpacked tarball on OpenWrt, or removes it, without a package manager.
set -eu
umask 022

HERE=$(dirname "$0")
SERVICE=/etc/init.d/cache-user
SELF=/usr/lib/cache-user/install.sh
# A second list beside the packages' own, because a package does not keep its program.
KEEP=/lib/upgrade/keep.d/cache-user-tarball
AREDN_KEEP=/etc/arednsysupgrade.d/cache-user-tarball
SCRIPTS="$SERVICE /lib/upgrade/cache-user.sh /lib/upgrade/keep.d/cache-user
    /etc/arednsysupgrade.d/cache-user /usr/lib/autoupdater/download.d/50cache-user
    /usr/lib/cache-user/firewall.sh /usr/lib/cache-user/uci.sh
    /usr/share/nftables.d/chain-pre/input/cache-user.nft"
FILES="/usr/bin/cache-user $SCRIPTS $SELF $KEEP $AREDN_KEEP"
# By name, because AREDN and LibreMesh take no wildcards in a list.
LINKS="/etc/rc.d/S80cache-user /etc/rc.d/K20cache-user"
SETTINGS="/etc/config/cache-user /etc/cache-user.toml"
KEY=/etc/cache-user.key

fail() {
    echo "install.sh: $*" >&2
    exit 1
}

# Nothing is replaced until every file is whole, because the flash may fill up.
stage() {
    { mkdir -p "${2%/*}" && cp "$1" "$2.new"; } ||
        fail "cannot write $2, so nothing is changed. If the flash is full, remove the old version first"
    if [ -x "$1" ]; then chmod 755 "$2.new"; else chmod 644 "$2.new"; fi
}

unstage() {
    for file in $FILES $SETTINGS; do rm -f "$file.new"; done
}

install_files() {
    [ -d "$HERE/openwrt" ] || fail "run the install.sh in the unpacked tarball"
    "$HERE/cache-user" --version >/dev/null 2>&1 ||
        fail "this tarball's program does not run here. Is it for another CPU than $(uname -m)?"
    first=true
    [ ! -e "$SELF" ] || first=false

    trap unstage EXIT
    stage "$HERE/cache-user" /usr/bin/cache-user
    stage "$0" "$SELF"
    for file in $SCRIPTS; do stage "$HERE/openwrt$file" "$file"; done
    [ -e /etc/config/cache-user ] || stage "$HERE/openwrt/etc/config/cache-user" /etc/config/cache-user
    [ -e /etc/cache-user.toml ] || stage "$HERE/cache-user.toml" /etc/cache-user.toml
    for file in $FILES $LINKS; do echo "$file"; done >"$KEEP.new"
    cp "$KEEP.new" "$AREDN_KEEP.new"
    for file in $FILES $SETTINGS; do
        [ ! -e "$file.new" ] || mv -f "$file.new" "$file"
    done

    # An upgrade leaves a disabled service disabled.
    if $first; then "$SERVICE" enable; fi
    if "$SERVICE" enabled; then
        "$SERVICE" restart || fail "the files are installed, but the service refuses its settings"
    fi
    echo "Installed. The settings are in /etc/config/cache-user. To remove it: sh $SELF remove"
}

# Settings and a key that outlive the program must outlive the next firmware upgrade too.
keep_what_stays() {
    staying=$(for file in $SETTINGS $KEY; do [ ! -e "$file" ] || echo "$file"; done)
    [ -n "$staying" ] || return 0
    mkdir -p "${KEEP%/*}" "${AREDN_KEEP%/*}"
    printf '%s\n' "$staying" "$KEEP" "$AREDN_KEEP" | tee "$KEEP" >"$AREDN_KEEP"
}

remove_files() {
    if [ -x "$SERVICE" ]; then
        "$SERVICE" stop || true
        "$SERVICE" disable || true
    fi
    for file in $FILES "$@"; do rm -f "$file"; done
    keep_what_stays
    # Other packages may share these folders.
    rmdir "${SELF%/*}" "${AREDN_KEEP%/*}" /usr/lib/autoupdater/download.d /usr/lib/autoupdater \
        2>/dev/null || true
    echo "Removed."
}

[ -e /lib/functions/procd.sh ] ||
    fail "this is not OpenWrt. On other systems, copy cache-user to a folder on the PATH"
for list in /usr/lib/opkg/info/cache-user.list /lib/apk/packages/cache-user.list; do
    [ ! -e "$list" ] || fail "cache-user is installed as a package. Remove it with opkg or apk"
done

# shellcheck disable=SC2086 # SETTINGS is a list.
case "$*" in
    '' | install) install_files ;;
    remove) remove_files ;;
    # A signing key stays even then, because the whole mesh may trust it.
    purge) remove_files $SETTINGS ;;
    *) fail "usage: sh install.sh [install | remove | purge]" ;;
esac
