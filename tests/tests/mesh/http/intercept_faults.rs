//! `--intercept` must not break port 80. Router 1 has the origins, 2 intercepts, and 3 is its client.

use std::io::{ErrorKind, Write};
use std::net::{IpAddr, TcpStream};
use std::time::{Duration, Instant};

use cache_lab::{
    Daemon, Download, Family, HostedFile, Lab, Origin, Program, Reply, Request, StaticFile,
    Topology, require_lab, wait_until,
};
use nix::sys::signal::Signal;

use super::send;

struct Site {
    daemon: Daemon,
    /// At an IPv4 and an IPv6 address.
    origins: [Origin; 2],
    lab: Lab,
}

impl Site {
    fn start() -> Self {
        Self::start_on(Topology::chain(3).family(Family::Both).build())
    }

    fn start_on(lab: Lab) -> Self {
        let args = "--interface to-n1 --datapath socket --intercept to-n3 --intercept lo \
            --allow-origin 10.0.1.1/32 --allow-origin fd00:1::1/128";
        let addrs: [IpAddr; 2] = [lab.node(1).v4().into(), lab.node(1).v6().into()];
        let origins = addrs.map(|ip| Origin::start_at(lab.node(1), (ip, 80).into()));
        for origin in &origins {
            origin.serve("/page", Reply::new(200, "page").header("Cache-Control", "no-store"));
        }
        Self { daemon: Daemon::start(lab.node(2), Program::under_test(), args), origins, lab }
    }

    /// Whether a request from `router` passes the daemon, for each family. Either way it must work.
    #[track_caller]
    fn intercepts(&self, router: usize) -> [bool; 2] {
        self.origins.each_ref().map(|origin| {
            let response = send(Request::new(self.lab.node(router), origin.addr(), "/page"));
            assert_eq!((response.status, &*response.text()), (200, "page"));
            response.header("cache-status").is_some()
        })
    }

    fn request(&self, path: &str) -> Request {
        Request::new(self.lab.node(3), self.origins[0].addr(), path)
    }

    /// A download whose origin has paused, so that its client waits and sends nothing.
    fn stalled(&self, path: &str) -> (HostedFile, Download) {
        let file = self.origins[0].host(path, StaticFile::new(100_000));
        file.stall_at(50_000);
        let mut download = self.request(path).open().unwrap();
        download.advance(1).unwrap();
        assert!(download.response.header("cache-status").is_some());
        (file, download)
    }
}

