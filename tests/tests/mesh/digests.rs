//! A server, played by hand, whose items do not match their digests.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use cache_common::maps::IndexEntry;
use cache_common::wire::{CacheListMask, DEFAULT_PORT, Flags, FrameSet, Reply};
use cache_core::wire::stream::{Record, Start};
use cache_core::wire::{Message, Offer, Query, frames};
use cache_core::{Head, Hops, Key, Lifetime, SmallItem, Time};
use cache_lab::{Daemon, Topology, content, require_lab, wait_for};

use crate::peer::Peer;
use crate::placement::{INTERCEPT, SMALL};

const URL: &str = "http://files.mesh/item";

fn sealed(len: usize) -> SmallItem {
    let head = Head::new(Key::new(URL, ""), 200, Lifetime(60), b"cache-control: max-age=60\r\n");
    SmallItem::new(head.unwrap(), &content(URL, len), None)
}

fn damaged(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    bytes
}

/// Waits for a request, and makes the reply that `item` would get.
fn next_request(server: &Peer, item: &SmallItem) -> (Query, Reply) {
    let query = wait_for("a request", || match server.receive()? {
        Message::Request(query) => Some(query),
        _ => None,
    });
    let (len, version) = (item.encoded().len() as u64, item.seal.version());
    let held = IndexEntry {
        expires: Time(1 << 35),
        len,
        version,
        flags: Flags::FROM_SERVER,
        ..IndexEntry::default()
    };
    let reply =
        Reply::offer(&query.request, Hops(1), CacheListMask::NOBODY, server.addr, &held, Time(0));
    (query, reply)
}

#[test]
fn damaged_frames_are_asked_for_again() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let (server, item) = (Peer::on(lab.node(1)), sealed(SMALL));
    let daemon = lab.node(2).daemon(&format!("{INTERCEPT} --server 10.0.1.1"));
    std::thread::scope(|scope| {
        let client = scope.spawn(|| daemon.get(URL));
        for bytes in [damaged(item.encoded()), item.encoded().to_vec()] {
            let (query, reply) = next_request(&server, &item);
            frames(reply, &bytes, FrameSet::ALL)
                .for_each(|it| server.send(&it, query.header().requester));
        }
        assert!(client.join().unwrap().body == item.body);
    });
    assert_eq!(daemon.status().counter("corrupt"), 1);
}

/// Offers `item`, and answers the pull with its head and `body`. The seal is the caller's to send.
fn start_stream(server: &Peer, pulls: &TcpListener, item: &SmallItem, body: Vec<u8>) -> TcpStream {
    let (query, reply) = next_request(server, item);
    server.send(&Offer { reply, list: query.list }.emit(), query.header().requester);
    let (stream, _) = wait_for("the pull", || pulls.accept().ok());
    let (head, remaining) = (item.head.clone(), item.head.lifetime().into());
    let body_len = Some(body.len() as u64);
    send(
        &stream,
        Record::Start(Start { head, remaining, body_len, unchanged: false, sealed: None }),
    );
    body.chunks(100_000).for_each(|data| send(&stream, Record::Data(data.to_vec().into())));
    stream
}

fn send(mut stream: &TcpStream, record: Record) {
    let mut bytes = Vec::new();
    record.emit(&mut bytes);
    stream.write_all(&bytes).unwrap();
}

fn with_played_server(test: impl FnOnce(&Peer, &TcpListener, &Daemon)) {
    let lab = Topology::chain(2).build();
    let pulls = lab.node(1).enter(|| TcpListener::bind(("10.0.1.1", DEFAULT_PORT))).unwrap();
    pulls.set_nonblocking(true).unwrap();
    let server = Peer::on(lab.node(1));
    test(&server, &pulls, &lab.node(2).daemon(&format!("{INTERCEPT} --server 10.0.1.1")));
}

#[test]
fn no_byte_of_a_damaged_stream_reaches_the_client() {
    require_lab!();
    let item = sealed(100_000);
    with_played_server(|server, pulls, daemon| {
        std::thread::scope(|scope| {
            let client = scope.spawn(|| daemon.get(URL));
            let streams = [damaged(&item.body), item.body.to_vec()].map(|body| {
                let stream = start_stream(server, pulls, &item, body);
                send(&stream, Record::End(item.seal.clone()));
                stream
            });
            assert!(client.join().unwrap().body == item.body);
            drop(streams);
        });
        assert_eq!(daemon.status().counter("corrupt"), 1);
    });
}

/// Only a server of the first release sends a 200 this long in one piece.
#[test]
fn a_damaged_long_stream_is_neither_completed_nor_stored() {
    require_lab!();
    let item = sealed(300_000);
    with_played_server(|server, pulls, daemon| {
        std::thread::scope(|scope| {
            let client = scope.spawn(|| daemon.request(URL).open().unwrap());
            let stream = start_stream(server, pulls, &item, damaged(&item.body));
            let mut download = client.join().unwrap();
            assert_eq!(download.advance(299_000).unwrap(), 299_000);
            send(&stream, Record::End(item.seal.clone()));
            assert!(download.finish().is_err());
        });
        let status = daemon.status();
        assert_eq!((status.counter("corrupt"), status.items()), (1, 0));
    });
}
