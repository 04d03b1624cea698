//! `--hosts-file`, with the real dnsmasq. Router 1 is the gateway, and the last router but one
//! intercepts for the last, which runs no daemon. The web's name server is across the uplink.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::process::Command;
use std::time::Instant;

use cache_lab::{
    Daemon, Family, Mesh, Node, Process, Program, Release, Topology, patience, require_lab, skip,
    wait_until,
};

use super::clients::{apt_download_from, publish_repository};

const HOST: &str = "deb.example.org";
const ORIGIN: &str = "10.255.0.1";
const PLACEHOLDERS: [&str; 2] = ["192.0.0.8", "100::1"];

/// How OpenWrt's dnsmasq is told of its hosts, and how one that notices changes by itself is.
const ON_SIGNAL: &str = "--addn-hosts";
const BY_ITSELF: &str = "--hostsdir";

struct Town {
    name_servers: [Process; 3],
    mesh: Mesh,
    routers: usize,
}

fn dnsmasq(node: &Node, args: &str) -> Process {
    let pid = node.dir().join("dnsmasq.pid");
    let common = "--keep-in-foreground --conf-file=/dev/null --no-resolv --no-hosts --user=root \
        --log-facility=- --log-queries";
    let mut command = Command::new("dnsmasq");
    command.args(common.split_whitespace()).args(args.split_whitespace());
    let process = node.spawn(command.arg(format!("--pid-file={}", pid.display())));
    wait_until("dnsmasq", || process.log().contains("started"));
    process
}

impl Town {
    /// The router that intercepts is not started. The gateway's dnsmasq has `in.example.org` itself.
    fn new(routers: usize, hosts_option: &str) -> Self {
        Self::with_relays(routers, hosts_option, Program::under_test())
    }

    fn with_relays(routers: usize, hosts_option: &str, relay: &Program) -> Self {
        let lab = Topology::chain(routers + 1).family(Family::Both).build();
        let mesh = Mesh::start_each_with_uplink(lab, |node| match node.number() {
            1 => Some(node.daemon(Mesh::GATEWAY)),
            number if number < routers => Some(Daemon::start(node, relay, &node.interface_flags())),
            _ => None,
        });
        let (router, client) = (mesh.node(routers), mesh.node(routers + 1));
        let folder = router.dir().join("hosts.d");
        std::fs::create_dir(&folder).unwrap();
        let web = format!("--address=/example.org/{ORIGIN} --local=/example.org/example.com/");
        let gateway = format!("--server={ORIGIN} --host-record=in.example.org,{ORIGIN}");
        let own = format!("--server={} {hosts_option}={}", mesh.node(1).v4(), folder.display());
        let servers = [
            dnsmasq(mesh.uplink().web(), &web),
            dnsmasq(mesh.node(1), &gateway),
            dnsmasq(router, &own),
        ];
        client.write("resolv.conf", format!("nameserver {}\n", router.v4()));
        client.ip(&format!(
            "route add default via {} dev to-n{routers} onlink
             route add ::/0 via {} dev to-n{routers}",
            router.v4(),
            router.link_local()
        ));
        let mut config = "hosts-file = 'hosts.d/cache'\n".to_owned();
        if hosts_option == ON_SIGNAL {
            config += "hosts-reload = 'kill -HUP $(cat dnsmasq.pid)'";
        }
        router.write("cache.toml", config);
        Self { name_servers: servers, mesh, routers }
    }

    fn start_router(&self) -> Daemon {
        let (before, after) = (self.routers - 1, self.routers + 1);
        let args = format!("--interface to-n{before} --intercept to-n{after} --config cache.toml");
        Daemon::start(self.mesh.node(self.routers), Program::under_test(), &args)
    }

    fn client(&self) -> &Node {
        self.mesh.node(self.routers + 1)
    }

    fn entries(&self) -> String {
        std::fs::read_to_string(self.mesh.node(self.routers).dir().join("hosts.d/cache")).unwrap()
    }

    /// The uplink drops everything, as real ones do.
    fn silence_uplink(&self) {
        let chain = "chain in { type filter hook input priority 0; policy drop; }";
        self.mesh.uplink().web().nft(&format!("table inet silence {{\n{chain}\n}}"));
    }

    fn restore_uplink(&self) {
        self.mesh.uplink().web().nft("flush ruleset");
    }

    /// The addresses that the client gets for `name`.
    fn resolve(&self, name: &str) -> String {
        let lookup = format!("RES_OPTIONS='timeout:1 attempts:1' getent ahosts {name}. || true");
        self.client().sh(&lookup)
    }

    #[track_caller]
    fn wait_for_address(&self, address: &str) {
        let began = Instant::now();
        wait_until(&format!("{HOST} to be {address}"), || self.resolve(HOST).contains(address));
        println!("{HOST} was {address} after {:.1?}", began.elapsed());
    }

    fn wait_for_no_placeholder(&self) {
        wait_until("the entries to go", || !self.resolve(HOST).contains(PLACEHOLDERS[0]));
        assert_eq!(self.entries(), "");
    }

    /// What the client gets if it takes `address` for the host's.
    fn download(&self, address: IpAddr, path: &str) -> Vec<u8> {
        let to = SocketAddr::new(address, 80);
        self.client().sh(&format!("curl -gsSf -o got -H 'Host: {HOST}' 'http://{to}{path}'"));
        std::fs::read(self.client().dir().join("got")).unwrap()
    }

