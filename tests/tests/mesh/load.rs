//! Crowds of clients on a small router. `cargo xtask bench crowds` has their times and memory.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use cache_lab::{
    Item, Mesh, PROXY, Request, StaticFile, Topology, beside_slow_readers, burst, content,
    require_lab, wait_until,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Only the gateway has a route to the origin.
fn chain(routers: usize, args: &str) -> Mesh {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    Mesh::start(Topology::chain(routers).build(), args)
}

fn host(mesh: &Mesh, name: &str, count: usize, len: u64) -> Vec<Item> {
    let host = |n| mesh.origin.host(&format!("/{name}?{n}"), StaticFile::new(len)).item();
    (0..count).map(host).collect()
}

fn requests(mesh: &Mesh, router: usize, items: &[Item]) -> Vec<(Request, Arc<[u8]>)> {
    items.iter().map(|it| (mesh.daemon(router).request(&it.url), it.body.clone())).collect()
}

/// Has the origin take these requests, and leave them unanswered.
fn long_polls(mesh: &Mesh, router: usize, count: usize) -> Vec<TcpStream> {
    mesh.origin.script("/poll?*", |_, stream| stream.read(&mut [0]).map(drop));
    let ask = |n| {
        let mut stream = TcpStream::connect(PROXY).unwrap();
        let url = mesh.origin.url(&format!("/poll?{router}-{n}"));
        write!(stream, "GET {url} HTTP/1.1\r\nHost: 10.255.0.1\r\n\r\n").unwrap();
        stream
    };
    mesh.node(router).enter(|| (0..count).map(ask).collect())
}

#[test]
fn two_hundred_clients_at_once_all_get_their_files_from_one_fetch_each() {
    require_lab!();
    let mesh = chain(2, "--memory 8M");
    for (name, router, len) in [("leaf", 2, 200_000), ("own", 1, 200_000), ("large", 2, 300_000)] {
        let items = host(&mesh, name, 200, len);
        assert_eq!(burst(&requests(&mesh, router, &items)), [""; 0], "{name}");
        let asked = mesh.origin.received(&format!("/{name}?*"));
        let whole = asked.iter().filter(|it| it.header("range").is_none()).count();
        assert!(whole <= 220, "{name}: {whole} requests");
    }
}

#[test]
fn slow_readers_fill_no_queue_and_hold_up_no_download() {
    require_lab!();
    let mesh = chain(2, "--memory 8M");
    let files = host(&mesh, "slow", 4, 3_000_000);
    for router in [2, 1] {
        let slow = requests(&mesh, router, &files).into_iter().map(|it| it.0).cycle().take(140);
        let (queued, failures) = beside_slow_readers(&Vec::from_iter(slow), || {
            mesh.fetch(router, &host(&mesh, &format!("quick{router}"), 1, 2_000_000)[0]);
            mesh.daemon(router).socket_queues()
        });
        assert_eq!(failures, [""; 0]);
        // Left to the kernel, each would queue most of its file.
        assert!(queued < 140 * 200_000, "{queued} bytes");
    }
}

#[test]
fn a_request_passes_a_queue_that_stands_still_and_those_who_leave_it_ask_nothing() {
    require_lab!();
    let mesh = chain(1, "--memory 4M");
    let polls = long_polls(&mesh, 1, 600);
    wait_until("the first long polls", || mesh.origin.hits("/poll?*") >= 30);
    std::thread::sleep(std::time::Duration::from_millis(500));
    mesh.fetch(1, &mesh.publish("/phone", 2_000, 60));
    assert!(mesh.origin.hits("/poll?*") < 300, "nothing had to wait");

    drop(polls);
    wait_until("the connections to close", || mesh.daemon(1).descriptors() < 100);
    assert!(mesh.origin.hits("/poll?*") < 400);
}

