//! Routers whose first guess at their own address is wrong, and `--address`.

use cache_lab::require_lab;

use super::*;

/// A chain of unnumbered links, whose routes lead only to each router's LAN, 10.N.0.0/24. `script`
/// runs first, and knows the router's number as `$N`.
fn chain(script: &str) -> (Lab, Uplink) {
    let (lab, uplink) = routers(4, Devices::Veths);
    for a in 1..4 {
        wire(&lab, (a, "right"), (a + 1, "left"));
        lab.node(a).ip("address add fe80::1/64 dev right");
        lab.node(a + 1).ip("address add fe80::2/64 dev left");
    }
    for node in lab.nodes() {
        let own = node.number();
        node.sh(&format!(
            "N={own}\n{script}
             ip link add name lan up type bridge; ip address add 10.{own}.0.1/24 dev lan"
        ));
        for other in (1..=4).filter(|&other| other != own) {
            let way = if other < own { "fe80::1 dev left" } else { "fe80::2 dev right" };
            node.ip(&format!("route add 10.{other}.0.0/24 via inet6 {way} proto babel"));
        }
    }
    (lab, uplink)
}

fn lan(router: usize) -> Vec<String> {
    vec![format!("10.{router}.0.1")]
}

#[test]
fn a_gateway_is_never_known_by_its_uplinks_address() {
    require_lab!();
    let (lab, uplink) = chain("");
    // Its neighbour could even reach that address.
    lab.node(2).ip("route add default via inet6 fe80::1 dev left");
    let mesh = start(lab, uplink, |_| String::new());
    find_each_other_share_and_outlast_the_uplink(&mesh, lan, 4);
    assert!(!mesh.daemon(1).log().contains("10.255.0.2"), "{}", mesh.daemon(1).log());
}

#[test]
fn routers_give_up_an_anycast_address_and_one_that_is_not_announced() {
    require_lab!();
    let (lab, uplink) =
        chain("ip address add 10.53.53.53 dev lo; ip address add 192.168.$N.1 dev lo");
    let mesh = start(lab, uplink, |_| String::new());
    find_each_other_share_and_outlast_the_uplink(&mesh, lan, 4);
    wait_until("the log line", || mesh.daemon(3).log().contains("known by 10.3.0.1"));
}

#[test]
fn a_router_gives_up_an_address_that_only_its_neighbour_can_reach() {
    require_lab!();
    let (lab, uplink) = chain("");
    lab.node(3).ip("address add 172.31.0.1/30 dev right");
    lab.node(4).ip("address add 172.31.0.2/30 dev left");
    let mesh = start(lab, uplink, |_| String::new());
    find_each_other_share_and_outlast_the_uplink(&mesh, lan, 4);
}

#[test]
fn a_search_is_answered_by_a_neighbour_whose_link_local_address_this_router_has_too() {
    require_lab!();
    let (lab, uplink) = chain("");
    let mesh = start(lab, uplink, |_| String::new());
    mesh.wait_for_servers(&[1]);
    let item = mesh.publish("/item", SMALL, 600);
    mesh.fetch(3, &item);
    mesh.daemon(1).terminate().success();
    mesh.node(2).cache_user("free --for 0s").success();
    assert_eq!(mesh.fetch(2, &item).name, "10.3.0.1");
}

#[test]
fn address_overrides_the_choice_even_when_it_is_wrong() {
    require_lab!();
    let (lab, uplink) =
        chain("ip address add 10.$N.0.9 dev lo; ip address add 192.168.$N.1 dev lo");
    for (given, cause) in
        [("10.9.9.9", "one of 10.2.0.1"), ("fe80::1", "cannot route"), ("10.2.0.1/24", "prefix")]
    {
        let refusal = lab.node(2).cache_user(&format!("--address {given}"));
        assert!(!refusal.status.success() && refusal.stderr.contains(cause), "{refusal:?}");
    }
    let given = |router| if router == 4 { "192.168.4.1".to_owned() } else { lan(router).remove(0) };
    let mesh = start(lab, uplink, |router| format!("--address {}", given(router)));
    mesh.wait_for_servers(&[1]);
    assert_eq!(mesh.fetch(3, &mesh.publish("/item", SMALL, 600)).name, "10.1.0.1");
    mesh.daemon(4).wait_for_status("the fault", |status| {
        status.has_problem(&["no route to", "192.168.4.1", "--address"])
    });
    (1..=4).for_each(|router| wait_for_addresses(mesh.daemon(router), &[given(router)]));
}
