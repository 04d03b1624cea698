//! The lab does what the other tests count on.

use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use cache_lab::{Family, Lab, Origin, Request, Routing, Topology, require_lab, wait_until};

/// How long it takes the last router to get `len` bytes from the first, with no cache.
fn plain_fetch(lab: &Lab, len: usize) -> Duration {
    let origin = Origin::start(lab.node(1));
    let item = origin.publish("/plain", len, 60);
    let start = Instant::now();
    let response = Request::new(lab.nodes().last().unwrap(), origin.addr(), "/plain").send();
    assert!(response.unwrap().body == *item.body);
    assert_eq!(origin.hits("/plain"), 1);
    start.elapsed()
}

#[test]
fn routes_come_back_with_their_link() {
    require_lab!();
    for family in [Family::V4, Family::V6] {
        let lab = Topology::testbed().family(family).build();
        lab.link(2, 3).down();
        assert!(!lab.has_route(3, 1));
        lab.link(2, 3).up();
        plain_fetch(&lab, 1000);
    }
}

#[test]
fn babeld_routes_ipv4_over_ipv6_in_its_own_table() {
    require_lab!("babeld");
    let lab = Topology::chain(3).family(Family::Both).routing(Routing::Babel).build();
    let route = lab.node(3).ip("route get 10.0.1.1");
    assert!(route.contains("via inet6 fe80::2") && route.contains("table 20"), "{route}");
    plain_fetch(&lab, 1000);
}

#[test]
fn a_lossy_link_loses_its_share() {
    require_lab!();
    let lab = Topology::chain(2).build();
    plain_fetch(&lab, 0);
    let [sender, receiver] =
        [1, 2].map(|n| lab.node(n).enter(|| UdpSocket::bind((lab.node(n).addr(), 9000))).unwrap());
    receiver.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    for (percent, expected) in [(50, 40..110), (100, 0..1), (0, 150..151)] {
        lab.link(1, 2).lose(percent);
        for _ in 0..150 {
            sender.send_to(b"x", receiver.local_addr().unwrap()).unwrap();
        }
        let arrived = std::iter::from_fn(|| receiver.recv(&mut [0]).ok()).count();
        assert!(expected.contains(&arrived), "{arrived} of 150 at {percent}% loss");
    }
}

#[test]
fn nothing_outlives_the_lab() {
    require_lab!();
    let lab = Topology::chain(1).build();
    let dir = lab.node(1).dir().to_owned();
    // A grandchild in a session of its own, which says what the machine calls it.
    let script = "setsid sh -c 'read pid _ </proc/self/stat; echo $pid; exec sleep 600' &";
    let parent = lab.node(1).spawn(Command::new("sh").args(["-c", script]));
    wait_until("the grandchild", || parent.log().ends_with('\n'));
    let orphan = format!("/proc/{}", parent.log().trim());
    drop(parent);
    assert!(Path::new(&orphan).exists());
    drop(lab);
    assert!(!Path::new(&orphan).exists() && !dir.exists());
}