    /// Has a router fetch an item from `host`.
    fn hold(&self, number: usize, host: &str) {
        self.mesh.publish("/a", 100, 600);
        assert_eq!(self.mesh.daemon(number).get(&format!("http://{host}/a")).status, 200);
    }
}

#[test]
fn apt_works_from_the_mesh_without_dns_and_the_entries_go_when_that_is_back() {
    require_lab!("dnsmasq", "curl", "apt-get", "dpkg-deb");
    let town = Town::new(2, ON_SIGNAL);
    let (mesh, source) = (&town.mesh, format!("http://{HOST}/repo"));
    let package = publish_repository(mesh, "one", "max-age=600, stale-if-error=600");
    let proxy = r#"Acquire::http::Proxy "http://127.0.0.1:3128";"#;
    assert!(apt_download_from(mesh.node(1), &source, proxy) == package);
    town.hold(1, "in.example.org");

    town.silence_uplink();
    let router = town.start_router();
    town.wait_for_address(PLACEHOLDERS[0]);
    assert!(town.resolve(HOST).contains(PLACEHOLDERS[1]));
    assert!(town.resolve("in.example.org").contains(ORIGIN), "{}", town.entries());
    assert!(apt_download_from(town.client(), &source, "") == package);
    assert!(
        !town.name_servers[2].log().contains("query[SRV]"),
        "apt had to wait for its SRV record"
    );
    let placeholders = PLACEHOLDERS.map(|it| it.parse::<IpAddr>().unwrap());
    for address in placeholders {
        let to = (address, 443).into();
        let https = town.client().enter(|| TcpStream::connect_timeout(&to, patience()));
        assert_eq!(https.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }

    town.restore_uplink();
    town.wait_for_address(ORIGIN);
    assert_eq!(town.entries(), "");
    wait_until("SRV queries to pass", || {
        !router.node().sh("nft list ruleset").contains("dport 53")
    });
    // A client may remember a placeholder.
    for (address, path) in placeholders.into_iter().zip(["/four", "/six"]) {
        let item = mesh.publish(path, 100, 600);
        assert!(town.download(address, path) == *item.body);
    }
}

#[test]
fn a_far_routers_pin_resolves_with_the_gateway_cut_off_until_the_daemon_is_killed() {
    require_lab!("dnsmasq", "curl");
    let town = Town::new(6, ON_SIGNAL);
    let (mesh, item) = (&town.mesh, town.mesh.publish("/pinned", 100, 600));
    mesh.wait_for_servers(&[1]);
    mesh.node(2).cache_user(&format!("pin http://{HOST}/pinned")).success();
    mesh.node(1).ip("link set dev to-n2 down");
    let router = town.start_router();
    town.wait_for_address(PLACEHOLDERS[0]);
    assert!(town.download(PLACEHOLDERS[0].parse().unwrap(), "/pinned") == *item.body);

    router.kill();
    town.wait_for_no_placeholder();
    assert_eq!(router.node().sh("nft list ruleset"), "");
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn an_idle_router_notices_each_outage_and_a_stop_removes_the_entries() {
    require_lab!("dnsmasq");
    let town = Town::new(2, BY_ITSELF);
    let router = town.start_router();
    town.hold(1, HOST);
    for _ in 0..2 {
        town.silence_uplink();
        town.wait_for_address(PLACEHOLDERS[0]);
        town.restore_uplink();
        town.wait_for_address(ORIGIN);
    }
    town.mesh.uplink().down();
    town.wait_for_address(PLACEHOLDERS[0]);
    router.terminate().success();
    assert_eq!(town.entries(), "");
    town.wait_for_no_placeholder();
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn slow_and_lossy_dns_is_no_outage() {
    require_lab!("dnsmasq");
    let town = Town::new(2, ON_SIGNAL);
    town.hold(1, HOST);
    let web = town.mesh.uplink().web();
    // Two queries of three are lost, and the first answers take two seconds.
    let rule = "udp dport 53 numgen inc mod 3 != 0 drop";
    web.nft(&format!(
        "table inet loss {{\nchain in {{\ntype filter hook input priority 0\n{rule}\n}}\n}}"
    ));
    let [far, _, own] = &town.name_servers;
    far.freeze();
    let router = town.start_router();
    wait_until("five tries", || own.log().matches(".example.com from").count() >= 5);
    far.thaw();
    wait_until("two more probes", || own.log().matches("query[SOA] example.com").count() >= 2);
    assert!(!router.log().contains("DNS is gone") && town.entries().is_empty());
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_released_router_passes_the_question_on_and_finds_nothing_wrong() {
    require_lab!("dnsmasq");
    for release in Release::all() {
        let old = match release.daemon() {
            Ok(old) => old,
            Err(why) => return skip(&why),
        };
        let town = Town::with_relays(3, ON_SIGNAL, &old);
        town.hold(1, HOST);
        town.silence_uplink();
        let _router = town.start_router();
        town.wait_for_address(PLACEHOLDERS[0]);
        assert_eq!(town.mesh.daemon(2).status().counter("malformed"), 0, "{release}");
    }
}
