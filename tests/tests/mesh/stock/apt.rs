//! The real apt, new and with no lists, works offline from a pinned repository. Router 2 pins it.

use cache_lab::{Apt, AptLayout, AptRepository, Mesh, Reply, Topology, serve_file, wait_until};

use super::{HASTY, assert_fails, first_pin, json};

macro_rules! require_apt {
    () => {
        cache_lab::require_lab!("apt-get", "dpkg-deb", "gpg", "gpg-agent", "xz")
    };
}

fn start(args: &str) -> Mesh {
    Mesh::start(Topology::chain(3).build(), &format!("{HASTY} {args}"))
}

fn pin(mesh: &Mesh, layout: &AptLayout) -> AptRepository {
    let repository = layout.publish(mesh.node(1), &mesh.origin);
    mesh.node(2).cache_user(&format!("pin --from {} --match hello", repository.index)).success();
    repository
}

/// Stops the origin, and leaves only the pins.
fn go_offline(mesh: &Mesh) {
    mesh.origin.stop();
    mesh.node(1).cache_user("free --for 0").success();
}

#[test]
fn debian_serves_every_router_in_any_language_and_after_a_restart() {
    require_apt!();
    let lab = Topology::chain(3).build();
    let store = |router| if router == 2 { "--store store" } else { "" };
    let mut mesh = Mesh::start_with(lab, |router| Some(format!("{HASTY} {}", store(router))));
    let repository = pin(&mesh, &AptLayout::debian());
    assert!(mesh.origin.received("/debian/dists/lab/main/by-hash/*").is_empty(), "Contents came");
    go_offline(&mesh);
    mesh.daemon(2).kill();
    mesh.daemon_mut(2).restart();
    for router in [3, 2] {
        let mut apt = repository.client(mesh.node(router)).with(r#"Acquire::Languages "de,en";"#);
        apt.source += " contrib";
        assert!(apt.download() == repository.package);
    }
}

#[test]
fn an_index_whose_dictionary_has_no_room_is_read_from_its_gz_or_else_refused() {
    require_apt!();
    let lab = Topology::chain(2).build();
    let args = format!("{HASTY} --memory 4M --store store");
    let mesh = Mesh::start_with(lab, |router| Some([HASTY, &args][router - 1].into()));
    // It must not pack so well that it is refused for that.
    let edit_packages = r#"seq 8000 | awk '{ printf "\nPackage: p%s\nVersion: 1\nDescription: ", $0
        for (i = 0; i < 6; i++) printf "%f", rand(); printf "%0850d\n", 0 }' >> Packages"#;
    let layout = AptLayout { edit_packages, ..AptLayout::ubuntu() };
    let repository = pin(&mesh, &layout);
    let gzipped = "/ubuntu/dists/lab/main/binary-amd64/Packages.gz";
    assert_eq!(mesh.origin.hits(gzipped), 1);

    mesh.origin.serve(gzipped, Reply::new(404, ""));
    let other = format!("pin --from {} --match hell*", repository.index);
    assert_fails(mesh.node(2), &other, &["of memory", "raise --memory"]);
    go_offline(&mesh);
    assert!(repository.client(mesh.node(2)).download() == repository.package);
}

#[test]
fn ubuntu_serves_although_its_lists_must_be_revalidated() {
    require_apt!();
    let mesh = start("");
    let cache_control = "max-age=0, proxy-revalidate, s-maxage=0";
    let repository = pin(&mesh, &AptLayout { cache_control, ..AptLayout::ubuntu() });
    go_offline(&mesh);
    let commands = r#"Acquire::IndexTargets::deb::CNF {
        MetaKey "$(COMPONENT)/cnf/Commands-$(NATIVE_ARCHITECTURE)"; Description "c"; };"#;
    assert!(repository.client(mesh.node(3)).with(commands).download() == repository.package);
}

#[test]
fn a_detached_signature_an_installers_index_and_another_compression_serve() {
    require_apt!();
    let mesh = start("");
    let plain = AptLayout { lists: &[], ..AptLayout::debian() };
    let detached = AptLayout { root: "/detached", in_release: false, by_hash: false, ..plain };
    let installer = AptLayout { root: "/installer", component: "main/debian-installer", ..plain };
    // It promises names by hash that it does not have.
    let lying = AptLayout { root: "/lying", edit_release: "rm -r main/*/by-hash", ..plain };
    let repositories = [detached, installer, lying].map(|layout| {
        let repository = layout.publish(mesh.node(1), &mesh.origin);
        let index = repository.index.replace(".xz", ".gz");
        mesh.node(2).cache_user(&format!("pin --from {index}")).success();
        repository
    });
    go_offline(&mesh);
    for repository in repositories {
        assert!(repository.client(mesh.node(3)).download() == repository.package);
    }
    let found =
        json(mesh.node(3), &format!("where {}", mesh.origin.url("/detached/dists/lab/InRelease")));
    assert!(found["within_reach"] == false && found["routers"] == serde_json::json!([]), "{found}");
}

