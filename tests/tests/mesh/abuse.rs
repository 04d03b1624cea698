//! A mesh member that asks for what it should not: the cache is no amplifier and no open proxy.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::Instant;

use cache_common::wire::{CacheListEntry, Kind, Prefix};
use cache_common::{Hops, Score};
use cache_core::wire::stream::{self, Pull, Record};
use cache_core::wire::{Message, NoticeBody, Refusal, Search};
use cache_lab::{
    Item, Mesh, Origin, PROXY, Reply, Request, StaticFile, Topology, patience, require_lab,
    wait_until,
};

use crate::peer::Peer;
use crate::placement::{INTERCEPT, LARGE, SMALL};

/// N2 holds an item, and runs with `args`. N3 and N4, both on N2, are played by hand.
fn relay_with_two_peers(args: &str) -> (Mesh, Item, [Peer; 2]) {
    let lab = Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]).build();
    let mesh = Mesh::start_with(lab, |n| (n <= 2).then(|| format!("{INTERCEPT} {args}")));
    let item = mesh.publish("/item", 7_000, 600);
    mesh.fetch(2, &item);
    let peers = [3, 4].map(|n| Peer::on(mesh.node(n)));
    (mesh, item, peers)
}

#[test]
fn nothing_goes_to_or_for_an_address_outside_allow() {
    require_lab!();
    for datapath in ["tc", "socket"] {
        let allow = "--allow 10.0.1.0/24 --allow 10.0.2.0/24 --allow 10.0.3.0/24";
        let (mesh, item, [member, stranger]) =
            relay_with_two_peers(&format!("{allow} --datapath {datapath}"));
        for holder in [mesh.node(1), mesh.node(2)] {
            stranger.ask(&stranger.query(&item.url, holder));
            member.ask(&stranger.query(&item.url, holder));

            let mut listing = member.query(&item.url, holder);
            listing.request.header.prefix.hops = Hops(4);
            listing.join(CacheListEntry::new(stranger.addr, Hops(1), Score(255)));
            member.ask(&listing);
            assert!(member.frame_bytes() >= 7_000);

            let mut redirected = member.query(&mesh.origin.url("/absent"), holder);
            redirected.request.redirect(holder.addr().into(), stranger.addr);
            member.ask(&redirected);
        }
        // A search is answered to whoever passed it on, whatever requester it names.
        let mut header = *member.query(&item.url, mesh.node(2)).header();
        header.prefix = Prefix::new(Kind::SEARCH);
        let search = Search { header, radius: Hops(1), ..Search::default() };
        stranger.send(&search.emit(), mesh.node(2).addr().into());

        let heard = std::iter::from_fn(|| stranger.receive());
        let heard: Vec<_> = heard.filter(|message| !matches!(message, Message::Zone(_))).collect();
        assert!(heard.is_empty(), "{heard:?}");
        let status = mesh.daemon(2).status();
        assert!(status.counter("denied") > 0);
        assert!(datapath == "socket" || status.kernel("denied") > 0);
    }
}

#[test]
fn nothing_is_answered_on_an_interface_outside_the_mesh() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::graph(2, &[]).build(), |n| (n == 1).then(String::new));
    let item = mesh.publish("/item", SMALL, 600);
    mesh.fetch(1, &item);
    mesh.lab.connect(1, 2);
    mesh.node(1).route([(mesh.node(2), mesh.node(2), "to-n2".to_owned())]);
    mesh.node(2).route([(mesh.node(1), mesh.node(1), "to-n1".to_owned())]);

    let outsider = Peer::on(mesh.node(2));
    outsider.ask(&outsider.query(&item.url, mesh.node(1)));
    assert_eq!(outsider.receive(), None);
    let pull = Pull { id: cache_core::Key::new(&item.url, "").id(), ..Default::default() };
    let mut bytes = Vec::new();
    Record::Pull(pull).emit(&mut bytes);
    if let Ok(mut stream) = mesh.node(2).enter(|| TcpStream::connect(("10.0.1.1", 7222))) {
        let _ = stream.write_all(&bytes);
        assert_eq!(stream.read(&mut [0; 16]).unwrap_or(0), 0);
    }
}

#[test]
fn frames_to_an_unproved_address_are_rate_limited() {
    require_lab!();
    const RATE: f64 = 20_000.0;
    for datapath in ["tc", "socket"] {
        let args = format!("--set limit.rate={RATE} --set limit.burst=50000 --datapath {datapath}");
        let (mesh, item, [asker, _]) = relay_with_two_peers(&args);
        let start = Instant::now();
        for _ in 0..200 {
            asker.ask(&asker.query(&item.url, mesh.node(2)));
        }
        let bytes = asker.frame_bytes() as f64;
        let allowed = 50_000.0 + RATE * start.elapsed().as_secs_f64();
        assert!((7_000.0..=allowed).contains(&bytes), "{datapath}: {bytes} of {allowed} bytes");
    }
}

