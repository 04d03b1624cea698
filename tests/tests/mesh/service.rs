//! The Debian package under dpkg and systemd, in a guest that `cargo xtask dist --test` boots.

use std::process::Command;

use cache_lab::{Mesh, Node, Status, Topology, in_guest, wait_for, wait_until};

use crate::placement::{INTERCEPT, LARGE, SMALL};
use crate::programs;

const CONFIG: &str = "/etc/cache-user.toml";
const STATE: &str = "/var/lib/cache-user";

fn status(node: &Node) -> Status {
    wait_for("the service", || {
        serde_json::from_str(&node.sh("cache-user status --json || true")).ok().map(Status)
    })
}

/// Runs a script outside the lab, from whose PID namespace systemd cannot be reached.
#[track_caller]
fn sh(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{script}\n{stdout}{stderr}");
    stdout.trim().to_owned()
}

fn property(name: &str) -> String {
    sh(&format!("systemctl show --value --property {name} cache-user"))
}

/// Shows the service's log if the test fails.
struct Journal;

impl Drop for Journal {
    fn drop(&mut self) {
        if std::thread::panicking() {
            _ = Command::new("journalctl").args(["--no-pager", "--unit=cache-user"]).status();
        }
    }
}

#[test]
#[ignore = "`cargo xtask test` boots its guest"]
fn the_deb_is_installed_serves_reloads_restarts_and_is_removed() {
    assert!(in_guest(), "this test installs a package: run it by `cargo xtask dist --test`");
    let mesh =
        Mesh::start_with(Topology::chain(3).build(), |n| (n != 2).then(|| INTERCEPT.to_owned()));
    let (node, _journal) = (mesh.node(2), Journal);
    // The store is on a disk of its own, where the manual says to mount one.
    sh("cd /var/lib/private; mkdir cache-user; mount -t tmpfs -o mode=755 disk cache-user");
    // The one change to the unit: it runs on N2.
    sh(&format!(
        "mkdir -p /etc/systemd/system/cache-user.service.d; cd /etc/systemd/system/cache-user.service.d
         printf '[Service]\nNetworkNamespacePath={}\n' >lab.conf
         dpkg --install /package.deb
         systemctl is-enabled cache-user",
        node.netns()
    ));
    assert!(status(node).list("interfaces").is_empty());

    // The hooks are attached on a reload, with the capabilities that the daemon has kept.
    let pid = property("MainPID");
    sh(&format!(
        "printf 'interface = [\"to-n1\", \"to-n3\"]\nserver = \"10.0.1.1\"\n' >{CONFIG}
         echo 'scheme = \"hop-by-hop\"' >>{CONFIG}
         systemctl reload cache-user"
    ));
    wait_until("both interfaces", || status(node).list("interfaces").len() == 2);
    let [small, large] = [SMALL, LARGE].map(|len| mesh.publish(&format!("/{len}"), len, 3600));
    let answers_from_the_kernel = |item: &cache_lab::Item| {
        node.sh(&format!("cache-user get {} -o got", item.url));
        mesh.fetch(3, item).assert(node, "kernel");
    };
    answers_from_the_kernel(&small);
    assert_eq!(property("MainPID"), pid);

    // As the config file suggests.
    sh(&format!(
        "cache-user keygen {STATE}/key
         printf 'store = \"{STATE}\"\nsign = \"{STATE}/key\"\n' >>{CONFIG}
         systemctl restart cache-user"
    ));
    assert_eq!(status(node).0["store"]["on_disk"], true);
    answers_from_the_kernel(&large);

    // An upgrade restarts it, with the same config and store.
    let pid = property("MainPID");
    sh("dpkg --install /package.deb");
    assert_eq!(status(node).items(), 1);
    assert_ne!(property("MainPID"), pid);

    let loaded = programs::held_by(property("MainPID").parse().unwrap());
    assert!(!loaded.is_empty());
    sh("systemctl stop cache-user");
    assert_eq!([property("Result"), property("NRestarts")], ["success", "0"]);
    programs::wait_until_unloaded(&loaded);

    sh("systemctl start cache-user; dpkg --purge cache-user");
    assert_eq!(property("ActiveState"), "inactive");
    sh(&format!("test ! -e {CONFIG}; test -e {STATE}/key"));
}
