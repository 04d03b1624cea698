//! Installing, upgrading and removing.

use cache_lab::require_lab;

use super::{INSTALL, PACKAGING, Router};
use crate::packages::package;

const LIST_FILES: &str = "find /etc /lib/upgrade /usr -type f -o -type l | sort";

impl Router {
    /// What OpenWrt's upgrade and AREDN's would both keep. AREDN takes no wildcards.
    fn kept(&self) -> Vec<String> {
        let [openwrt, aredn] = ["/lib/upgrade/keep.d", "/etc/arednsysupgrade.d"]
            .map(|lists| self.sh(&format!("cat {lists}/*")));
        openwrt.lines().filter(|&it| aredn.lines().any(|file| file == it)).map(Into::into).collect()
    }

    fn assert_installs_and_removes_itself(&self) {
        let before = self.sh(LIST_FILES);
        let installing = self.run(INSTALL);
        assert_eq!(installing.stderr, "");
        installing.success();
        self.sh("/etc/init.d/cache-user enabled");
        let command = self.sh("cat /tmp/command");
        assert_eq!(command, "/usr/bin/cache-user\n--config=/etc/cache-user.toml\n");
        self.check_command();
        self.sh("cd /tmp/unpacked/openwrt; for it in $(find . -type f); do cmp $it /$it; done");

        // sysupgrade keeps only what the lists name.
        let installed = self.sh(LIST_FILES);
        let kept = self.kept();
        for file in installed.lines().filter(|&file| !before.lines().any(|it| it == file)) {
            assert!(kept.iter().any(|it| it == file), "sysupgrade loses {file}");
        }

        self.sh("rm -r /tmp/unpacked; sh /usr/lib/cache-user/install.sh purge");
        self.sh("[ ! -e /tmp/command ]");
        assert_eq!(self.sh(LIST_FILES), before);
    }
}

#[test]
fn the_installer_leaves_nothing_for_sysupgrade_to_lose_and_nothing_behind() {
    require_lab!("busybox");
    Router::new().assert_installs_and_removes_itself();
}

#[test]
#[ignore = "`cargo xtask test` builds its package"]
fn the_tarball_installs_and_removes_itself() {
    require_lab!("busybox");
    let unpack = format!("tar xf {} --strip-components=1", package());
    Router::unpacking(&unpack).assert_installs_and_removes_itself();
}

#[test]
fn an_upgrade_and_a_removal_keep_the_operators_choices() {
    require_lab!("busybox");
    let router = Router::installed();
    router.set_uci("option memory 9M");
    router.write("/etc/cache-user.toml", "offline = true\n");
    router.sh("/etc/init.d/cache-user stop; /etc/init.d/cache-user disable");
    router.sh(&format!("{INSTALL}; [ ! -e /tmp/command ]; [ -z \"$(ls /etc/rc.d)\" ]"));
    router.sh(&format!("{INSTALL} remove; [ ! -e /usr/bin/cache-user ]"));
    router.sh("grep 9M /etc/config/cache-user; grep -x 'offline = true' /etc/cache-user.toml");
}

#[test]
fn an_install_that_cannot_finish_changes_nothing() {
    require_lab!("busybox");
    let router = Router::new();
    let before = router.sh(LIST_FILES);
    for (obstacle, words) in [
        ("mkdir -p /usr/bin; mount -t tmpfs -o size=64k flash /usr/bin", "flash is full"),
        ("echo 'exit 1' >/tmp/unpacked/cache-user", "another CPU"),
        ("mkdir -p /lib/apk/packages; touch /lib/apk/packages/cache-user.list", "as a package"),
    ] {
        let outcome =
            router.run(&format!("{obstacle}; if {INSTALL}; then exit 1; fi; {LIST_FILES}"));
        assert!(outcome.stderr.contains(words), "{outcome:?}");
        assert_eq!(outcome.success(), before);
    }
}

