//! Under `--trust`, no byte of a piece reaches a client before its signature is checked.

use std::collections::HashSet;

use cache_lab::{Lab, Mesh, StaticFile, Topology, content, require_lab};

use super::{MB, PIECE, host, wait_for_all_pieces};
use crate::placement::INTERCEPT;

/// Makes a key on the first router, and returns the flag that trusts it.
fn trust(lab: &Lab, name: &str) -> String {
    format!("--trust {}", lab.node(1).cache_user(&format!("keygen {name}")).success().trim())
}

#[test]
fn pieces_keep_their_signatures_at_a_holder_that_checks_none() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let roles = ["--sign key", "--store store", &trust(&lab, "key")];
    let mut mesh = Mesh::start_with(lab, |n| Some(format!("{INTERCEPT} {}", roles[n - 1])));
    let file = host(&mesh, MB);
    mesh.fetch(2, &file.item());
    wait_for_all_pieces(mesh.daemon(2), &file);
    mesh.daemon(1).kill();
    mesh.daemon_mut(2).restart();
    assert!(mesh.daemon(3).fetch_range(&file, MB / 2..MB / 2 + 100).is(mesh.node(2)));
    mesh.fetch(3, &file.item());
    assert_eq!(mesh.daemon(3).status().counter("forged"), 0);
}

#[test]
fn the_pieces_of_a_segment_share_a_signature() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let roles = ["--sign key".into(), format!("--store store {}", trust(&lab, "key"))];
    let mesh = Mesh::start_with(lab, |n| Some(roles[n - 1].clone()));
    let file = host(&mesh, MB);
    mesh.fetch(2, &file.item());
    wait_for_all_pieces(mesh.daemon(2), &file);
    mesh.daemon(2).terminate();

    // By the layout in docs/internals/store.md.
    let slots = mesh.node(2).sh("cat store/v2/*/*/* | od -An -v -tx1 -w32968 | cut -c121-312");
    let signatures: HashSet<_> = slots.lines().collect();
    assert_eq!(slots.lines().count() as u64, MB.div_ceil(PIECE));
    // A busy machine may split a segment.
    assert!((4..=12).contains(&signatures.len()), "{} signatures", signatures.len());
}

#[test]
fn nothing_signed_by_another_key_reaches_the_client() {
    require_lab!();
    let lab = Topology::chain(2).build();
    trust(&lab, "key");
    let roles = ["--sign key", &format!("{} --set retry.patience=1s", trust(&lab, "other"))];
    let mesh = Mesh::start_with(lab, |n| Some(format!("{INTERCEPT} {}", roles[n - 1])));
    let download = mesh.daemon(2).request(&host(&mesh, MB).url).open().unwrap();
    assert!(download.response.status >= 500, "{:?}", download.response);
    assert_eq!(mesh.daemon(2).status().pieces(), 0);
}

/// N2 is a gateway to an origin of its own, whose file has the true one's ETag and length. It signs
/// with no key, or with one that nobody trusts.
#[test]
fn a_forgers_pieces_never_reach_the_client() {
    require_lab!();
    for forger in ["", "--sign own"] {
        let lab = Topology::chain(3).build();
        let roles = [
            format!("{} --sign key", Mesh::GATEWAY),
            format!("{} {forger}", Mesh::GATEWAY),
            format!("--server 10.0.1.1 {}", trust(&lab, "key")),
        ];
        lab.node(2).cache_user("keygen own").success();
        let false_origin = Mesh::origin_behind(lab.node(2));
        let mesh = Mesh::start_each(lab, |node| {
            Some(node.daemon(&format!("{INTERCEPT} {}", roles[node.number() - 1])))
        });
        // With the true manifest in hand, N3 has only the pieces to tell the forger by.
        for (path, has_manifest) in [("/begun", true), ("/new", false)] {
            let file = mesh.origin.host(path, StaticFile::new(MB));
            if has_manifest {
                mesh.daemon(3).fetch_range(&file, 0..PIECE);
            }
            let forged = false_origin.host(path, StaticFile::of(&content("false", MB as usize)));
            assert_eq!(forged.validator(), file.validator());
            mesh.fetch(2, &forged.item());

            mesh.fetch(3, &file.item());
            assert!(mesh.daemon(3).status().counter("forged") >= 1);
            mesh.fetch(3, &file.item()).assert(mesh.node(3), "local");
        }
    }
}
