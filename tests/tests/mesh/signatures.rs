//! Servers sign, and routers that are given keys take nothing else.

use std::io::{Read, Write};
use std::net::TcpListener;

use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListMask, DEFAULT_PORT, Flags};
use cache_core::wire::stream::{Record, Start};
use cache_core::wire::{Message, Offer};
use cache_core::{Head, Hops, Lifetime, Time};
use cache_lab::{Lab, Mesh, Reply, Topology, content, require_lab, wait_for};

use crate::peer::Peer;
use crate::placement::{INTERCEPT, LARGE, SMALL};

/// Makes a key on the first router, and returns the flags to sign with it and to trust it.
fn key(lab: &Lab, name: &str) -> (String, String) {
    let public = lab.node(1).cache_user(&format!("keygen {name}")).success();
    (format!("--sign {name}"), format!("--trust {}", public.trim()))
}

#[test]
fn a_kernel_hit_carries_the_signature() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let (sign, trust) = key(&lab, "key");
    let mesh =
        Mesh::start_with(lab, |n| Some(format!("{INTERCEPT} {}", [&sign, "", &trust][n - 1])));
    for len in [0, 7 * 1024, LARGE] {
        let item = mesh.publish(&format!("/{len}"), len, 600);
        mesh.fetch(2, &item);
        mesh.fetch(3, &item).assert(mesh.node(2), "kernel");
    }
    let warns = |n| mesh.daemon(n).log().contains("any mesh member is trusted");
    assert_eq!([warns(2), warns(3)], [true, false]);
}

/// N2 is a gateway to an origin of its own, so what it holds under each URL is well-formed and
/// false. It signs with no key, or with one that nobody trusts.
#[test]
fn a_forger_on_the_path_is_passed_over() {
    require_lab!();
    for forger_signs in [false, true] {
        let lab = Topology::chain(3).build();
        let (sign, trust) = key(&lab, "key");
        lab.node(2).cache_user("keygen own").success();
        let false_origin = Mesh::origin_behind(lab.node(2));
        let mesh = Mesh::start_each(lab, |node| {
            let role = match node.number() {
                1 => format!("{} {sign}", Mesh::GATEWAY),
                2 => format!("{} {}", Mesh::GATEWAY, if forger_signs { "--sign own" } else { "" }),
                _ => format!("--server 10.0.1.1 {trust}"),
            };
            Some(node.daemon(&format!("{INTERCEPT} {role}")))
        });
        for len in if forger_signs { [SMALL, LARGE] } else { [LARGE, SMALL] } {
            let path = format!("/{len}");
            let item = mesh.publish(&path, len, 600);
            false_origin.serve(&path, Reply::fresh(content("false", len), 600));
            assert!(mesh.daemon(2).get(&item.url).body != *item.body);

            assert!(mesh.fetch(3, &item).is(mesh.node(1)));
            mesh.fetch(3, &item).assert(mesh.node(3), "local");
        }
        assert!(mesh.daemon(3).status().counter("forged") >= 1);
    }
}

/// N1 poses as a server that is still fetching, and so has no signature to show yet.
#[test]
fn a_head_that_nobody_signed_makes_no_whole_response() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let daemon = lab.node(2).daemon(&format!(
        "{INTERCEPT} --set retry.patience=1s --server 10.0.1.1 {}",
        key(&lab, "key").1
    ));
    let forger = Peer::on(lab.node(1));
    let pulls =
        lab.node(1).enter(|| TcpListener::bind((lab.node(1).addr(), DEFAULT_PORT))).unwrap();

    for (status, len) in [(302, 100_000), (200, 100_000), (302, 0)] {
        let url = format!("http://10.0.1.1/{status}/{len}");
        let request = daemon.request(&url).header("if-none-match", "*");
        let client = std::thread::spawn(move || request.send());
        let query = wait_for("the request", || match forger.receive()? {
            Message::Request(query) => {
                Some(query).filter(|it| it.key().is_some_and(|it| it.url() == url))
            }
            _ => None,
        });
        let arriving = IndexEntry { flags: Flags::FROM_SERVER, ..IndexEntry::default() };
        let (requester, list) = (query.header().requester, query.list);
        let reply = cache_common::wire::Reply::offer(
            &query.request,
            Hops(1),
            CacheListMask::NOBODY,
            forger.addr,
            &arriving,
            Time(0),
        );
        forger.send(&Offer { reply, list }.emit(), requester);

        let head = Head::new(query.key().unwrap(), status, Lifetime(60), b"location: /forged\r\n")
            .unwrap();
        let item = cache_core::SmallItem::new(head.clone(), &vec![0; len], None);
        let (remaining, body_len) = (Lifetime(60).into(), Some(len as u64));
        let mut records = Vec::new();
        Record::Start(Start { head, remaining, body_len, unchanged: false, sealed: None })
            .emit(&mut records);
        Record::Data(item.body).emit(&mut records);
        // A connection that brings nothing is a health check.
        let mut connections = pulls.incoming().map(Result::unwrap);
        let mut stream = connections.find(|it| (&*it).read(&mut [0; 1024]).unwrap() > 0).unwrap();
        stream.write_all(&records).unwrap();
        daemon.wait_for_status("the pull", |it| it.counter("reply_bytes") >= len as u64);
        assert!(!client.is_finished(), "{url} was answered before its seal");

        records.clear();
        Record::End(item.seal).emit(&mut records);
        stream.write_all(&records).unwrap();
        assert!(client.join().unwrap().unwrap().status >= 400, "{url}");
    }
    assert_eq!(daemon.status().counter("forged"), 3);
}

#[test]
fn keys_rotate_by_trusting_both_for_a_while() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let ((sign_old, old), (sign_new, new)) = (key(&lab, "old"), key(&lab, "new"));
    let origin = Mesh::origin_behind(lab.node(1));
    let router =
        |n, args: &str| lab.node(n).daemon(&format!("{INTERCEPT} --server 10.0.1.1 {args}"));
    let gateway = |sign| lab.node(1).daemon(&format!("{} {sign}", Mesh::GATEWAY));
    let (before, after) =
        (origin.publish("/before", SMALL, 600), origin.publish("/after", SMALL, 600));

    let relay = router(2, &format!("{old} {new}"));
    let first = gateway(&sign_old);
    relay.fetch(&before);
    drop(first);
    let _second = gateway(&sign_new);
    relay.fetch(&after);

    let behind = router(3, &old);
    behind.fetch(&before).assert(lab.node(2), "kernel");
    assert!(behind.get(&after.url).status >= 500);
    assert_eq!(behind.status().items(), 1);
    drop(behind);

    let ahead = router(3, &new);
    ahead.fetch(&after).assert(lab.node(2), "kernel");
    assert!(ahead.fetch(&before).is(lab.node(1)));
}