#[test]
fn floods_are_limited_by_source() {
    require_lab!();
    let (mesh, _, [flooder, other]) = relay_with_two_peers("--set limit.floods=10");
    let search = |peer: &Peer, n: u32| {
        let mut header = *peer.query(&mesh.origin.url(&format!("/{n}")), mesh.node(1)).header();
        header.prefix = Prefix::new(Kind::SEARCH);
        let search = Search { header, radius: Hops(4), ..Search::default() };
        peer.send(&search.emit(), mesh.node(2).addr().into());
    };
    let count = |label| mesh.daemon(2).status().counter(label);
    let (start, before) = (Instant::now(), count("rebroadcasts"));
    (0..150).for_each(|n| search(&flooder, n));
    wait_until("every search", || count("rebroadcasts") + count("rate_limited") >= before + 150);
    let passed = count("rebroadcasts") - before;
    assert!((1..=40 + 10 * start.elapsed().as_secs()).contains(&passed), "{passed}");

    search(&other, 0);
    wait_until("another router's search", || count("rebroadcasts") > before + passed);
}

#[test]
fn a_gateway_dials_no_private_address_that_allow_origin_does_not_name() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "");
    let gateway = mesh.node(1);
    gateway.ip("address add 192.168.7.1/32 dev lo\naddress add 169.254.7.1/32 dev lo");
    for (n, addr) in ["127.0.0.1", "::1", "192.168.7.1", "169.254.7.1"].into_iter().enumerate() {
        let addr: IpAddr = addr.parse().unwrap();
        let private = Origin::start_at(gateway, (addr, 80).into());
        let item = private.publish("/secret", 100, 600);
        // A name that looks public is judged by the address behind it.
        gateway.resolve(&format!("public{n}.test"), addr);
        for url in [&item.url, &format!("http://public{n}.test/secret")] {
            let response = mesh.daemon(2).get(url);
            assert!(response.status >= 400, "{url}: {response:?}");
        }
        assert_eq!(private.hits("/secret"), 0, "{addr}");
    }
    mesh.fetch(2, &mesh.publish("/named", 100, 600));
}

#[test]
fn the_daemon_keeps_only_the_capabilities_it_needs() {
    require_lab!();
    const NET_ADMIN: u64 = 1 << 12;
    const BPF: u64 = 1 << 39;
    for (datapath, needed) in [("tc", NET_ADMIN | BPF), ("socket", 0)] {
        let mesh = Mesh::start(Topology::chain(2).build(), &format!("--datapath {datapath}"));
        mesh.fetch(2, &mesh.publish("/item", SMALL, 600));
        for thread in std::fs::read_dir(format!("/proc/{}/task", mesh.daemon(1).id())).unwrap() {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap();
            let sets = status.lines().filter_map(|line| line.strip_prefix("CapPrm:\t"));
            let held: Vec<_> = sets.map(|set| u64::from_str_radix(set, 16).unwrap()).collect();
            assert_eq!(held[0] & !needed, 0, "{datapath}: {:x}", held[0]);
            assert!(status.contains("NoNewPrivs:\t1"));
        }
    }
}

#[test]
fn what_passes_a_limit_is_refused_and_the_rest_served() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "");
    let daemon = mesh.daemon(2);
    daemon.fetch(&mesh.publish(&format!("/{}", "u".repeat(7_900)), SMALL, 600));
    assert_eq!(daemon.get(&mesh.origin.url(&format!("/{}", "u".repeat(9_000)))).status, 414);
    let stuffed = daemon.request(&mesh.origin.url("/")).header("X-Stuffing", &"h".repeat(100_000));
    assert_eq!(stuffed.send().unwrap().status, 431);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn connections_that_say_nothing_are_closed_and_starve_nobody() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), "");
    let connect = |to: std::net::SocketAddr| {
        let streams =
            mesh.node(2).enter(|| (0..300).flat_map(|_| TcpStream::connect(to)).collect());
        let streams: Vec<TcpStream> = streams;
        streams
    };
    let silent = [connect(PROXY), connect((mesh.node(1).addr(), 7222).into())];
    mesh.fetch(3, &mesh.publish("/meanwhile", 100_000, 600));
    for mut stream in silent.into_iter().flatten() {
        stream.set_read_timeout(Some(patience())).unwrap();
        let error = stream.read_to_end(&mut Vec::new()).err().map(|error| error.kind());
        assert_ne!(error, Some(std::io::ErrorKind::WouldBlock), "still open");
    }
    mesh.fetch(2, &mesh.publish("/afterwards", 100_000, 600));
}

#[test]
fn one_host_takes_only_its_share_of_the_pulls_port_and_of_the_admin_port() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::graph(3, &[(1, 2), (1, 3)]).build(), |n| {
        (n != 2).then(|| if n == 1 { "--admin 0.0.0.0:7223" } else { "" }.to_owned())
    });
    let mut busy = Vec::new();
    Record::Refused(Refusal::Busy).emit(&mut busy);
    let mut held = Vec::new();
    for (port, share, farewell) in [(7222, 384, busy), (7223, 16, Vec::new())] {
        let connect = || TcpStream::connect((mesh.node(1).addr(), port)).unwrap();
        held.extend(mesh.node(2).enter(|| (0..share).map(|_| connect()).collect::<Vec<_>>()));
        let (mut one_more, mut told) = (mesh.node(2).enter(connect), Vec::new());
        one_more.read_to_end(&mut told).unwrap();
        assert_eq!(told, farewell);
    }
    mesh.fetch(3, &mesh.publish("/meanwhile", LARGE, 600));
    let status = Request::new(mesh.node(3), (mesh.node(1).addr(), 7223).into(), "/status.json");
    assert_eq!(status.send().unwrap().status, 200);
    // None has ended by timing out, which would have made room too.
    for stream in held {
        stream.set_nonblocking(true).unwrap();
        assert_eq!(stream.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    }
}

