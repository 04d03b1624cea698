//! The config file on a running daemon: `--check`, and SIGHUP.

use cache_lab::{Daemon, Mesh, Topology, require_lab, wait_until};
use nix::sys::signal::Signal;

/// Rewrites the config, and returns once the daemon has logged `outcome` again.
fn reload(daemon: &Daemon, config: &str, outcome: &str) {
    let before = daemon.log().matches(outcome).count();
    daemon.node().write("cache.toml", config);
    daemon.signal(Signal::SIGHUP);
    wait_until(outcome, || daemon.log().matches(outcome).count() > before);
}

#[test]
fn a_reload_keeps_the_cache_and_bad_settings_change_nothing() {
    require_lab!();
    let lab = Topology::chain(3).build();
    lab.node(2).write("cache.toml", "scheme = \"simple\"");
    let mesh = Mesh::start_with(lab, |router| {
        Some(["", "--config cache.toml", "--scheme none"][router - 1].into())
    });
    let (relay, item) = (mesh.daemon(2), mesh.publish("/item", 2000, 600));
    relay.fetch(&item);
    assert_eq!(mesh.fetch(3, &item).hops, Some(2));

    reload(relay, "scheme = \"hop-by-hop\"\nport = 9", "settings reloaded");
    assert!(relay.log().contains("`port` changes only with a restart"));
    assert_eq!(mesh.fetch(3, &item).detail, "kernel");

    reload(relay, "scheme = \"simple\"\nmemroy = \"1M\"", "cache.toml:2: there is no key `memroy`");
    reload(relay, "scheme = \"simple\"\nserve = \"a.mesh=/no/such/folder\"", "/no/such/folder");
    assert_eq!(mesh.fetch(3, &item).detail, "kernel");

    let key = relay.node().cache_user("keygen key").success();
    reload(relay, &format!("trust = \"{}\"", key.trim()), "settings reloaded");
    assert_eq!((relay.status().items(), mesh.fetch(3, &item).hops), (0, Some(2)));
}

#[test]
fn check_says_what_would_be_attached_and_what_is_missing() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let node = lab.node(1);
    let report = node.cache_user("--check --interface to-n2 --server 192.0.2.1").success();
    assert!(report.contains("to-n2: tc") && report.contains("no route to it"), "{report}");
    assert!(node.cache_user("--check").success().contains("name one with --interface"));
}

#[test]
fn every_line_of_the_packaged_config_is_valid_once_uncommented() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let node = lab.node(1);
    node.cache_user("keygen key").success();
    let lines = include_str!("../../../packaging/cache-user.toml").lines();
    let keys: Vec<_> =
        lines.filter_map(|line| line.strip_prefix('#').filter(|it| !it.starts_with(' '))).collect();
    let config = keys.join("\n").replace("wlan0", "to-n2").replace("/srv/files", ".");
    node.write("cache.toml", config.replace("/var/lib/cache-user", "."));
    let report = node.cache_user("--config cache.toml --check").success();
    assert!(report.contains("16 MiB of memory") && report.contains("1 GiB in ."), "{report}");
}