#[test]
fn a_key_stays_on_the_lists_of_what_to_keep_when_the_program_goes() {
    require_lab!("busybox");
    for (action, settings_stay) in [("remove", true), ("purge", false)] {
        let router = Router::installed();
        router.sh(&format!("touch /etc/cache-user.key; {INSTALL} {action}"));
        let is_kept = |file: &str| router.kept().iter().any(|it| it == file);
        assert!(
            is_kept("/etc/cache-user.key") && is_kept("/lib/upgrade/keep.d/cache-user-tarball")
        );
        assert_eq!(is_kept("/etc/config/cache-user"), settings_stay);
        router.sh(&format!("{INSTALL}; /etc/init.d/cache-user enabled"));
    }
}

#[test]
fn the_daemon_serves_throughout_an_upgrade_and_is_replaced_at_its_end() {
    require_lab!("busybox");
    let router = Router::installed();
    router.sh("mkdir -p /usr/lib/opkg/info; cd /usr/lib/opkg/info
        echo /etc/init.d/cache-user >cache-user.list");
    let script = |name: &str, upgrade: u8| {
        let path = format!("/usr/lib/opkg/info/cache-user.{name}");
        router.write(&path, std::fs::read(format!("{PACKAGING}/openwrt/{name}")).unwrap());
        format!("PKG_UPGRADE={upgrade} sh {path}")
    };
    let old = router.start_daemon();
    router.sh(&script("prerm", 1));
    assert_eq!(router.daemon(), old);
    // apk's next download follows at once.
    router.sh(&format!("{}; /usr/bin/cache-user status", script("postinst", 1)));
    assert_ne!(router.daemon(), old);
    router.sh(&format!("{}; ! /usr/bin/cache-user status", script("prerm", 0)));
}

#[test]
#[ignore = "`cargo xtask test` builds its package"]
fn the_apk_has_the_hashes_that_apk_checks_and_starts_the_service() {
    require_lab!("busybox");
    let router = Router::unpacking(&format!("tar xf {} --warning=no-unknown-keyword", package()));
    let (node, bytes) = (router.0.node(1), std::fs::read(package()).unwrap());
    let second = 1 + bytes[1..].windows(4).position(|it| it == b"\x1f\x8b\x08\0").unwrap();
    node.write("data.tar.gz", &bytes[second..]);
    node.sh(r#"grep -x "datahash = $(sha256sum <data.tar.gz | cut -c 1-64)" root/tmp/unpacked/.PKGINFO
        zcat data.tar.gz | grep -ao 'APK-TOOLS.checksum.SHA1=[0-9a-f]*' | cut -d = -f 2 | sort >stated
        find root/tmp/unpacked/* -type f | xargs sha1sum | cut -c 1-40 | sort | cmp - stated"#);

    router
        .sh("cp -a /tmp/unpacked/* /; /tmp/unpacked/.post-install; /etc/init.d/cache-user enabled");
    router.check_command();
    router.sh(
        "/tmp/unpacked/.pre-deinstall; [ ! -e /tmp/command ]; ! /etc/init.d/cache-user enabled",
    );
}

#[test]
fn the_hooks_free_the_cache_only_before_an_upgrade_and_never_stop_one() {
    require_lab!("busybox");
    let router = Router::installed();
    router.set_uci("list trust 'unclosed");
    router.write("/usr/bin/cache-user", "#!/bin/sh\necho \"$*\" >>/tmp/asked; echo no; exit 1\n");
    let asked = |script: &str| router.sh(&format!(": >/tmp/asked; {script}; cat /tmp/asked"));
    let free = "free --for 30m\n";
    assert_eq!(asked("/usr/lib/autoupdater/download.d/50cache-user >/dev/null"), free);
    for (caller, variables, expected) in [
        ("/sbin/sysupgrade", "TEST=0 CONF_BACKUP_LIST=0", free),
        ("/sbin/sysupgrade", "TEST=1", ""),
        ("/sbin/sysupgrade", "CONF_BACKUP=-", ""),
        ("/sbin/sysupgrade", "CONF_BACKUP_LIST=1", ""),
        ("/sbin/sysupgrade", "CONF_RESTORE=/tmp/backup", ""),
        ("/lib/upgrade/stage2", "", ""),
    ] {
        let script = format!("{variables} sh -ec '. /lib/upgrade/cache-user.sh' {caller}");
        assert_eq!(asked(&script), expected, "{script}");
    }
}