#[test]
fn a_record_longer_than_any_pull_is_not_waited_for() {
    require_lab!();
    let mesh =
        Mesh::start_with(Topology::chain(2).build(), |n| (n == 1).then(|| "--log debug".into()));
    let mut stream = mesh.node(2).enter(|| TcpStream::connect(("10.0.1.1", 7222))).unwrap();
    let mut pull = Vec::new();
    Record::Pull(Pull::default()).emit(&mut pull);
    stream.write_all(&stream::emit_header(pull[0], Pull::MAX_LEN + 1)).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    let why = cache_core::wire::WireError::Length.to_string();
    wait_until("the reason", || mesh.daemon(1).log().contains(&why));
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn only_so_many_bodies_too_large_to_keep_pass_at_once() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "--memory 1M --set retry.patience=3s");
    // Only a 200 travels in pieces.
    let whole = Reply::new(203, vec![0; 4 << 20]).header("Cache-Control", "max-age=600");
    let head = whole.head();
    let open = |n| {
        let (path, head) = (format!("/{n}"), head.clone());
        // The body never ends.
        mesh.origin.script(&path, move |_, stream| {
            stream.write_all(head.as_bytes())?;
            stream.write_all(&[0; 100_000])?;
            stream.read(&mut [0]).map(drop)
        });
        mesh.daemon(2).request(&mesh.origin.url(&path)).open().unwrap()
    };
    let downloads: Vec<_> = (0..32).map(open).collect();
    assert!(downloads.iter().all(|it| it.response.status == 203));
    assert_eq!(open(32).response.status, 503);
    assert!((1..=3).contains(&mesh.daemon(1).status().counter("busy")));
    // The gateway's own client needs no window, and is told that nothing was kept.
    mesh.origin.serve("/own", whole.clone());
    let response = mesh.daemon(1).get(&mesh.origin.url("/own"));
    assert!(response.status == 203 && response.body == vec![0; 4 << 20], "{response:?}");
    assert!(!response.header("cache-status").unwrap().contains("stored"));
    mesh.fetch(1, &mesh.publish("/meanwhile", SMALL, 600));
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn only_so_many_pieces_are_fetched_for_others_at_once_and_the_rest_wait_their_turn() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "--memory 4M");
    let files: Vec<_> =
        (0..60).map(|n| mesh.origin.host(&format!("/{n}"), StaticFile::new(300_000))).collect();
    files.iter().for_each(|file| file.stall_at(1000));
    std::thread::scope(|scope| {
        files.iter().for_each(|file| _ = scope.spawn(|| mesh.fetch(2, &file.item())));
        mesh.daemon(1).wait_for_status("a refusal", |status| status.counter("busy") > 0);
        let pending = mesh.daemon(1).status().0["pending"].as_u64().unwrap();
        assert!(pending <= 60, "{pending} fetches");
        mesh.fetch(1, &mesh.publish("/meanwhile", SMALL, 600));
        files.iter().for_each(|file| file.release());
    });
}

#[test]
fn past_the_limit_on_pending_requests_a_server_says_that_it_is_busy() {
    require_lab!();
    let mesh = Mesh::start_with(Topology::chain(2).build(), |n| (n == 1).then(String::new));
    let _never_accepts = mesh.node(1).enter(|| TcpListener::bind("10.255.0.1:81")).unwrap();
    let peer = Peer::on(mesh.node(2));
    (0..600)
        .for_each(|n| peer.ask(&peer.query(&format!("http://10.255.0.1:81/{n}"), mesh.node(1))));
    let busy = NoticeBody::Refused(Refusal::Busy);
    wait_until(
        "a refusal",
        || matches!(peer.receive(), Some(Message::Notice(it)) if it.news == busy),
    );
    mesh.fetch(1, &mesh.publish("/its-own", SMALL, 600));
}

#[test]
fn text_from_the_mesh_stays_text_in_the_log() {
    require_lab!();
    let mesh =
        Mesh::start_with(Topology::chain(2).build(), |n| (n == 1).then(|| "--log debug".into()));
    let peer = Peer::on(mesh.node(2));
    for text in ["/a\r\nforged: line", "/b\x1b[2Jforged", "/c\nforged: variant\n"] {
        peer.ask(&peer.query(&mesh.origin.url(text), mesh.node(1)));
        wait_until("an answer", || peer.receive().is_some());
    }
    let log = mesh.daemon(1).log();
    assert!(!log.contains(['\r', '\x1b']) && !log.contains("\nforged"), "{log}");
}
