//! OpenWrt's scripts under busybox ash, in a scratch root. The files in `stand-ins` take the place
//! of procd, UCI and Gluon's modules.

mod feed;
mod gluon;
mod packages;
mod service;
mod settings;

use std::process::Command;

use cache_lab::{Finished, Lab, Program, Topology, wait_until};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");
const INSTALL: &str = "sh /tmp/unpacked/install.sh";
const STAND_INS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mesh/openwrt/stand-ins");
/// A public key.
const KEY: &str = "ed25519:5866666666666666666666666666666666666666666666666666666666666666";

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
        lab.node(1).sh(&format!(
            r#"mkdir root; cd root
            mkdir -p bin dev proc sys etc/config etc/rc.d lib/functions lib/upgrade tmp/unpacked usr var/run
            (cd tmp/unpacked; {unpack})
            touch dev/null lib/functions/procd.sh
            cp {STAND_INS}/rc.common etc; cp {STAND_INS}/uci "$(command -v busybox)" bin
            cp {STAND_INS}/functions.sh lib; cp {STAND_INS}/network.sh lib/functions
            printf 'config zone\noption name %s\n' mesh vpn >etc/config/firewall
            for file in $(ldd bin/busybox $(find tmp -type f -name cache-user) | grep -o '\s/\S*'); do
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
            mount -t sysfs sys root/sys; exec chroot root /bin/ash -ec "$0""#;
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

    /// Starts the service with a daemon that really runs, and returns its process id.
    fn start_daemon(&self) -> String {
        self.sh("touch /tmp/runs; /etc/init.d/cache-user start");
        self.daemon()
    }

    /// The process id of the service's daemon, once it answers.
    fn daemon(&self) -> String {
        wait_until("the daemon", || self.run("/usr/bin/cache-user status").status.success());
        self.sh("[ -e /proc/$(cat /tmp/pid)/exe ]; cat /tmp/pid")
    }

    /// The action must fail with these words, and tell procd nothing.
    #[track_caller]
    fn assert_refuses(&self, action: &str, words: &str) {
        let outcome = self.run(&format!(": >/tmp/procd; /etc/init.d/cache-user {action}"));
        assert!(!outcome.status.success() && outcome.stderr.contains(words), "{outcome:?}");
        assert_eq!(self.sh("cat /tmp/procd"), "");
    }

    fn add_program(&self, path: &str, script: &str) {
        self.write(path, format!("#!/bin/sh\n{script}\n"));
        self.sh(&format!("chmod +x {path}"));
    }
}