#[test]
fn a_flat_repository_with_no_release_serves_from_any_root() {
    require_apt!();
    let mesh = start("");
    let package = cache_lab::content("flat", 999);
    let hash = super::sha256(mesh.node(1), &package);
    let sources =
        [("/a", "debs/", "debs/h.deb"), ("/b", "x/", "pool/h.deb"), ("/c/d", "./", "d/h.deb")];
    for (root, folder, path) in sources {
        let text = format!(
            "Package: hello\nVersion: 1\nArchitecture: all\nFilename: {path}\nSize: 999\nSHA256: {hash}\n"
        );
        let index = format!("{root}/{}Packages", folder.trim_start_matches("./"));
        serve_file(&mesh.origin, &index, text.as_bytes(), "public");
        serve_file(&mesh.origin, &format!("{root}/{path}"), &package, "public");
        mesh.node(2).cache_user(&format!("pin --from {}", mesh.origin.url(&index))).success();
    }
    go_offline(&mesh);
    for (root, folder, _) in sources {
        let source = format!("[trusted=yes] {} {folder}", mesh.origin.url(root));
        assert!(Apt::new(mesh.node(2), &source).download() == *package, "{root}");
    }
}

#[test]
fn what_apt_would_refuse_is_not_held() {
    require_apt!();
    let mesh = start("");
    let plain = AptLayout { lists: &["main/i18n/Translation-en"], ..AptLayout::debian() };
    let release = |root, edit_release| AptLayout { root, edit_release, ..plain };
    let packages = |root, edit_packages| AptLayout { root, edit_packages, ..plain };
    let hash = "another hash or size for the index";
    for (layout, words) in [
        (
            release("/a", "sed -i '/^Valid/c Valid-Until: Sat, 01 Jan 2022 00:00:00 UTC' Release"),
            "has expired",
        ),
        (
            release("/b", "sed -i '/^Date/c Date: Fri, 01 Jan 2100 00:00:00 UTC' Release"),
            "not valid yet",
        ),
        (release("/c", r"sed -Ei '/Packages.xz/s/^ .{8}/ 00000000/' Release"), hash),
        (release("/d", r"sed -Ei '/Packages$/s/^ .{8}/ 00000000/' Release"), hash),
        (release("/e", "sed -i /Packages/d Release"), "does not list main/binary-amd64/Packages"),
        (release("/f", "for it in main/i18n/by-hash/*/*; do echo >> $it; done"), "does not match"),
        (packages("/g", r"printf 'SHA512: %0128d\n' 0 >> Packages"), "does not match"),
        (packages("/h", r"sed -Ei 's/SHA256: (.*)/SHA512: \1\1/' Packages"), "does not match"),
    ] {
        let repository = layout.publish(mesh.node(1), &mesh.origin);
        assert_fails(mesh.node(2), &format!("pin --from {}", repository.index), &[words]);
    }
    let repository = plain.publish(mesh.node(1), &mesh.origin);
    mesh.origin.serve("/debian/dists/lab/InRelease", Reply::new(503, ""));
    assert_fails(
        mesh.node(2),
        &format!("pin --from {}", repository.index),
        &["InRelease", "keeps trying"],
    );
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn the_pins_of_one_repository_move_to_its_next_release_together() {
    require_apt!();
    let mesh = start("");
    pin(&mesh, &AptLayout::debian());
    let repository =
        AptLayout { version: 2, ..AptLayout::debian() }.publish(mesh.node(1), &mesh.origin);
    mesh.node(2)
        .cache_user(&format!("pin --from {}", repository.index.replace(".xz", ".gz")))
        .success();
    wait_until("the first pin to follow", || {
        let pin = first_pin(mesh.node(2));
        pin["state"] == "held" && pin["files"].to_string().contains("hello_2")
    });
    go_offline(&mesh);
    assert!(repository.client(mesh.node(2)).download() == repository.package);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_large_translation_is_left_out_with_a_note_unless_it_is_named() {
    require_apt!();
    let mesh = start("--memory 8M");
    let edit_release = r#"head -c 900000 /dev/zero > main/i18n/Translation-fr
        echo " $(sum main/i18n/Translation-fr) 900000 main/i18n/Translation-fr" >> Release"#;
    let repository =
        AptLayout { edit_release, ..AptLayout::ubuntu() }.publish(mesh.node(1), &mesh.origin);
    let pin = format!("pin --from {} --match hello", repository.index);
    let finished = mesh.node(2).cache_user(&pin);
    assert!(
        finished.status.success() && finished.stderr.contains("main/i18n/Translation-fr"),
        "{finished:?}"
    );
    let french = format!("where {}/dists/lab/main/i18n/Translation-fr", repository.url);
    assert_eq!(json(mesh.node(2), &french)["pinned"], false);
    mesh.node(2).cache_user(&format!("{pin} --match main/i18n/*-fr")).success();
    assert_eq!(json(mesh.node(2), &french)["pinned"], true);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_spread_repository_serves_with_its_404s() {
    require_apt!();
    let mesh = super::signed_mesh(Topology::chain(3).build(), "", |_| true);
    let layout = AptLayout { in_release: false, package_len: 600_000, ..AptLayout::ubuntu() };
    let repository =
        AptLayout { cache_control: "public", ..layout }.publish(mesh.node(1), &mesh.origin);
    mesh.node(1).cache_user(&format!("pin --spread --from {}", repository.index)).success();
    assert_eq!(first_pin(mesh.node(1))["copies"], 2);
    go_offline(&mesh);
    assert!(repository.client(mesh.node(3)).download() == repository.package);
}
