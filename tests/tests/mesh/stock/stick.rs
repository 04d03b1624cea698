//! With no uplink at all, a copy of a repository serves the mesh under the repository's own URLs.

use cache_lab::{Mesh, Node, PROXY, Topology, require_lab};

/// Makes a Debian repository in `folder`, and returns its one package. Nobody has signed it.
pub(super) fn build_repository(node: &Node, folder: &str) -> Vec<u8> {
    let control = "Package: hello\nVersion: 1+b1\nArchitecture: all\nMaintainer: Lab <lab@example.org>\nDescription: x\n";
    node.write("hello/DEBIAN/control", control);
    node.write("hello/data", cache_lab::content("hello", 400_000));
    node.sh(&format!(
        r#"deb=pool/hello_1+b1_all.deb lists=main/binary-all
        mkdir -p {folder}/pool {folder}/dists/lab/$lists; chmod 755 hello/DEBIAN
        dpkg-deb -Znone --build hello {folder}/$deb; control=$PWD/hello/DEBIAN/control; cd {folder}
        entry() {{ echo " $(sha256sum $1 | cut -c -64) $(wc -c < $1) $1"; }}
        {{ cat $control; echo "Filename: $deb"; echo "Size: $(wc -c < $deb)"
          echo "SHA256: $(sha256sum $deb | cut -c -64)"; }} > dists/lab/$lists/Packages
        cd dists/lab; xz -k $lists/Packages
        {{ echo "Date: $(date -Ru)"; echo Architectures: all; echo Components: main; echo SHA256:
          entry $lists/Packages; entry $lists/Packages.xz; }} > Release
        {{ printf -- '-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n'; cat Release
          printf -- '-----BEGIN PGP SIGNATURE-----\n\n%s\n-----END PGP SIGNATURE-----\n' {SIGNATURE}; }} > InRelease"#
    ));
    std::fs::read(node.dir().join(folder).join("pool/hello_1+b1_all.deb")).unwrap()
}

/// A well-formed OpenPGP signature by a key that does not exist.
const SIGNATURE: &str = "iB0EAQEIAAYFAgAAAAEACgkQAAAAAAAAAAEAAAABAQ==";

/// Updates from nothing through the router's proxy, and downloads the package.
pub(super) fn apt_download(node: &Node, source: &str) -> Vec<u8> {
    node.write("sources.list", format!("deb [trusted=yes arch=all] {source} lab main\n"));
    let dir = node.dir().display();
    let settings = format!(
        r#"Dir "{dir}/apt"; Dir::State::status "/dev/null"; Dir::Etc::SourceList "{dir}/sources.list";
        Acquire::http::Proxy "http://{PROXY}"; Acquire::Retries "0"; APT::Sandbox::User "root";"#
    );
    node.write("apt.conf", settings);
    node.sh("rm -rf apt ./*.deb; mkdir -p apt/var/lib/apt/lists/partial apt/var/cache/apt
        export APT_CONFIG=apt.conf; apt-get update; apt-get download hello");
    std::fs::read(node.dir().join("hello_1+b1_all.deb")).unwrap()
}

#[test]
fn apt_installs_from_a_stick_two_hops_away_by_http_and_https_urls() {
    require_lab!("apt-get", "dpkg-deb", "xz");
    let lab = Topology::chain(3).build();
    let package = build_repository(lab.node(1), "usb/debian");
    let args = ["--serve https://deb.example/debian=usb/debian", "", "--apt-cacher-ng"];
    let mesh = Mesh::start_each(lab, |node| Some(node.daemon(args[node.number() - 1])));
    mesh.wait_for_servers(&[1]);
    for source in ["http://deb.example/debian", "http://HTTPS///deb.example/debian"] {
        assert!(apt_download(mesh.node(3), source) == package, "{source}");
    }
    assert!(
        mesh.daemon(2).get("https://deb.example/debian/pool/hello_1+b1_all.deb").body == package
    );
}

#[test]
fn the_rest_of_a_sticks_host_still_comes_through_the_gateway() {
    require_lab!();
    let lab = Topology::chain(3).build();
    lab.node(2).write("usb/a", "from the stick");
    let args = [Mesh::GATEWAY, "--serve 10.255.0.1/debian=usb", ""];
    let mesh = Mesh::start_each(lab, |node| Some(node.daemon(args[node.number() - 1])));
    mesh.daemon(3).wait_for_status("both servers", |status| status.list("servers").len() == 2);
    assert_eq!(mesh.daemon(3).get(&mesh.origin.url("/debian/a")).text(), "from the stick");
    for (router, len) in [(3, 100), (3, 600_000), (2, 101)] {
        mesh.fetch(router, &mesh.publish(&format!("/debian-security/{len}"), len, 600));
    }
}
