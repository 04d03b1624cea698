//! What today's daemon does for the first release, which knows no pieces, passes or aliases.

use cache_lab::{Mesh, Program, Release, StaticFile, Topology};

use super::{start, with_each};

/// Such an item has one signature, which is checked only at its end.
#[test]
fn under_trust_no_byte_of_its_long_items_reaches_a_client_before_the_last() {
    with_each([Release::FIRST], |_, first_release| {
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
    with_each([Release::FIRST], |_, old| {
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
