//! `purge --mesh`, and what routers do with orders that they should not obey.

use cache_core::replication::{Assignment, Instruction, MeshQuery, Order, ReplicationMessage};
use cache_core::wire::Message;
use cache_core::{Hops, Key, Signer};
use cache_lab::{
    Daemon, Item, Mesh, Node, Program, Release, StaticFile, Topology, require_lab, skip, wait_for,
    wait_until,
};

use super::{HASTY, MB, assert_fails, first_pin, json, signed_mesh};
use crate::peer::Peer;
use crate::placement::INTERCEPT;

#[test]
fn a_bad_release_leaves_every_trusting_router_its_kernel_and_its_pins() {
    require_lab!();
    let mesh = signed_mesh(Topology::chain(5).build(), INTERCEPT, |router| router != 4);
    let [index, image] =
        [500, MB].map(|len| mesh.origin.host(&format!("/{len}"), StaticFile::new(len)));
    for router in [2, 3, 4, 5] {
        [&index, &image].iter().for_each(|file| _ = mesh.fetch(router, &file.item()));
    }
    mesh.node(3).cache_user(&format!("pin {}", image.url)).success();
    assert_fails(mesh.node(2), &format!("purge --mesh {}", index.url), &["--sign"]);
    // The order passes the router that does not trust it.
    let command = format!("purge --mesh {} {}", index.url, image.url);
    assert_fails(mesh.node(1), &command, &["still a copy at 10.0.4.1:"]);
    mesh.node(4).cache_user(&format!("purge {} {}", index.url, image.url)).success();
    wait_until("the pin to notice", || {
        first_pin(mesh.node(3))["error"].to_string().contains("withdrew")
    });
    assert_eq!(
        json(mesh.node(5), &format!("where {}", index.url))["routers"],
        serde_json::json!([])
    );

    // Only their kernels could still answer.
    [&index, &image].iter().for_each(|file| file.replace());
    mesh.daemon(2).freeze();
    assert!(mesh.fetch(5, &index.item()).is(mesh.node(1)));
    mesh.daemon(2).thaw();
    mesh.fetch(5, &image.item());
    wait_until("the pin to take the new one", || first_pin(mesh.node(3))["state"] == "held");
    assert!(mesh.daemon(3).holds(&image.item()));
}

fn read_key(node: &Node, name: &str) -> Signer {
    let text = std::fs::read_to_string(node.dir().join(name)).unwrap();
    let seed = blake3::Hash::from_hex(text.trim().rsplit(':').next().unwrap()).unwrap();
    Signer(ed25519_dalek::SigningKey::from_bytes(seed.as_bytes()))
}

/// Sends `order` to a router that holds `item`, and returns that router's report.
fn send(
    peer: &Peer,
    to: &Node,
    item: &Item,
    order: Option<Order>,
) -> cache_core::replication::Report {
    let query = MeshQuery {
        token: rand::random(),
        url: Key::new(&item.url, "").id(),
        only_pinned: false,
        order,
    };
    peer.send(
        &ReplicationMessage::Query(query.clone()).emit(peer.addr, rand::random(), Hops(1)),
        to.addr().into(),
    );
    wait_for("a report", || {
        let mut buffer = [0; 2048];
        let len = peer.socket.recv(&mut buffer).ok()?;
        let Ok(Message::Zone(zone)) = Message::parse(&buffer[..len].to_vec().into()) else {
            return None;
        };
        match zone.replication(&buffer[..len])? {
            Ok(ReplicationMessage::Report(report)) if report.token == query.token => Some(report),
            _ => None,
        }
    })
}

#[test]
fn forged_and_replayed_orders_do_no_harm() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let key = lab.node(1).cache_user("keygen key").success();
    lab.node(1).cache_user("keygen other").success();
    let args = ["--sign key".to_owned(), format!("--trust {key}")];
    let mut mesh = Mesh::start_with(lab, |router| args.get(router - 1).cloned());
    let (peer, file) = (Peer::on(mesh.node(3)), mesh.origin.host("/file", StaticFile::new(500)));
    mesh.fetch(2, &file.item());
    let bad = send(&peer, mesh.node(2), &file.item(), None).copy.unwrap().content;
    let id = Key::new(&file.url, "").id();
    let [trusted, other] = ["key", "other"].map(|name| read_key(mesh.node(1), name));
    let order = |signer| Some(Order::new(id, 1, Instruction::Purge(vec![bad]), signer));

    for signer in [None, Some(&other)] {
        assert!(!send(&peer, mesh.node(2), &file.item(), order(signer)).obeyed);
        assert!(mesh.daemon(2).holds(&file.item()));
    }
    assert!(send(&peer, mesh.node(2), &file.item(), order(Some(&trusted))).copy.is_none());
    // After a restart it cannot know that it has seen the order.
    file.replace();
    mesh.fetch(2, &file.item());
    mesh.daemon_mut(2).restart();
    mesh.fetch(2, &file.item());
    assert!(send(&peer, mesh.node(2), &file.item(), order(Some(&trusted))).obeyed);
    assert!(mesh.daemon(2).holds(&file.item()));
}

