//! A pin serves however its clients and its operator spell its URL.

use cache_lab::{Mesh, PROXY, Request, Topology, require_lab, serve_file};

use super::indexes::publish_release;
use super::{HASTY, json, sha256};

#[test]
fn opkg_gets_its_list_its_signature_and_a_package_with_a_plus() {
    require_lab!("gzip");
    let mesh = Mesh::start(Topology::chain(3).build(), HASTY);
    let hash = sha256(mesh.node(1), b"ipk");
    let text =
        format!("Package: libstdc++6\nFilename: libstdc++6_1.ipk\nSize: 3\nSHA256sum: {hash}\n");
    for (name, body) in [
        ("Packages", &*text),
        ("Packages.gz", "packed"),
        ("Packages.sig", "signed"),
        ("libstdc++6_1.ipk", "ipk"),
        ("g++_1.ipk", "other"),
    ] {
        serve_file(&mesh.origin, &format!("/base/{name}"), body.as_bytes(), "max-age=0");
    }
    let base = mesh.origin.url("/base");
    mesh.node(2).cache_user(&format!("pin --from {base}/Packages")).success();
    mesh.node(2).cache_user(&format!("pin {base}/g++_1.ipk")).success();
    mesh.origin.stop();
    for (name, body) in [
        ("/Packages.gz", "packed"),
        ("Packages.sig", "signed"),
        ("libstdc%2b%2b6_1.ipk", "ipk"),
        ("/libstdc++6_1.ipk", "ipk"),
        ("g%2b%2b_1.ipk", "other"),
    ] {
        assert_eq!(mesh.daemon(3).get(&format!("{base}/{name}")).text(), body, "{name}");
    }
}

#[test]
fn a_mirrors_url_can_be_pinned_and_an_updater_may_double_its_slash() {
    require_lab!();
    let mirror =
        |router| if router == 1 { "--mirror /firmware=http://10.255.0.1/stable" } else { "" };
    let mesh =
        Mesh::start_with(Topology::chain(3).build(), |it| Some(format!("{HASTY} {}", mirror(it))));
    let (image, text) = publish_release(&mesh, 1);
    let name = image.url.rsplit('/').next().unwrap();
    let manifest = format!("http://{PROXY}/firmware/stable.manifest");
    mesh.node(2).cache_user(&format!("pin --from {manifest} --match c7")).success();
    mesh.origin.stop();
    for router in [3, 2] {
        let by_mirror =
            |name| Request::new(mesh.node(router), PROXY, &format!("/firmware//{name}"));
        assert_eq!(by_mirror("stable.manifest").send().unwrap().text(), text);
        assert!(by_mirror(name).send().unwrap().body == *image.item().body);
        assert_eq!(
            mesh.daemon(router).get(&mesh.origin.url("/stable//stable.manifest")).text(),
            text
        );
    }
    let found =
        json(mesh.node(3), &format!("where http://router.lan:{}/firmware/{name}", PROXY.port()));
    assert!(found["pinned"] == true && found["url"] == image.url, "{found}");
    mesh.node(2).cache_user(&format!("unpin {manifest}")).success();
}
