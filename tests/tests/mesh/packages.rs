//! What users install, run away from the checkout. `cargo xtask dist --test` builds each and names
//! it in `CACHE_PACKAGE`.

use std::process::Command;

use cache_lab::{Daemon, Family, Mesh, Node, Program, Topology, require_lab};

pub fn package() -> String {
    std::env::var("CACHE_PACKAGE").expect("run this through `cargo xtask dist --test`")
}

/// The testbed, with the daemon that `unpack` gives as the relay N3.
fn with_relay(family: Family, settings: &str, unpack: impl Fn(&Node) -> (Program, String)) -> Mesh {
    let lab = Topology::testbed().family(family).symmetric_indexes().build();
    let server = format!("--server {} {settings}", lab.node(1).addr());
    Mesh::start_each(lab, |node| {
        Some(match node.number() {
            1 => node.daemon(&format!("{} {settings}", Mesh::GATEWAY)),
            3 => {
                let (program, args) = unpack(node);
                Daemon::start(
                    node,
                    &program,
                    &format!("{} {server} {args}", node.interface_flags()),
                )
            }
            _ => node.daemon(&server),
        })
    })
}

fn assert_kernel_hit(mesh: &Mesh) {
    let item = mesh.publish("/tile.png", 3000, 600);
    mesh.fetch(3, &item);
    mesh.fetch(5, &item);
    assert_eq!(mesh.daemon(3).status().kernel("item"), 1);
}

#[test]
#[ignore = "`cargo xtask test` builds its package"]
fn the_deb_serves_a_kernel_hit_with_only_the_units_capabilities() {
    require_lab!("dpkg-deb", "groff", "setpriv", "systemd-analyze");
    let unit = include_str!("../../../packaging/debian/cache-user.service");
    let granted = unit.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    // Not the node's own folder, which only root may enter.
    let root = tempfile::tempdir().unwrap();
    let dir = root.path().display();
    let mesh = with_relay(Family::V4, "", |node| {
        node.sh(&format!("dpkg-deb -x {} {dir}", package()));
        let nobody = format!(
            "setpriv --reuid 65534 --regid 65534 --clear-groups --inh-caps {granted} --ambient-caps {granted}"
        );
        let program = Program::at(root.path().join("usr/bin/cache-user")).behind(&nobody);
        (program, format!("--datapath tc --config {dir}/etc/cache-user.toml"))
    });
    assert_kernel_hit(&mesh);

    let node = mesh.node(3);
    let page = node
        .sh(&format!("zcat {dir}/usr/share/man/man8/cache-user.8.gz | groff -man -Tascii -P-cbou"));
    assert!(
        ["--interface", "coop.radius", "keygen"].iter().all(|word| page.contains(word)),
        "{page}"
    );
    let complete =
        format!(". {dir}/usr/share/bash-completion/completions/cache-user; complete -p cache-user");
    node.run(Command::new("bash").args(["-c", &complete])).success();
    // On systemd's scale of 0 to 100, a service with no hardening is exposed to 96.
    node.sh(&format!("systemd-analyze security --offline=true --threshold=30 {dir}/lib/systemd/system/cache-user.service"));
}

#[test]
#[ignore = "`cargo xtask test` installs it"]
fn an_installed_daemon_serves_a_kernel_hit() {
    require_lab!();
    assert_kernel_hit(&with_relay(Family::V4, "", |_| (Program::at(package()), String::new())));
}

#[test]
#[ignore = "`cargo xtask test` builds its package"]
fn the_openwrt_package_shares_items_with_routers_of_another_architecture() {
    require_lab!();
    let emulator = std::env::var("CACHE_EMULATOR").unwrap();
    for family in [Family::V4, Family::V6] {
        let mesh = with_relay(family, "--scheme hop-by-hop", |node| {
            node.sh(&format!(
                "tar xf {} && tar xf data.tar.gz && sh -n etc/init.d/cache-user",
                package()
            ));
            // Self-built firmware can install no kernel module, and tcx needs none.
            assert!(!node.sh("tar xOf control.tar.gz ./control").contains("Depends"));
            node.sh("for it in $(tar xOf control.tar.gz ./conffiles); do test -f .$it; done");
            let program = Program::at(node.dir().join("usr/bin/cache-user")).behind(&emulator);
            (program, "--datapath socket --config etc/cache-user.toml".to_owned())
        });
        let relay = mesh.node(3).addr().to_string();
        let heard = |status: &cache_lab::Status| {
            status.list("neighbours").iter().any(|it| it["address"] == *relay)
        };
        mesh.daemon(5).wait_for_status("the foreign neighbour", heard);
        for len in [0, 7000, 300_000] {
            let item = mesh.publish(&format!("/{len}"), len, 600);
            assert_eq!(mesh.fetch(3, &item).hops, Some(2));
            assert_eq!(mesh.fetch(5, &item).hops, Some(1));
        }
    }
}

#[test]
#[ignore = "`cargo xtask dist --small --test` builds it"]
fn the_small_build_relays_signed_files_and_names_the_full_package_for_the_rest() {
    require_lab!();
    let small = Program::at(package()).behind(&std::env::var("CACHE_EMULATOR").unwrap());
    let lab = Topology::chain(3).symmetric_indexes().build();
    let key = lab.node(1).cache_user("keygen key").success();
    let args = format!("--scheme hop-by-hop --trust {key} --server {}", lab.node(1).addr());
    let mesh = Mesh::start_each(lab, |node| {
        Some(match node.number() {
            1 => node.daemon(&format!("{} --scheme hop-by-hop --sign key", Mesh::GATEWAY)),
            2 => {
                let args = format!("{} {args} --datapath socket", node.interface_flags());
                Daemon::start(node, &small, &args)
            }
            _ => node.daemon(&args),
        })
    });
    let items = [7000, 100_000, 1_000_000].map(|len| mesh.publish(&format!("/{len}"), len, 600));
    items.iter().for_each(|item| drop(mesh.fetch(2, item)));
    mesh.daemon(1).kill();
    items.iter().for_each(|item| assert!(mesh.fetch(3, item).is(mesh.node(2))));

    // A gateway that does not sign.
    let _unsigned = mesh.node(1).daemon(Mesh::GATEWAY);
    let item = mesh.publish("/unsigned", 7000, 600);
    mesh.daemon(2).request(&item.url).send().unwrap();
    assert!(mesh.daemon(2).status().counter("forged") > 0);

    mesh.daemon(2).kill();
    let names_it = |said: &str| assert!(said.contains("the full package, cache-user"), "{said}");
    for args in ["bench client --help", "--ca-file roots.pem"] {
        names_it(&mesh.node(2).run(&mut small.command(args)).stderr);
    }
    let alone = Daemon::start(mesh.node(2), &small, "--datapath socket --allow-origin 0.0.0.0/0");
    let within_reach = cache_lab::Origin::start(mesh.node(2));
    names_it(&alone.get(&format!("https://{}/", within_reach.addr())).text());
}
