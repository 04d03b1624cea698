//! Reloading, and what the service asks of the firewall.

use std::net::TcpListener;

use cache_lab::{require_lab, wait_until};

use super::{KEY, Router};

#[test]
fn bad_settings_leave_the_running_daemon_alone() {
    require_lab!("busybox");
    let router = Router::installed();
    let daemon = router.start_daemon();
    let _other = router.0.node(1).enter(|| TcpListener::bind("0.0.0.0:8080")).unwrap();
    for (uci, toml, words) in [
        ("option memroy 9M", "", "--memroy"),
        ("list trust 'unclosed", "", "line 2"),
        ("", "memroy = '9M'", "cache-user.toml:1"),
        ("list interface wlna0", "", "no interface \"wlna0\""),
        ("list serve files.mesh=/nosuch", "", "/nosuch"),
        ("option listen 10.9.9.9:3128", "", "cannot listen on 10.9.9.9:3128"),
        ("", "port = 8080", "another program has TCP port 8080"),
    ] {
        router.set_uci(uci);
        router.write("/etc/cache-user.toml", toml);
        router.assert_refuses("reload", words);
        router.assert_refuses("restart", words);
    }
    assert_eq!(router.daemon(), daemon);

    // With no daemon to lose, it waits for an interface that comes late.
    router.set_uci("list interface wlan0");
    router.sh("/etc/init.d/cache-user stop; /etc/init.d/cache-user start; grep wlan0 /tmp/command");
}

#[test]
fn a_reload_restarts_the_daemon_only_if_it_must_and_commands_follow_it() {
    require_lab!("busybox");
    let router = Router::installed();
    router.set_uci("list firewall_zone mesh");
    let first = router.start_daemon();
    router.write("/etc/cache-user.toml", format!("trust = ['{KEY}']"));
    router.service("reload");
    wait_until("the reload", || router.sh("cat /tmp/daemon.info").contains("settings reloaded"));
    assert_eq!(router.daemon(), first);
    assert!(!router.sh("cat /tmp/daemon.err").contains("INFO"));

    let listens = |port: u16| {
        router.daemon();
        !router.0.node(1).sh(&format!("ss -Hltn sport = :{port}")).is_empty()
    };
    router.write("/etc/cache-user.toml", "port = 7000");
    let told = router.service("reload");
    assert!(told.contains("dest_port 7000\n") && !told.contains("procd_send_signal"), "{told}");
    assert!(listens(7000) && !listens(7222));
    // A respawn keeps the port that the firewall has.
    router.sh("grep -x -e --port=7000 /tmp/command");

    router.write("/etc/cache-user.toml", "port = 7000\nadmin = '127.0.0.1:9000'");
    router.service("reload");
    assert!(listens(9000) && !listens(7223));
    router.sh("/etc/init.d/cache-user free 1m");
}

#[test]
fn interception_waits_for_the_firewall_to_have_its_rule() {
    require_lab!("busybox");
    let router = Router::installed();
    router.add_program("/bin/nft", "cat /tmp/input-chain");
    router.add_program("/bin/fw4", "cat /tmp/included/*.nft >/tmp/input-chain");
    router.write("/tmp/input-chain", "");
    router.set_uci("list intercept lo");
    router.service("start");
    router.set_uci("list intercept to-n2");
    router.assert_refuses("reload", "auto_includes");
    router.sh("ln -s /usr/share/nftables.d/chain-pre/input /tmp/included");
    assert!(router.service("reload").contains("--intercept=to-n2"));
    assert!(router.check_command().contains("must accept its input to TCP port 3129"));
}

#[test]
fn the_firewall_is_touched_only_on_request() {
    require_lab!("busybox");
    const RELOAD: &str = "procd_set_config_changed firewall";
    let router = Router::installed();
    assert!(!router.service("restart").contains("firewall"));

    router.set_uci("list firewall_zone mesh\nlist firewall_zone vpn");
    let told = router.service("reload");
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
