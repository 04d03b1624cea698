//! A repository on a plain static server is republished.

use std::fs;

use cache_lab::{Mesh, Node, PROXY, content, require_lab};

use super::{alone, holds_fresh, star, static_file};

fn publish(mesh: &Mesh, path: &str, text: &str) {
    mesh.origin.handle(path, static_file(text.as_bytes(), text));
}

fn get(mesh: &Mesh, number: usize, path: &str) -> String {
    mesh.daemon(number).get(&mesh.origin.url(path)).text()
}

#[test]
fn known_indexes_are_new_at_once() {
    require_lab!();
    let mesh = star("");
    let paths = "/core/core.db /sysupgrade/stable.manifest /t/profiles.json /p/index.json \
        /api/latest/board.json /api/latest/board.json.sig /os/repodata/repomd.xml";
    for path in paths.split_whitespace() {
        for text in ["one", "two"] {
            publish(&mesh, path, text);
            assert_eq!([2, 3, 1].map(|number| get(&mesh, number, path)), [text; 3], "{path}");
        }
    }
}

#[test]
fn files_match_a_new_index_also_on_a_router_that_never_saw_the_old() {
    require_lab!();
    let mesh = star("");
    let files = ["tar.zst", "tar.xz", "tar", "ubi", "trx", "bin"]
        .map(|ending| format!("/t/openwrt-x.{ending}"));
    for (text, routers) in [("one", &[2][..]), ("two", &[3, 2])] {
        let paths =
            || ["/t/sha256sums", "/t/unknown"].into_iter().chain(files.iter().map(|it| &**it));
        paths().for_each(|path| publish(&mesh, path, text));
        for &number in routers {
            paths().for_each(|path| assert_eq!(get(&mesh, number, path), text, "{path}"));
        }
    }
}

#[test]
fn an_index_leaves_other_repositories_alone() {
    require_lab!();
    let mesh = star("");
    let packages: Vec<_> = (0..20).map(|number| format!("/releases/p/{number}.ipk")).collect();
    packages.iter().for_each(|path| publish(&mesh, path, "package"));
    for text in ["one", "two"] {
        publish(&mesh, "/snapshots/t/sha256sums", text);
        for number in [2, 3] {
            assert_eq!(get(&mesh, number, "/snapshots/t/sha256sums"), text);
            packages.iter().for_each(|path| assert_eq!(get(&mesh, number, path), "package"));
        }
    }
    assert!(packages.iter().all(|path| mesh.origin.hits(path) == 1));
}

/// Has the origin serve a file that is a minute old on arrival.
fn publish_aged(origin: &cache_lab::Origin, path: &str, body: &[u8], etag: &str) -> String {
    let file = static_file(body, etag);
    origin.handle(path, move |request| file(request).header("Age", "61"));
    origin.url(path)
}

#[test]
fn an_unknown_file_is_checked_after_a_minute_and_outlasts_the_origin() {
    require_lab!();
    let mesh = star("");
    let tile = publish_aged(&mesh.origin, "/1/2/3.png", b"tile", "tile");
    assert!(mesh.daemon(2).get(&tile).answerer().ttl > Some(80_000));
    for len in [100_000, 600_000] {
        let (old, new) = (content("old", len), content("new", len));
        let url = publish_aged(&mesh.origin, "/list.xyz", &old, "old");
        assert!(mesh.daemon(2).get(&url).body == old);
        let traffic = mesh.traffic_during(|| assert!(mesh.daemon(2).get(&url).body == old));
        assert!(traffic.mesh() < 20_000, "the body crossed again: {traffic:?}");
        publish_aged(&mesh.origin, "/list.xyz", &new, "new");
        assert!(mesh.daemon(2).get(&url).body == new);
    }
    mesh.origin.stop();
    for number in [2, 3, 1] {
        let response = mesh.daemon(number).get(&mesh.origin.url("/list.xyz"));
        assert!(response.body == content("new", 600_000), "at {number}: {response:?}");
    }
}

#[test]
fn a_copy_that_awaits_validation_is_not_the_first_to_be_evicted() {
    require_lab!();
    let alone = alone("--memory 4M --scheme simple");
    let fill = |number: usize| {
        let item = alone.origin.publish(&format!("/{number}"), 100_000, 600);
        alone.daemon.fetch(&item);
        item.url
    };
    let first: Vec<_> = (0..40).map(fill).collect();
    assert!(!holds_fresh(&alone.daemon, &first[0]), "the store is not full");
    let url = publish_aged(&alone.origin, "/list.xyz", b"kept", "kept");
    alone.daemon.get(&url);
    (40..43).for_each(|number| drop(fill(number)));
    alone.origin.stop();
    assert_eq!(alone.daemon.get(&url).text(), "kept");
}

/// Builds a pacman repository with one package, and has the origin serve it.
fn publish_pacman(mesh: &Mesh, version: u32) -> (String, Vec<u8>) {
    let (node, name) = (mesh.node(1), format!("hello-{version}-1-any.pkg.tar.gz"));
    node.write(".PKGINFO", format!("pkgname = hello\npkgver = {version}-1\narch = any\n"));
    node.sh(&format!(
        r#"rm -rf hello-*; tar czf {name} .PKGINFO; mkdir hello-{version}-1
        printf '%%%s%%\n%s\n\n' FILENAME {name} NAME hello VERSION {version}-1 ARCH any \
            CSIZE $(wc -c < {name}) SHA256SUM $(sha256sum {name} | cut -d ' ' -f 1) > hello-{version}-1/desc
        tar czf core.db hello-{version}-1"#
    ));
    let read = |name: &str| fs::read(node.dir().join(name)).unwrap();
    for name in ["core.db", &name] {
        mesh.origin
            .handle(&format!("/core/{name}"), static_file(&read(name), &version.to_string()));
    }
    let package = read(&name);
    (name, package)
}

fn pacman_download(mesh: &Mesh, node: &Node, name: &str) -> Vec<u8> {
    let server = mesh.origin.url("/core");
    node.write("pacman.conf", format!("[options]\nSigLevel = Never\n[core]\nServer = {server}\n"));
    node.sh(&format!(
        "rm -rf db; mkdir -p db packages; http_proxy=http://{PROXY} pacman --config pacman.conf \
         --dbpath db --cachedir $PWD/packages --logfile log --noconfirm -Syw hello"
    ));
    fs::read(node.dir().join("packages").join(name)).unwrap()
}

#[test]
fn pacman_gets_the_new_database_and_its_package() {
    require_lab!("pacman");
    let mesh = star("");
    for version in [1, 2] {
        let (name, package) = publish_pacman(&mesh, version);
        for number in [2, 3] {
            assert!(pacman_download(&mesh, mesh.node(number), &name) == package);
        }
    }
}
