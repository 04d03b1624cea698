//! OpenWrt's scripts under busybox ash, in a scratch root. `rc.common` beside this file stands in
//! for procd and UCI.

use std::process::Command;

use cache_lab::{Finished, Lab, Program, Topology, require_lab};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");
const INSTALL: &str = "sh /tmp/unpacked/install.sh";
const LIST_FILES: &str = "find /etc /lib/upgrade /usr -type f -o -type l | sort";

struct Router(Lab);

impl Router {
    /// A router with the files of the tarball in `/tmp/unpacked`, laid out as `dist` does.
    fn new() -> Self {
        Self::unpacking(&format!(
            "cp {} cache-user; cp -r {PACKAGING}/openwrt/files openwrt
             cp {PACKAGING}/openwrt/install.sh {PACKAGING}/cache-user.toml .",
            Program::under_test().path().display()
        ))
    }

    fn unpacking(unpack: &str) -> Self {
        let lab = Topology::chain(2).build();
        lab.node(1).write("rc.common", include_str!("rc.common"));
        lab.node(1).sh(&format!(
            r#"mkdir root; cd root
            mkdir -p bin dev proc sys etc/rc.d lib/functions lib/upgrade tmp/unpacked usr var/run
            (cd tmp/unpacked; {unpack})
            touch dev/null lib/functions/procd.sh
            cp ../rc.common etc; cp "$(command -v busybox)" bin
            for file in $(ldd bin/busybox tmp/unpacked/cache-user | grep -o '\s/\S*'); do
                cp --parents "$file" .
            done
            chroot . /bin/busybox --install -s /bin"#
        ));
        Self(lab)
    }

    fn installed() -> Self {
        let router = Self::new();
        router.sh(INSTALL);
        router
    }

    /// The mounts end with the process, which has a mount namespace of its own.
    fn run(&self, script: &str) -> Finished {
        let enter = r#"mount --bind /dev/null root/dev/null; mount -t proc proc root/proc
            mount --bind /sys root/sys; exec chroot root /bin/ash -ec "$0""#;
        self.0.node(1).run(Command::new("sh").args(["-ec", enter, script]))
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        self.run(script).success()
    }

    fn write(&self, path: &str, bytes: impl AsRef<[u8]>) {
        self.0.node(1).write(&format!("root{path}"), bytes);
    }

    fn set_uci(&self, options: &str) {
        self.write("/etc/config/cache-user", format!("config cache-user 'main'\n{options}\n"));
    }

    /// What procd is told during one action of the init script.
    fn service(&self, action: &str) -> String {
        self.sh(&format!(": >/tmp/procd; /etc/init.d/cache-user {action}; cat /tmp/procd"))
    }

    /// The real daemon's report on the command that procd was given.
    fn check_command(&self) -> String {
        self.sh("set -f; IFS='\n'; $(cat /tmp/command) --check")
    }

