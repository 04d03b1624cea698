//! The first release, which knows only whole items, in one mesh with this one.

use cache_lab::{Daemon, Mesh, Node, Program, StaticFile, Topology, require_lab, skip, wait_until};

use crate::placement::{EVERY_RELAY, LARGE, SMALL};

/// Frames, a whole item over TCP, and what this release keeps in pieces.
const SIZES: [u64; 3] = [SMALL as u64, LARGE as u64, 2_500_000];

fn with_first_release(test: impl FnOnce(&Program)) {
    require_lab!();
    Program::first_release().map_or_else(skip, test);
}

fn start(node: &Node, program: &Program, args: &str) -> Daemon {
    Daemon::start(node, program, &format!("{} {args}", node.interface_flags()))
}

/// On a chain of four, each router gets files and ranges, from the origin and from the others.
fn serves_everyone(first_release: &Program, old_router: usize, args: &str) {
    println!("N{old_router} is old, and all run with {args:?}");
    let lab = Topology::chain(4).build();
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each(lab, |node| {
        let program =
            if node.number() == old_router { first_release } else { Program::under_test() };
        Some(start(node, program, &format!("{} --memory 64M {args}", role(node))))
    });
    let mut items = Vec::new();
    for len in SIZES {
        let host = |name| mesh.origin.host(&format!("/{name}/{len}"), StaticFile::new(len));
        // The far end asks first, so that every relay sees a miss.
        let item = host("whole").item();
        for router in [4, 2] {
            mesh.fetch(router, &item);
        }
        items.push(item);
        // A range comes first, so that whole items meet holders of a part.
        let file = host("part");
        for router in [3, 4, 2] {
            mesh.daemon(router).fetch_range(&file, len / 2..len / 2 + 1_000);
        }
        mesh.fetch(4, &file.item());
    }
    mesh.origin.stop();
    for item in &items {
        mesh.fetch(3, item);
        mesh.fetch(1, item);
    }
    for daemon in mesh.daemons() {
        assert_eq!(daemon.status().counter("corrupt"), 0, "N{}", daemon.node().number());
    }
}

#[test]
fn an_old_server_finds_nothing_wrong_with_probes_and_passes_check() {
    with_first_release(|old| {
        let mesh = Mesh::start_each(Topology::chain(2).build(), |node| {
            (node.number() == 1).then(|| start(node, old, Mesh::GATEWAY))
        });
        let report = mesh.node(2).cache_user("--check --interface to-n1").success();
        assert!(report.contains("no probes") && report.contains("ms) and TCP"), "{report}");
        let status = mesh.daemon(1).status();
        assert!(status.counter("index_updates") > 0, "no probe arrived");
        assert_eq!(["malformed", "denied"].map(|it| status.counter(it)), [0, 0]);
    });
}

fn under_either_placement(old_router: usize, delivery: &str) {
    with_first_release(|old| {
        for placement in ["", EVERY_RELAY] {
            serves_everyone(old, old_router, &format!("{placement} --delivery {delivery}"));
        }
    });
}

#[test]
fn it_is_the_gateway() {
    under_either_placement(1, "cut-through");
}

#[test]
fn it_is_a_cut_through_relay() {
    under_either_placement(2, "cut-through");
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn it_is_a_symmetric_relay() {
    under_either_placement(2, "symmetric");
}

#[test]
fn it_is_a_leaf() {
    under_either_placement(4, "cut-through");
}

#[test]
fn its_store_opens_whole_and_serves_the_mesh() {
    with_first_release(|old| {
        let lab = Topology::chain(2).build();
        let origin = Mesh::origin_behind(lab.node(1));
        let args = format!("{} --store store", Mesh::GATEWAY);
        let files = SIZES.map(|len| origin.host(&format!("/{len}"), StaticFile::new(len)));
        let writer = start(lab.node(1), old, &args);
        files.iter().for_each(|file| drop(writer.fetch(&file.item())));
        wait_until("the files to be stored", || writer.status().items() == 3);
        writer.terminate();
        origin.stop();

        let gateway = lab.node(1).daemon(&args);
        let leaf = lab.node(2).daemon("--server 10.0.1.1");
        assert_eq!(gateway.status().items(), 3);
        for file in &files {
            assert_eq!(gateway.fetch(&file.item()).detail, "local");
            for daemon in [&gateway, &leaf] {
                daemon.fetch_range(file, file.size() / 2..file.size() - 1);
            }
            leaf.fetch(&file.item());
        }
    });
}

/// Such an item has one signature, which is checked only at its end.
#[test]
fn under_trust_no_byte_of_its_long_items_reaches_a_client_before_the_last() {
    with_first_release(|first_release| {
        let lab = Topology::chain(3).build();
        let key = lab.node(1).cache_user("keygen key").success();
        let role = Mesh::roles(&lab);
        let mesh = Mesh::start_each(lab, |node| {
            let trust = format!("--scheme simple --trust {}", key.trim());
            let (program, args) = match node.number() {
                1 => (first_release, "--sign key".to_owned()),
                2 => (Program::under_test(), trust),
                // It has no room for the item, and so fetches it twice.
                _ => (Program::under_test(), format!("{trust} --memory 1M")),
            };
            Some(start(node, program, &format!("{} {args}", role(node))))
        });
        for router in [2, 3] {
            let file = mesh.origin.host(&format!("/{router}"), StaticFile::new(2_000_000));
            file.stall_at(1_500_000);
            let daemon = mesh.daemon(router);
            std::thread::scope(|scope| {
                let client = scope.spawn(|| daemon.request(&file.url).open().unwrap());
                daemon.wait_for_status("most of it", |it| it.counter("reply_bytes") > 1_400_000);
                assert!(!client.is_finished(), "N{router} answered before the item was verified");
                file.release();
                file.item().check(&client.join().unwrap().finish().unwrap());
            });
            daemon.fetch_range(&file, 100_000..200_001);
        }
    });
}

#[test]
fn an_old_gateway_refuses_a_pass_and_an_old_leaf_follows_an_alias() {
    with_first_release(|old| {
        let lab = Topology::chain(2).build();
        let (origin, role) = (Mesh::origin_behind(lab.node(1)), Mesh::roles(&lab));
        let item = origin.publish("/a/x", 100, 600);
        let start = |number, program, args| {
            start(lab.node(number), program, &format!("{} {args}", role(lab.node(number))))
        };

        let daemons = [start(1, old, ""), start(2, Program::under_test(), "")];
        let refused = daemons[1].request(&item.url).method("OPTIONS").send().unwrap();
        assert_eq!((refused.status, origin.hits("/a/x")), (502, 0), "{refused:?}");
        // It stores whatever fields an origin sends.
        let forged =
            [("Location", &*item.url), ("Cache-User-Alias", "1"), ("Upgrade", "cache-user-alias")];
        let reply = cache_lab::Reply::fresh("own", 600);
        origin.serve("/forged", forged.iter().fold(reply, |it, (a, b)| it.header(a, b)));
        assert_eq!(daemons[1].get(&origin.url("/forged")).text(), "own");
        daemons.iter().for_each(|daemon| _ = daemon.terminate());

        lab.node(1).write("rules", "[[rule]]\nmirrors = ['http://10.255.0.1/a', 'http://b']");
        let daemons = [start(1, Program::under_test(), "--config rules"), start(2, old, "")];
        assert_eq!(daemons[1].get("http://b/x").header("location"), Some(item.url));
    });
}
