//! A pinned index is followed, and its hashes are checked.

use cache_lab::{HostedFile, Mesh, Reply, Topology, require_lab, wait_until};

use super::stick::{apt_download, build_repository};
use super::{HASTY, MB, assert_fails, expired, first_pin, json};

fn sha256(mesh: &Mesh, file: &HostedFile) -> String {
    super::sha256(mesh.node(1), &file.item().body)
}

/// Publishes a release with an image for two models, and returns the first's and the manifest.
pub(super) fn publish_release(mesh: &Mesh, version: u8) -> (HostedFile, String) {
    let name = |model| format!("gluon-{version}-{model}-sysupgrade.bin");
    let image = expired(mesh, &format!("/stable/{}", name("c7")), MB);
    let (hash, [c7, x86]) = (sha256(mesh, &image), ["c7", "x86"].map(name));
    let text = format!(
        "BRANCH=stable\n\nc7 {version} {hash} {MB} {c7}\nx86 {version} {hash} 99000000 {x86}\n---\n"
    );
    mesh.origin.serve(
        "/stable/stable.manifest",
        Reply::new(200, &text).header("ETag", &format!("\"{version}\"")),
    );
    (image, text)
}

#[test]
fn a_new_release_replaces_the_old_only_once_it_is_whole() {
    require_lab!();
    let mesh =
        Mesh::start(Topology::chain(3).build(), &format!("--memory 8M --pin-interval 1s {HASTY}"));
    let (node, manifest) = (mesh.node(2), mesh.origin.url("/stable/stable.manifest"));
    let (old, old_text) = publish_release(&mesh, 1);
    assert_fails(node, &format!("pin --from {manifest}"), &["needs 96.", "may take"]);
    assert_fails(node, &format!("pin --from {manifest} --match c8"), &["none of its 2 files"]);
    node.cache_user(&format!("pin --from {manifest} --match c7")).success();
    let is_pinned =
        |file: &HostedFile| json(mesh.node(3), &format!("where {}", file.url))["pinned"] == true;

    let (new, new_text) = publish_release(&mesh, 2);
    new.stall_at(MB / 2);
    wait_until("the new image", || new.sent() > 100_000);
    mesh.origin.stop();
    wait_until("the attempt to fail", || first_pin(node)["state"] == "failed");
    assert_eq!(first_pin(node)["complete"], true);
    assert_eq!(mesh.daemon(3).get(&manifest).text(), old_text);
    mesh.fetch(3, &old.item());

    new.release();
    mesh.origin.resume();
    wait_until("the new release", || {
        let pin = first_pin(node);
        pin["state"] == "held" && pin["files"][1]["url"] == new.url
    });
    assert_eq!([is_pinned(&old), is_pinned(&new)], [false, true]);
    mesh.origin.stop();
    assert_eq!(mesh.daemon(2).get(&manifest).text(), new_text);
    mesh.fetch(3, &new.item());
}

#[test]
fn a_file_that_fails_its_hash_is_fetched_past_the_caches_and_then_refused() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), HASTY);
    let publish =
        |hash: &str| mesh.origin.serve("/sha256sums", Reply::new(200, format!("{hash} *image\n")));
    let (image, pin) = (
        mesh.origin.host("/image", cache_lab::StaticFile::new(MB)),
        format!("pin --from {}", mesh.origin.url("/sha256sums")),
    );
    publish(&"0".repeat(64));
    assert_fails(mesh.node(2), &pin, &["/image: it does not match the hash"]);
    assert_eq!(mesh.daemon(2).status().pieces(), 0);

    // The gateway still has the old one, and takes it for fresh.
    image.replace();
    publish(&sha256(&mesh, &image));
    mesh.node(2).cache_user(&pin).success();
    assert!(mesh.daemon(2).holds(&image.item()));
}

#[test]
fn apt_works_offline_from_a_pinned_packages_file() {
    require_lab!("apt-get", "dpkg-deb", "xz");
    let mesh = Mesh::start(Topology::chain(3).build(), HASTY);
    let package = build_repository(mesh.node(1), "repo");
    let index = "dists/lab/main/binary-all/Packages.xz";
    for path in ["dists/lab/InRelease", index, "pool/hello_1%2bb1_all.deb"] {
        let bytes =
            std::fs::read(mesh.node(1).dir().join("repo").join(path.replace("%2b", "+"))).unwrap();
        let reply = Reply::fresh(bytes, 0).header("ETag", "\"1\"");
        mesh.origin.serve(&format!("/debian/{}", path.replace("%2b", "%2B")), reply);
    }
    let root = mesh.origin.url("/debian");
    mesh.node(2).cache_user(&format!("pin --from {root}/{index} --match hello")).success();
    mesh.origin.stop();
    assert!(apt_download(mesh.node(3), &root) == package);
}
