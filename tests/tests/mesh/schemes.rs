//! Each scheme on the eBPF datapath, with small and large items over IPv4 and IPv6: the right
//! bytes, and the counter that its own mechanism raises.

use cache_core::Counter;
use cache_core::schemes::SchemeName;
use cache_lab::{Family, Item, Mesh, Routing, Topology, require_lab};

use crate::placement::{LARGE, SMALL};

/// The papers' timers are for radios, not for a busy test machine.
const PATIENT: &str = "--set coop.timer=250ms --set dpip.timer=500ms --set search.timer=2s \
    --set retry.first=1s --set retry.floor=1s";

/// Runs `story` for each family and size, on 1 - 2 - 3 - 4 with both 5 and 6 on 4. It gets the
/// number of its run in that mesh, since counters add up.
fn on_a_fork(scheme: &str, story: impl Fn(&Mesh, &Item, u64)) {
    for family in [Family::V4, Family::V6] {
        let fork = Topology::graph(6, &[(1, 2), (2, 3), (3, 4), (4, 5), (4, 6)]).family(family);
        let mesh = Mesh::start(fork.build(), &format!("--datapath tc {PATIENT} --scheme {scheme}"));
        for (run, len) in (1..).zip([SMALL, LARGE]) {
            story(&mesh, &mesh.publish(&format!("/{len}"), len, 3_600), run);
        }
    }
}

#[track_caller]
fn reaches(mesh: &Mesh, router: usize, counter: Counter, count: u64) {
    let what = format!("{counter} to reach {count}");
    mesh.daemon(router).wait_for_status(&what, |status| status.counter(counter.label()) >= count);
}

fn held(mesh: &Mesh, router: usize) -> u64 {
    mesh.daemon(router).status().items()
}

#[test]
fn none_keeps_nothing() {
    require_lab!();
    on_a_fork("none", |mesh, item, run| {
        (0..2).for_each(|_| assert!(mesh.fetch(5, item).is(mesh.node(1))));
        reaches(mesh, 5, Counter::NotAdmitted, 2 * run);
        assert_eq!(held(mesh, 5), 0);
    });
}

#[test]
fn simple_keeps_for_itself_alone() {
    require_lab!();
    on_a_fork("simple", |mesh, item, run| {
        mesh.fetch(4, item);
        assert!(mesh.fetch(5, item).is(mesh.node(1)));
        mesh.fetch(5, item).assert(mesh.node(5), "local");
        reaches(mesh, 5, Counter::Stored, run);
    });
}

#[test]
fn hop_by_hop_intercepts() {
    require_lab!();
    on_a_fork("hop-by-hop", |mesh, item, run| {
        mesh.fetch(3, item);
        mesh.fetch(5, item).assert(mesh.node(3), "kernel");
        reaches(mesh, 3, Counter::Intercepted, run);
        assert_eq!(held(mesh, 4), 0);
    });
}

#[test]
fn cache_data_keeps_a_copy_where_requests_meet() {
    require_lab!();
    on_a_fork("cache-data", |mesh, item, run| {
        mesh.fetch(5, item);
        assert_eq!(held(mesh, 4), run - 1);
        mesh.fetch(6, item);
        reaches(mesh, 4, Counter::ListCopies, run);
        // Both requests reached these from one neighbour.
        assert_eq!([held(mesh, 2), held(mesh, 3)], [0, 0]);
    });
}

#[test]
fn cache_path_redirects_to_a_holder_nearer_than_the_server() {
    require_lab!();
    on_a_fork("cache-path", |mesh, item, run| {
        mesh.fetch(5, item);
        reaches(mesh, 4, Counter::PathsKept, run);
        mesh.fetch(6, item).assert(mesh.node(5), "kernel");
        assert!(mesh.daemon(4).status().kernel("redirect") >= run);
        assert_eq!(mesh.daemon(2).status().counter("paths_kept"), 0);
    });
}

#[test]
fn hybrid_keeps_the_data_of_a_tiny_item_and_the_path_of_a_lasting_one() {
    require_lab!();
    on_a_fork("hybrid --set hybrid.hops=1", |mesh, item, run| {
        mesh.fetch(5, item);
        reaches(mesh, 4, Counter::PathsKept, run);
        mesh.fetch(6, item).assert(mesh.node(5), "kernel");

        for (name, len, ttl) in [("brief", item.body.len(), 60), ("tiny", 100, 3_600)] {
            let other = mesh.publish(&format!("/{name}/{run}"), len, ttl);
            mesh.fetch(5, &other);
            assert_eq!(held(mesh, 4), run - 1);
            assert!(mesh.fetch(6, &other).is(mesh.node(1)));
        }
        reaches(mesh, 4, Counter::ListCopies, run);
    });
}

#[test]
fn coop_remembers_who_asked_and_labels_a_second_copy() {
    require_lab!();
    on_a_fork("coop", |mesh, item, run| {
        assert!(mesh.fetch(5, item).is(mesh.node(1)));
        reaches(mesh, 4, Counter::Rebroadcasts, run);
        mesh.fetch(6, item).assert(mesh.node(5), "kernel");
        reaches(mesh, 6, Counter::RecentRequestHits, run);
        reaches(mesh, 6, Counter::SecondaryCopies, run);
    });
}

#[test]
fn ixp_pushes_its_index_and_a_relay_redirects_by_it() {
    require_lab!();
    on_a_fork("ixp", |mesh, item, run| {
        let heard = mesh.daemon(4).status().counter("index_updates");
        mesh.fetch(5, item);
        reaches(mesh, 5, Counter::IndexPushes, run);
        reaches(mesh, 4, Counter::IndexUpdates, heard + 1);
        mesh.fetch(6, item).assert(mesh.node(5), "kernel");
        reaches(mesh, 4, Counter::Redirected, run);
        reaches(mesh, 4, Counter::IndexUpdates, heard + 2);
    });
}