    fn assert_installs_and_removes_itself(&self) {
        let before = self.sh(LIST_FILES);
        self.sh(INSTALL);
        self.sh("/etc/init.d/cache-user enabled");
        let command = self.sh("cat /tmp/command");
        assert_eq!(command, "/usr/bin/cache-user\n--config=/etc/cache-user.toml\n");
        self.check_command();
        self.sh("cd /tmp/unpacked/openwrt; for it in $(find . -type f); do cmp $it /$it; done");

        // sysupgrade keeps only what the lists name.
        let installed = self.sh(LIST_FILES);
        let kept = self.sh("find $(cat /lib/upgrade/keep.d/*) -type f -o -type l || true");
        for file in installed.lines().filter(|&file| !before.lines().any(|it| it == file)) {
            assert!(kept.lines().any(|it| it == file), "sysupgrade loses {file}");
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
    let unpack = format!("tar xf {} --strip-components=1", super::packages::package());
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
fn uci_options_become_flags_that_override_the_file() {
    require_lab!("busybox");
    let router = Router::installed();
    router.sh("sed -i 's/#list/list/; s/#option/option/; s/wlan0/to-n2/' /etc/config/cache-user");
    router.write("/etc/cache-user.toml", "memory = '9M'\nscheme = 'clir'\n");
    router.service("start");
    let report = router.check_command();
    assert!(["16 MiB", "clir", "to-n2"].iter().all(|it| report.contains(it)), "{report}");

    router.sh("mkdir '/tmp/a $b *'; rm /etc/cache-user.toml");
    router.set_uci(
        "list serve 'files.mesh=/tmp/a $b *'\noption allow_origin '10.0.0.1 10.0.0.2'
         option gateway 0\noption offline yes\noption store ''\nconfig other\noption port 1",
    );
    router.service("start");
    assert_eq!(
        router.sh("tail -n +2 /tmp/command"),
        "--serve=files.mesh=/tmp/a $b *\n--allow-origin=10.0.0.1\n--allow-origin=10.0.0.2\n--offline\n"
    );
    router.check_command();

    router.set_uci("option memroy 9M");
    let outcome = router.run("/etc/init.d/cache-user check");
    assert!(!outcome.status.success() && outcome.stderr.contains("--memory"), "{outcome:?}");
    router.set_uci("list trust 'unclosed");
    let outcome = router.run("/etc/init.d/cache-user start");
    assert!(!outcome.status.success() && outcome.stderr.contains("cannot read"), "{outcome:?}");
    router.set_uci("option enabled 0");
    assert!(!router.service("start").contains("procd_open_instance"));
    router.sh("rm /etc/config/cache-user");
    assert!(router.service("start").contains("procd_open_instance"));
}

#[test]
fn the_init_script_knows_which_flags_take_no_value() {
    require_lab!("busybox");
    let router = Router::installed();
    let switches = router
        .sh(r"/usr/bin/cache-user -h | sed -nE 's/^ +--([a-z-]+)(  .*)?$/\1/p' | grep -vx check");
    assert!(switches.contains("gateway"), "{switches}");
    for switch in switches.lines() {
        router.set_uci(&format!("option {} 1", switch.replace('-', "_")));
        router.service("start");
        assert_eq!(router.sh("tail -n 1 /tmp/command"), format!("--{switch}\n"));
    }
}

#[test]
fn interception_beside_dnsmasq_keeps_names_unless_the_operator_says_otherwise() {
    require_lab!("busybox");
    let router = Router::installed();
    let hosts_flags = |uci: &str, toml: &str| {
        router.set_uci(uci);
        router.write("/etc/cache-user.toml", toml);
        router.service("start");
        router.check_command();
        router.sh("grep -e --hosts /tmp/command || true")
    };
    assert_eq!(hosts_flags("list intercept lo", ""), "");
    router.write("/etc/init.d/dnsmasq", "");
    router.write("/bin/ubus", "#!/bin/sh\nprintf '%s|' \"$@\"\n");
    router.sh("chmod +x /etc/init.d/dnsmasq /bin/ubus");
    for (uci, toml) in [("list intercept lo", ""), ("", "intercept = ['lo']")] {
        assert!(hosts_flags(uci, toml).starts_with("--hosts-file=/tmp/hosts/cache-user\n"));
    }
    let told = router.sh(r#"sh -c "$(sed -n s/^--hosts-reload=//p /tmp/command)""#);
    assert_eq!(told, r#"call|service|signal|{"name":"dnsmasq","signal":1}|"#);
    for (uci, toml) in [
        ("", ""),
        ("", "intercept = []"),
        ("list intercept lo\noption keep_names 0", ""),
        ("list intercept lo", "hosts_file = '/tmp/other'"),
    ] {
        assert_eq!(hosts_flags(uci, toml), "", "{uci} {toml}");
    }
}

#[test]
fn the_firewall_is_touched_only_on_request() {
    require_lab!("busybox");
    const RELOAD: &str = "procd_set_config_changed firewall";
    let router = Router::installed();
    assert!(!router.service("restart").contains("firewall"));

    router.set_uci("list firewall_zone mesh\nlist firewall_zone vpn");
    let told = router.service("reload");
    assert!(told.starts_with("procd_send_signal cache-user"), "{told}");
    for line in ["src mesh", "src vpn", "proto tcp udp", "dest_port 7222", RELOAD] {
        assert!(told.contains(line), "{told}");
    }
    assert!(!router.service("reload").contains(RELOAD));

    let utf16 = "\u{feff}port = 7000 # ours\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    router.write("/etc/cache-user.toml", utf16.collect::<Vec<_>>());
    let told = router.service("reload");
    assert!(told.contains("dest_port 7000\n") && told.contains(RELOAD), "{told}");
    router.set_uci("option firewall_zone mesh\noption port 7001");
    assert!(router.service("reload").contains("dest_port 7001\n"));
    assert!(router.service("stop").contains(RELOAD));
}

#[test]
fn the_hooks_free_the_cache_only_before_an_upgrade_and_never_stop_one() {
    require_lab!("busybox");
    let router = Router::installed();
    router.write("/etc/cache-user.toml", "admin = \"[::1]:9000\"\n");
    router.write("/usr/bin/cache-user", "#!/bin/sh\necho \"$*\" >>/tmp/asked; echo no; exit 1\n");
    let asked = |script: &str| router.sh(&format!(": >/tmp/asked; {script}; cat /tmp/asked"));
    let free = "free --admin [::1]:9000 --for 30m\n";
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

#[test]
fn the_feed_has_the_workspaces_version() {
    let makefile = include_str!("../../../../packaging/openwrt/feed/cache-user/Makefile");
    assert!(makefile.contains(concat!("PKG_VERSION:=", env!("CARGO_PKG_VERSION"), "\n")));
}
