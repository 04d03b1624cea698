//! Real clients: curl, wget, apt and `cache-user get`.

use std::fs;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cache_lab::{Mesh, Node, PROXY, Reply, Topology, content, require_lab, wait_until};

use super::{star, tagged};

#[test]
fn curl_and_wget_resume_from_two_routers_the_second_with_the_origin_down() {
    require_lab!("curl", "wget");
    let mesh = star("");
    let item = mesh.publish("/firmware", 2_000_000, 600);
    for number in [2, 3] {
        let (node, url) = (mesh.node(number), &item.url);
        let files = ["curled", "firmware"].map(|name| node.write(name, &item.body[..700_001]));
        node.sh(&format!("curl -sSf -x {PROXY} -C - -o curled {url}"));
        node.sh(&format!("http_proxy={PROXY} wget -q --tries=1 --continue {url}"));
        assert!(files.iter().all(|file| fs::read(file).unwrap() == *item.body));
        mesh.origin.stop();
    }
}

/// Builds a repository whose one package holds `text`, and has the origin serve it. Every release
/// uses the same file names.
pub(super) fn publish_repository(mesh: &Mesh, text: &str, cache_control: &str) -> Vec<u8> {
    let node = mesh.node(1);
    let control = "Package: hello\nVersion: 1\nArchitecture: all\nMaintainer: Lab <lab@example.org>\nDescription: x\n";
    node.write("hello/DEBIAN/control", control);
    node.write("hello/text", text);
    node.sh(
        r#"chmod 755 hello/DEBIAN && dpkg-deb --build hello hello_1_all.deb
        sum() { sha256sum $1 | cut -d ' ' -f 1; }
        { cat hello/DEBIAN/control; echo "Filename: hello_1_all.deb"
          echo "Size: $(wc -c < hello_1_all.deb)"; echo "SHA256: $(sum hello_1_all.deb)"; } > Packages
        printf 'Date: %s\nSHA256:\n %s %s Packages\n' "$(date -Ru)" $(sum Packages) $(wc -c < Packages) > Release"#,
    );
    let read = |name| fs::read(node.dir().join(name)).unwrap();
    for name in ["Release", "Packages", "hello_1_all.deb"] {
        mesh.origin.handle(&format!("/repo/{name}"), tagged(&read(name), text, cache_control));
    }
    read("hello_1_all.deb")
}

/// Updates from nothing, and downloads the package.
fn apt_download(mesh: &Mesh, node: &Node) -> Vec<u8> {
    let proxy = format!(r#"Acquire::http::Proxy "http://{PROXY}";"#);
    apt_download_from(node, &mesh.origin.url("/repo"), &proxy)
}

pub(super) fn apt_download_from(node: &Node, source: &str, settings: &str) -> Vec<u8> {
    node.write("sources.list", format!("deb [trusted=yes] {source} ./\n"));
    let dir = node.dir().display();
    let settings = format!(
        r#"Dir "{dir}/apt"; Dir::State::status "/dev/null"; Dir::Etc::SourceList "{dir}/sources.list";
        {settings} Acquire::Retries "0"; APT::Sandbox::User "root";"#
    );
    node.write("apt.conf", settings);
    node.sh("rm -rf apt ./*.deb; mkdir -p apt/var/lib/apt/lists/partial apt/var/cache/apt
        export APT_CONFIG=apt.conf; apt-get --error-on=any update; apt-get download hello");
    fs::read(node.dir().join("hello_1_all.deb")).unwrap()
}

#[test]
fn apt_works_from_two_routers_the_second_with_the_origin_down() {
    require_lab!("apt-get", "dpkg-deb");
    let mesh = star("");
    let package = publish_repository(&mesh, "one", "public");
    assert!(apt_download(&mesh, mesh.node(2)) == package);
    mesh.origin.stop();
    assert!(apt_download(&mesh, mesh.node(3)) == package);
}

#[test]
fn a_republished_repository_never_mixes_old_and_new() {
    require_lab!("apt-get", "dpkg-deb");
    let mesh = star("");
    for (text, routers) in [("one", [2, 3]), ("two", [3, 2])] {
        let package = publish_repository(&mesh, text, "max-age=86400");
        for number in routers {
            assert!(apt_download(&mesh, mesh.node(number)) == package);
        }
    }
}

#[test]
fn get_saves_a_file_and_tells_its_story() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), "--scheme simple");
    let (node, item) = (mesh.node(3), mesh.publish("/a", 200_000, 600));
    mesh.origin.serve("/old", Reply::new(302, "").header("Location", "a"));
    let got = node.cache_user(&format!("get -v {} -o a", mesh.origin.url("/old")));
    assert!(got.stderr.contains("10.0.1.1") && got.stderr.contains("2 hops"), "{got:?}");
    got.success();
    assert!(fs::read(node.dir().join("a")).unwrap() == *item.body);

    // The cut waits until the body is under way, because an earlier one would be a 502.
    let cut = Arc::new(AtomicBool::new(false));
    let cue = cut.clone();
    mesh.origin.script("/cut", move |_, stream| {
        stream.write_all(Reply::fresh(content("cut", 400_000), 600).head().as_bytes())?;
        stream.write_all(&content("cut", 100_000))?;
        wait_until("the cue to cut", || cue.load(Ordering::SeqCst));
        Ok(())
    });
    let fails_with = |path: &str, cause: &str| {
        let failed = node.cache_user(&format!("get {} -o a", mesh.origin.url(path)));
        assert!(!failed.status.success() && failed.stderr.lines().count() == 1, "{failed:?}");
        assert!(failed.stderr.contains(cause), "{failed:?}");
    };
    let daemon = mesh.daemon(node.number());
    let before = daemon.status().counter("reply_bytes");
    std::thread::scope(|scope| {
        scope.spawn(|| fails_with("/cut", "the transfer broke off"));
        daemon.wait_for_status("the body", |it| it.counter("reply_bytes") >= before + 50_000);
        cut.store(true, Ordering::SeqCst);
    });
    fails_with("/missing", "404");
    assert!(fs::read(node.dir().join("a")).unwrap() == *item.body, "a failure spoilt the file");
}