#[test]
fn dpip_learns_of_a_holder_from_the_rim_of_its_zone() {
    require_lab!();
    on_a_fork("dpip", |mesh, item, run| {
        mesh.fetch(5, item);
        mesh.fetch(6, item).assert(mesh.node(5), "kernel");
        reaches(mesh, 4, Counter::LocationReplies, run);
        assert_eq!(mesh.daemon(5).status().counter("index_pushes"), 0);
    });
}

#[test]
fn clir_keeps_a_copy_in_the_middle_of_a_long_route() {
    require_lab!();
    on_a_fork("clir", |mesh, item, run| {
        mesh.fetch(5, item);
        reaches(mesh, 3, Counter::ListCopies, run);
        assert_eq!([held(mesh, 2), held(mesh, 4)], [0, 0]);
        assert!(!mesh.fetch(6, item).is(mesh.node(1)));
    });
}

#[test]
fn clir_takes_back_a_redirection_that_fails() {
    require_lab!();
    on_a_fork("clir --set clir.middle=9", |mesh, item, run| {
        mesh.fetch(5, item);
        mesh.node(5).cache_user(&format!("purge {}", item.url)).success();
        assert!(mesh.fetch(6, item).is(mesh.node(1)));
        reaches(mesh, 4, Counter::RedirectionErrors, run);
    });
}

#[test]
fn mobeye_floods_for_every_miss() {
    require_lab!();
    on_a_fork("mobeye", |mesh, item, run| {
        assert!(mesh.fetch(5, item).is(mesh.node(1)));
        reaches(mesh, 1, Counter::SearchAnswers, run);
        mesh.fetch(6, item);
        reaches(mesh, 5, Counter::SearchAnswers, run);
        reaches(mesh, 6, Counter::SearchHits, run);
    });
}

#[test]
fn simple_search_keeps_only_what_came_from_afar() {
    require_lab!();
    on_a_fork("simple-search --set simple-search.admit=4", |mesh, item, run| {
        mesh.fetch(4, item);
        mesh.fetch(5, item);
        reaches(mesh, 4, Counter::NotAdmitted, run);
        assert_eq!([held(mesh, 4), held(mesh, 5)], [0, run]);
    });
}

/// Only N4 has a copy, and everyone who could have overheard that has since been restarted.
fn finds_a_neighbours_copy(scheme: &str) {
    for family in [Family::V4, Family::V6] {
        let args = format!("--set cache-list.copies=0 --scheme {scheme}");
        let mut mesh = Mesh::start(Topology::testbed().family(family).build(), &args);
        let items = [SMALL, LARGE].map(|len| mesh.publish(&format!("/{len}"), len, 600));
        items.iter().for_each(|item| drop(mesh.fetch(4, item)));
        mesh.lab.link(1, 2).down();
        [2, 3, 5].into_iter().for_each(|router| mesh.daemon_mut(router).restart());
        for item in &items {
            assert!(mesh.fetch(5, item).is(mesh.node(4)), "{scheme}");
        }
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn with_the_server_cut_off_every_scheme_that_searches_finds_a_neighbours_copy() {
    require_lab!();
    let simple_search = "simple-search --set simple-search.admit=1";
    std::thread::scope(|scope| {
        for scheme in ["auto", "coop", "dpip --set ixp.radius=2", "clir", "mobeye", simple_search] {
            scope.spawn(|| finds_a_neighbours_copy(scheme));
        }
    });
}

#[test]
fn clir_brings_an_item_back_where_the_kernel_has_no_route() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        let lab = Topology::chain(5).family(family).routing(Routing::None).build();
        // Past N2, IPv6 has its link-local addresses alone, and IPv4 its routes to neighbours.
        let last = if family == Family::V4 { 5 } else { 2 };
        for (from, to) in (1..last).flat_map(|n| [(n, n + 1), (n + 1, n)]) {
            lab.node(from).route([(lab.node(to), lab.node(to), format!("to-n{to}"))]);
        }
        let mesh = Mesh::start(lab, &format!("{PATIENT} --scheme clir"));
        for (run, len) in (1..).zip([SMALL, LARGE]) {
            let item = mesh.publish(&format!("/{len}"), len, 600);
            mesh.fetch(2, &item);
            let answerer = mesh.fetch(5, &item);
            assert!(answerer.is(mesh.node(2)) && answerer.hops == Some(3), "{answerer:?}");
            reaches(&mesh, 3, Counter::ReverseOffers, run);
        }
        assert!(!mesh.lab.has_route(5, 2) && !mesh.lab.has_route(2, 5));
    }
}

#[test]
fn routers_with_different_schemes_serve_each_other() {
    require_lab!();
    // Every scheme, along a chain.
    let schemes = SchemeName::LABELS;
    let lab = Topology::chain(schemes.len()).build();
    let mesh = Mesh::start_with(lab, |n| Some(format!("--scheme {}", schemes[n - 1])));
    for len in [SMALL, LARGE] {
        let path = format!("/{len}");
        let item = mesh.publish(&path, len, 600);
        let answerers: Vec<_> = (2..=schemes.len()).map(|n| mesh.fetch(n, &item)).collect();
        let from_relays = answerers.iter().filter(|it| !it.is(mesh.node(1))).count();
        assert!(from_relays >= schemes.len() / 2, "{answerers:?}");
        assert_eq!(mesh.origin.hits(&path), 1);
    }
}
