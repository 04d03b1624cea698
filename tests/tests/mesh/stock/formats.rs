//! The indexes that are ordinary, and what their clients ask for beside them.

use cache_lab::{Adb, Mesh, Reply, Topology, content, require_lab, serve_file};

use super::{HASTY, assert_fails, first_pin, sha256};

#[test]
fn a_packed_index_is_read_to_its_end() {
    require_lab!("xz", "zstd", "bzip2");
    let mesh = Mesh::start(Topology::chain(1).build(), &format!("--memory 8M {HASTY}"));
    let node = mesh.node(1);
    let [first, last] = ["/first", "/last"].map(|path| mesh.publish(path, 9, 600).url);
    let before = mesh.daemon(1).peak_resident();
    for packer in ["gzip", "xz -9", "zstd --long=27", "bzip2"] {
        node.sh(&format!("(echo {first} | {packer}; echo {last} | {packer}) > list"));
        serve_file(
            &mesh.origin,
            "/list",
            &std::fs::read(node.dir().join("list")).unwrap(),
            "no-cache",
        );
        node.cache_user(&format!("pin --from {}", mesh.origin.url("/list"))).success();
        assert_eq!(first_pin(node)["file_count"], 3, "{packer}");
    }
    assert!(mesh.daemon(1).peak_resident() < before + (16 << 20));
}

#[test]
fn a_list_of_checksums_is_pinned_with_whatever_signs_it() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), HASTY);
    let image = mesh.publish("/a.iso", 999, 600);
    let text = format!("SHA256 (a.iso) = {}\n", sha256(mesh.node(1), &image.body));
    serve_file(&mesh.origin, "/SHA256SUMS", text.as_bytes(), "public");
    let pin = format!("pin --from {}", mesh.origin.url("/SHA256SUMS"));
    mesh.origin.serve("/SHA256SUMS.gpg", Reply::new(503, ""));
    mesh.origin.serve("/SHA256SUMS.sig", Reply::new(403, ""));
    assert_fails(mesh.node(2), &pin, &["SHA256SUMS.gpg"]);
    serve_file(&mesh.origin, "/SHA256SUMS.gpg", b"signed", "public");
    mesh.node(2).cache_user(&pin).success();
    let pin = first_pin(mesh.node(2));
    assert!(pin["file_count"] == 3 && pin["left_out"][0] == "SHA256SUMS.sig", "{pin}");

    mesh.origin.stop();
    mesh.node(1).cache_user("free --for 0").success();
    let get = |path| mesh.daemon(2).get(&mesh.origin.url(path));
    assert_eq!(
        (get("/SHA256SUMS.gpg").text(), get("/SHA256SUMS.asc").status),
        ("signed".into(), 404)
    );
    mesh.fetch(2, &image);
}

#[test]
fn openwrts_apk_index_is_followed_and_its_hashes_are_checked() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), HASTY);
    let block = content("block", 500);
    let hex = sha256(mesh.node(1), &block);
    let hash: Vec<_> =
        (0..32).map(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap()).collect();
    let package = Adb::deflated(&Adb::file(b"pckg", &block));
    let len = package.len() as u32;
    let index =
        Adb::index(&[("libstdc++6", "mips", &hash, len), ("bad", "mips", &[0; 32], len)], None);
    serve_file(&mesh.origin, "/base/packages.adb", &Adb::deflated(&index), "public");
    for path in ["/base/libstdc++6-1-r1.apk", "/base/bad-1-r1.apk"] {
        serve_file(&mesh.origin, path, &package, "max-age=0");
    }
    let pin = format!("pin --from {} --match", mesh.origin.url("/base/packages.adb"));
    assert_fails(mesh.node(2), &format!("{pin} bad"), &["does not match"]);
    mesh.node(2).cache_user(&format!("{pin} libstdc++6")).success();
    mesh.origin.stop();
    assert!(mesh.daemon(1).get(&mesh.origin.url("/base/libstdc++6-1-r1.apk")).body == package);
}
