//! Servers sign, and routers that are given keys take nothing else.

use cache_lab::{Lab, Mesh, Reply, Topology, content, require_lab};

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
