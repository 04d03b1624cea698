//! What a release's daemon has stored opens whole in today's.

use cache_lab::{Mesh, Node, Program, Release, StaticFile, Topology, wait_until};
use serde_json::Value;

use super::{HASTY, SIZES, json, start, with_each};

#[test]
fn each_store_opens_whole_and_serves_the_mesh() {
    with_each(Release::all(), |_, old| {
        let lab = Topology::chain(2).build();
        let origin = Mesh::origin_behind(lab.node(1));
        let args = format!("{} --store store", Mesh::GATEWAY);
        let files = SIZES.map(|len| origin.host(&format!("/{len}"), StaticFile::new(len)));
        let writer = start(lab.node(1), old, &args);
        files.iter().for_each(|file| drop(writer.fetch(&file.item())));
        wait_until("the files to be stored", || writer.status().items() == 3);
        let pieces = writer.status().0["store"]["pieces"].as_u64().unwrap_or(0);
        writer.terminate();
        origin.stop();

        let gateway = lab.node(1).daemon(&args);
        let leaf = lab.node(2).daemon("--server 10.0.1.1");
        assert_eq!((gateway.status().items(), gateway.status().pieces()), (3, pieces));
        for file in &files {
            assert_eq!(gateway.fetch(&file.item()).detail, "local");
            for daemon in [&gateway, &leaf] {
                daemon.fetch_range(file, file.size() / 2..file.size() - 1);
            }
            leaf.fetch(&file.item());
        }
    });
}

/// What a restart must keep of a router's pins and shares.
fn pins(node: &Node, program: &Program) -> Value {
    let listing = json(node, program, "pins --json");
    let pins = listing["pins"].as_array().unwrap().iter();
    let pins =
        pins.map(|pin| ["url", "spread", "bytes", "held_bytes"].map(|it| pin.get(it).expect(it)));
    serde_json::json!([
        Vec::from_iter(pins),
        listing["bytes"],
        listing["share_bytes"],
        listing["shares"]
    ])
}

#[test]
fn saved_pins_and_shares_are_kept_and_served_with_no_origin() {
    with_each(Release::SECOND.and_later(), |_, old| {
        let lab = Topology::chain(3).build();
        let (origin, role) = (Mesh::origin_behind(lab.node(1)), Mesh::roles(&lab));
        let start = |number, program| {
            let args = format!("{HASTY} --store store --spread-size 8M");
            start(lab.node(number), program, &format!("{} {args}", role(lab.node(number))))
        };
        // Only a pin has an expired file served.
        let host = |path: &str, len| origin.host(path, StaticFile::new(len).fresh_for(0));
        let files = SIZES.map(|len| host(&format!("/{len}"), len));
        let (listed, spread) = (host("/listed", 300_000), host("/spread", 1_000_000));
        let index = format!("{}\n", listed.url);
        let index = origin.host("/index", StaticFile::of(index.as_bytes()).fresh_for(0));

        let writers = [1, 2, 3].map(|number| start(number, old));
        writers[1].wait_for_status("hellos", |it| it.list("neighbours").len() == 2);
        let urls = files.each_ref().map(|file| &*file.url).join(" ");
        for what in [urls, format!("--from {}", index.url), format!("--spread {}", spread.url)] {
            lab.node(2).run(&mut old.command(&format!("pin {what}"))).success();
        }
        let before = [1, 2, 3].map(|number| pins(lab.node(number), old));
        assert_eq!(before[1][0].as_array().unwrap().len(), 5);
        assert!(before[2][2].as_u64() > Some(0), "N3 has no share: {before:?}");
        writers.iter().for_each(|daemon| _ = daemon.terminate().success());
        origin.stop();

        let mut daemons = [1, 2, 3].map(|number| start(number, Program::under_test()));
        // Today's lines are added to the old list, and both open together.
        origin.resume();
        let extra = origin.publish("/extra", 9, 600);
        for command in ["pin", "unpin"] {
            lab.node(2).cache_user(&format!("{command} {}", extra.url)).success();
        }
        origin.stop();
        daemons[1].restart();
        // How much of a spread file is held is known only after a survey.
        wait_until(&format!("the pins to be {before:?}"), || {
            [1, 2, 3].map(|number| pins(lab.node(number), Program::under_test())) == before
        });
        for file in files.iter().chain([&index, &listed, &spread]) {
            daemons[1..].iter().for_each(|daemon| _ = daemon.fetch(&file.item()));
        }
    });
}