#[test]
fn a_client_waits_for_a_gateway_that_is_busy() {
    require_lab!();
    let lab = Topology::graph(3, &[(1, 2), (1, 3)]).build();
    let mesh = Mesh::start_with(lab, |n| Some(if n == 1 { "--memory 1M" } else { "" }.to_owned()));
    let polls = long_polls(&mesh, 2, 300);
    mesh.daemon(1).wait_for_status("a refusal", |status| status.counter("busy") > 0);
    let item = mesh.publish("/patient", 2_000, 60);
    std::thread::scope(|scope| {
        let client = scope.spawn(|| mesh.fetch(3, &item));
        mesh.daemon(3).wait_for_status("another try", |it| {
            it.counter("failures") > 0 || client.is_finished()
        });
        drop(polls);
    });
}

#[test]
fn only_past_the_limit_on_connections_is_a_client_told_to_come_back() {
    require_lab!();
    let mesh = chain(1, "--memory 16M");
    let item = mesh.publish("/item", 2_000, 60);
    let connect = |count| {
        let one_byte = |_| TcpStream::connect(PROXY).and_then(|mut it| it.write(b"G").map(|_| it));
        mesh.node(1).enter(|| (0..count).map(one_byte).collect::<Result<Vec<_>, _>>().unwrap())
    };
    let first = connect(4_000);
    mesh.fetch(1, &item);
    let rest = connect(100);
    let refusal = mesh.daemon(1).get(&item.url);
    assert_eq!((refusal.status, refusal.header("retry-after").as_deref()), (503, Some("10")));
    assert!(refusal.text().contains("4,096"), "{refusal:?}");
    drop((first, rest));
    wait_until("room", || mesh.daemon(1).get(&item.url).status == 200);
}

#[test]
fn hundreds_of_tunnels_stay_open_and_leave_room_for_requests() {
    require_lab!();
    let mesh = chain(1, "--memory 4M");
    let server = mesh.node(1).enter(|| TcpListener::bind("10.255.0.1:443")).unwrap();
    let open = |_| {
        let mut client = TcpStream::connect(PROXY).unwrap();
        client.write_all(b"CONNECT 10.255.0.1:443 HTTP/1.1\r\nHost: a\r\n\r\nearly").unwrap();
        let (mut far, mut early, mut head) = (server.accept().unwrap().0, [0; 5], [0; 1000]);
        far.read_exact(&mut early).unwrap();
        assert!(client.read(&mut head).unwrap() > 0 && head.starts_with(b"HTTP/1.1 200"));
        assert_eq!(&early, b"early");
        (client, far)
    };
    let mut tunnels: Vec<_> = mesh.node(1).enter(|| (0..600).map(open).collect());
    mesh.fetch(1, &mesh.publish("/beside", 100_000, 60));
    let ((mut client, mut far), bytes) = (tunnels.swap_remove(0), content("tunnel", 5_000_000));
    let mut got = Vec::new();
    std::thread::scope(|scope| {
        scope
            .spawn(|| far.write_all(&bytes).and_then(|()| far.shutdown(std::net::Shutdown::Write)));
        client.read_to_end(&mut got).unwrap();
    });
    assert!(got == bytes);
}

#[test]
fn downloads_on_a_slow_link_leave_room_in_its_queue_for_short_replies() {
    require_lab!();
    let mesh = chain(2, "--memory 8M");
    mesh.lab.link(1, 2).shape("400kbit");
    let dropped = || -> u64 {
        let statistics = mesh.node(1).sh("tc -s qdisc show dev to-n2");
        statistics.split("dropped ").nth(1).unwrap().split(',').next().unwrap().parse().unwrap()
    };
    let downloads = requests(&mesh, 2, &host(&mesh, "long", 4, 2_000_000));
    // Each new connection overflows the queue once, as it would with no cache.
    let _under_way = std::thread::scope(|scope| {
        let begin = |request: &Request| {
            request.clone().open().and_then(|mut it| it.advance(40_000).map(|_| it))
        };
        let begun = Vec::from_iter(downloads.iter().map(|it| scope.spawn(move || begin(&it.0))));
        Vec::from_iter(begun.into_iter().map(|it| it.join().unwrap().unwrap()))
    });
    let before = dropped();
    host(&mesh, "short", 20, 2_000).iter().for_each(|item| _ = mesh.fetch(2, item));
    assert!(dropped() < before + 20, "{} packets", dropped() - before);
}