#[track_caller]
fn assert_reset(download: Download) {
    assert_eq!(download.finish().unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn another_rule_may_change_the_mark() {
    require_lab!();
    let site = Site::start();
    for change in [
        "meta mark set meta mark | 0x100 meta priority set 0x10001",
        "meta mark set 0x100",
        "meta mark set 0",
    ] {
        site.lab.node(2).nft(&format!(
            "flush ruleset
             table inet other {{
                 chain output {{ type route hook output priority mangle; {change}; }}
             }}"
        ));
        assert_eq!([2, 3].map(|router| site.intercepts(router)), [[true; 2]; 2], "{change}");
    }
}

#[test]
fn a_family_is_redirected_only_while_the_interface_has_an_address_of_it() {
    require_lab!();
    let lab = Topology::chain(3).family(Family::Both).build();
    // Linux drops an interface's IPv4 routes with its last address.
    let no_v4 = "address del 10.0.2.1/32 dev to-n3\nroute replace 10.0.3.1 dev to-n3";
    lab.node(2).ip(no_v4);
    let site = Site::start_on(lab);
    assert_eq!(site.intercepts(3), [false, true]);
    assert!(site.daemon.log().contains("--intercept to-n3: it has no IPv4 address"));

    let router = site.lab.node(2);
    router.ip("address add 10.0.2.1/32 dev to-n3");
    wait_until("IPv4 to be intercepted", || site.intercepts(3) == [true, true]);
    router.ip("address del fd00:2::1/128 dev to-n3");
    wait_until("IPv6 to go direct", || site.intercepts(3) == [true, false]);
    assert!(site.daemon.log().contains("--intercept to-n3: it has no routable IPv6 address"));
    router.ip(no_v4);
    assert_eq!(site.intercepts(3), [false, false]);
}

#[test]
fn at_a_stop_downloads_finish_or_are_reset_and_new_connections_go_direct() {
    require_lab!();
    let site = Site::start();
    let [(file, finishing), (_, stuck)] = ["/finishing", "/stuck"].map(|path| site.stalled(path));
    let start = Instant::now();
    site.daemon.signal(Signal::SIGTERM);
    wait_until("the rules to change", || {
        !site.lab.node(2).sh("nft list ruleset").contains("goto web")
    });
    assert_eq!([2, 3].map(|router| site.intercepts(router)), [[false; 2]; 2]);
    file.release();
    file.item().check(&finishing.finish().unwrap());
    assert_reset(stuck);
    site.daemon.wait().success();
    assert!(start.elapsed() < Duration::from_secs(5), "procd would have killed it");
}

#[test]
fn a_stop_waits_for_a_response_that_is_still_in_the_socket() {
    require_lab!();
    let site = Site::start();
    site.lab.node(3).sh("echo 4096 4096 4096 >/proc/sys/net/ipv4/tcp_rmem");
    let item = site.origins[0].publish("/item", 30_000, 600);
    send(site.request("/item"));
    let download = site.request("/item").header("Connection", "close").open().unwrap();
    site.daemon.signal(Signal::SIGTERM);
    // The client is slow, and not waiting for anything.
    std::thread::sleep(Duration::from_millis(500));
    assert!(site.daemon.exit_status().is_none());
    item.check(&download.finish().unwrap());
    site.daemon.wait().success();
}

#[test]
fn a_stop_closes_an_idle_connection_and_does_not_wait_for_it() {
    require_lab!();
    let site = Site::start();
    let to = site.origins[0].addr();
    let mut idle = site.lab.node(3).enter(|| TcpStream::connect(to)).unwrap();
    idle.set_read_timeout(Some(cache_lab::patience())).unwrap();
    idle.write_all(b"GET /page HTTP/1.1\r\nHost: 10.0.1.1\r\n\r\n").unwrap();
    idle.peek(&mut [0]).unwrap();
    let start = Instant::now();
    site.daemon.terminate().success();
    assert!(std::io::read_to_string(idle).unwrap().ends_with("page"));
    assert!(start.elapsed() < Duration::from_secs(3));
}

#[test]
fn a_killed_daemon_leaves_no_client_waiting() {
    require_lab!();
    let site = Site::start();
    let (_, download) = site.stalled("/file");
    site.daemon.freeze();
    let to = site.origins[0].addr();
    let unaccepted = site.lab.node(3).enter(|| TcpStream::connect(to)).unwrap();
    unaccepted.set_read_timeout(Some(cache_lab::patience())).unwrap();
    let is_queued = site.lab.node(2).sh("ss -Htn sport 3129").lines().count() == 2;
    site.daemon.kill();
    assert_reset(download);
    // On a busy machine it may have come too late to be redirected.
    if is_queued {
        assert_eq!(unaccepted.peek(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
}

/// To an HTTP/1.0 client, an orderly close would pass it off as whole.
#[test]
fn a_body_that_the_origin_cuts_short_ends_with_a_reset() {
    require_lab!();
    let site = Site::start();
    let (file, download) = site.stalled("/file");
    site.origins[0].stop();
    file.replace();
    assert_reset(download);
}

#[test]
fn a_frozen_daemon_is_bypassed_until_it_thaws() {
    require_lab!();
    let site = Site::start();
    // Longer than the lease, which a running daemon renews.
    let lease = Duration::from_millis(2_200);
    std::thread::sleep(lease);
    assert_eq!(site.intercepts(3), [true; 2]);
    site.daemon.freeze();
    std::thread::sleep(lease);
    assert_eq!([2, 3].map(|router| site.intercepts(router)), [[false; 2]; 2]);
    site.daemon.thaw();
    wait_until("interception to resume", || site.intercepts(3) == [true; 2]);
}

#[test]
fn openwrts_rule_admits_redirected_connections_and_no_others() {
    require_lab!();
    let site = Site::start();
    let rule = include_str!(
        "../../../../packaging/openwrt/files/usr/share/nftables.d/chain-pre/input/cache-user.nft"
    );
    let router = site.lab.node(2);
    router.nft(&format!(
        "table inet fw4 {{\nchain input {{\ntype filter hook input priority filter\n{rule}\
         ct state established accept\niifname to-n3 meta l4proto tcp reject with tcp reset\n}}\n}}"
    ));
    assert_eq!(site.intercepts(3), [true; 2]);
    let direct = site.lab.node(3).enter(|| TcpStream::connect((router.v4(), 3129)));
    assert_eq!(direct.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[test]
fn without_nftables_the_daemon_says_so_and_does_all_the_rest() {
    require_lab!("strace");
    let lab = Topology::chain(2).build();
    let (node, origin) = (lab.node(2), Origin::start(lab.node(1)));
    let args = format!(
        "--datapath socket --intercept lo --hosts-file names --allow-origin {}",
        lab.node(1).addr()
    );
    let start = |fault: &str| {
        let strace = format!("strace --daemonize --trace=socket --output=trace {fault}");
        Daemon::start(node, &Program::under_test().behind(&strace), &args)
    };
    // The first run shows which call opens the netfilter socket.
    start("").terminate().success();
    let call = node.sh("grep ^socket trace | grep -n -m 1 NETLINK_NETFILTER | cut -d : -f 1");
    node.sh("rm names");
    let daemon = start(&format!("--inject=socket:error=EPROTONOSUPPORT:when={}", call.trim()));

    assert!(daemon.status().has_problem(&["--intercept", "nftables", "left alone"]));
    assert!(daemon.log().contains("cannot add its nftables rules"));
    daemon.fetch(&origin.publish("/a", 1000, 600));
    // Its addresses would lead nowhere.
    assert!(!node.dir().join("names").exists());
}