#[test]
fn the_first_release_finds_nothing_wrong_with_queries_and_orders() {
    require_lab!();
    let old = match Release::FIRST.daemon() {
        Ok(old) => old,
        Err(why) => return skip(&why),
    };
    let lab = Topology::graph(3, &[(1, 2), (1, 3)]).build();
    let (key, role) = (lab.node(1).cache_user("keygen key").success(), Mesh::roles(&lab));
    let mesh = Mesh::start_each(lab, |node| {
        let args = format!("{} {} --trust {key}", node.interface_flags(), role(node));
        Some(match node.number() {
            3 => Daemon::start(node, &old, &args),
            number => Daemon::start(
                node,
                Program::under_test(),
                &format!("{args} {HASTY} {}", ["--sign key", ""][number - 1]),
            ),
        })
    });
    mesh.wait_for_neighbours();
    let item = mesh.publish("/item", 500, 600);
    mesh.fetch(3, &item);
    for command in ["pin --spread", "where", "purge --mesh"] {
        mesh.node(1).cache_user(&format!("{command} {}", item.url)).success();
    }
    assert!(mesh.daemon(3).holds(&item));
    assert_eq!(mesh.daemon(3).status().counter("malformed"), 0);
}

#[test]
fn an_unsigned_assignment_takes_nothing_from_a_share() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let key = lab.node(1).cache_user("keygen key").success();
    let args = [format!("--sign key {HASTY}"), format!("--trust {key} {HASTY}")];
    let mesh = Mesh::start_with(lab, |router| args.get(router - 1).cloned());
    let (peer, file) = (Peer::on(mesh.node(3)), mesh.origin.host("/file", StaticFile::new(MB)));
    mesh.daemon(1).wait_for_status("a neighbour", |it| it.list("neighbours").len() == 1);
    mesh.node(1).cache_user(&format!("pin --spread {}", file.url)).success();
    let copy = || send(&peer, mesh.node(2), &file.item(), None).copy.unwrap();
    let shares = || json(mesh.node(2), "pins")["shares"].take();
    let (content, before) = (copy().content, shares());
    assert_eq!(before[0]["held_bytes"], MB);
    // It would make up for the loss.
    mesh.daemon(1).kill();
    for share in [Default::default(), (1..2).into()] {
        let forged = ReplicationMessage::Assignment(Assignment { content, fetching: 1, share });
        peer.send(&forged.emit(peer.addr, rand::random(), Hops(1)), mesh.node(2).addr().into());
        assert!(copy().pinned);
        assert_eq!(shares(), before);
    }
}

#[test]
fn a_router_that_is_cut_off_is_named_and_gets_the_order_when_it_returns() {
    require_lab!();
    let mut mesh = signed_mesh(Topology::chain(3).build(), "--store store", |_| true);
    let image = mesh.origin.host("/image", StaticFile::new(MB));
    mesh.node(3).cache_user(&format!("pin {}", image.url)).success();
    let url = image.url.clone();
    mesh.lab.link(2, 3).lose(100);
    assert_fails(mesh.node(1), &format!("purge --mesh {url}"), &["not reached: 10.0.3.1"]);
    mesh.daemon_mut(1).restart();
    assert!(mesh.daemon(1).status().has_problem(&["has yet to reach 10.0.3.1"]));

    // What has been fetched since is another version, and stays.
    image.replace();
    mesh.fetch(2, &image.item());
    mesh.lab.link(2, 3).mend();
    mesh.daemon(1).wait_for_status("the purge", |it| !it.has_problem(&["purge"]));
    assert!(mesh.daemon(3).log().contains("as a trusted key has ordered"));
    assert!(mesh.daemon(2).holds(&image.item()));
}
