//! What the operator sees of the whole mesh, and of what it saves. Router 1 is the gateway.

use cache_lab::{
    ADMIN, Daemon, Mesh, Node, Program, Release, Request, StaticFile, Topology, require_lab, skip,
    wait_for, wait_until,
};
use serde_json::Value;

use crate::browser;

fn view(node: &Node) -> Value {
    serde_json::from_str(&node.cache_user("status --mesh --json").success()).unwrap()
}

#[track_caller]
fn router<'a>(view: &'a Value, node: &Node) -> &'a Value {
    let mut all = view["routers"].as_array().unwrap().iter();
    all.find(|it| it["address"] == node.addr().to_string()).unwrap_or_else(|| panic!("{view}"))
}

fn saved(daemon: &Daemon) -> i64 {
    daemon.status().0["uplink"]["saved_bytes"].as_i64().unwrap()
}

#[test]
fn any_router_shows_all_others_and_also_the_dead_and_the_old() {
    require_lab!("chromium");
    let old = match Release::all().nth(1).unwrap().daemon() {
        Ok(old) => old,
        Err(why) => return skip(&why),
    };
    let lab = Topology::grid(3, 2).build();
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let program = if node.number() == 5 { &old } else { Program::under_test() };
        let own = if node.number() == 2 { "--spread-size 12M" } else { "" };
        let args = format!("{} {} --memory 16M {own}", node.interface_flags(), role(node));
        Some(Daemon::start(node, program, &args))
    });
    mesh.wait_for_neighbours();
    let item = mesh.publish("/item", 200_000, 600);
    mesh.node(3).cache_user(&format!("pin --now {}", item.url)).success();
    [2, 4, 4].into_iter().for_each(|number| _ = mesh.fetch(number, &item));
    mesh.daemon(6).kill();
    mesh.uplink().silence();

    let at = mesh.node(4);
    let seen =
        wait_for("the outage", || Some(view(at)).filter(|it| it["uplink"]["state"] == "down"));
    assert_eq!(seen["routers"].as_array().unwrap().len(), 6, "{seen}");
    let [pinning, old, dead] = [3, 5, 6].map(|number| router(&seen, mesh.node(number)));
    assert_eq!((&pinning["pins"]["held"], &pinning["hops"]), (&1.into(), &3.into()), "{seen}");
    assert!(pinning["store"]["bytes"].as_u64() > Some(200_000) && pinning["version"].is_string());
    assert!(old["reachable"] == true && old["older"] == true, "{old}");
    assert!(dead["reachable"] == false && dead["last_seen_s"].as_u64() < Some(120), "{dead}");
    assert!(
        router(&seen, mesh.node(2))["problems"].to_string().contains("--spread-size is 12 MiB")
    );
    assert_eq!(seen["gateways"][0]["address"], mesh.node(1).addr().to_string());
    let text = at.cache_user("status --mesh").success();
    assert!(text.contains("unreachable, last seen") && text.contains("5 of 6 routers"), "{text}");

    for width in [360, 1000] {
        let page = browser::show(at, &format!("http://{ADMIN}/mesh"), "mesh", width);
        let (drawn, _) = page.split_once("<style>").unwrap();
        assert_eq!(
            [drawn.matches("<line").count(), drawn.matches("<circle").count()],
            [6, 5],
            "{drawn}"
        );
        assert!(drawn.contains("gateway, uplink down") && drawn.contains("last seen"), "{drawn}");
    }
}

#[test]
fn the_savings_add_up_to_what_the_uplink_was_spared_and_outlast_a_crash() {
    require_lab!();
    let mut mesh = Mesh::start_with_uplink(Topology::testbed().build(), "--store store");
    mesh.wait_for_neighbours();
    let host = |name: String, len| mesh.origin.host(&name, StaticFile::new(len)).item();
    let mut items =
        Vec::from_iter((0..30).map(|it| host(format!("/{it}"), [900, 7_000, 90_000][it % 3])));
    items.push(host("/image".into(), 2_000_000));
    let before = mesh.uplink().bytes();
    for item in &items {
        let path = &item.url[mesh.origin.url("").len()..];
        assert!(
            Request::new(mesh.node(1), mesh.origin.addr(), path).send().unwrap().body == *item.body
        );
    }
    let (uncached, before) = (mesh.uplink().bytes() - before, mesh.uplink().bytes());
    for item in &items {
        assert!(!mesh.fetch(4, item).hit, "{}", item.url);
    }
    assert!(mesh.daemons().all(|it| saved(it) == 0), "a first fetch saves nothing");
    std::thread::scope(|scope| {
        for number in [5, 1, 4] {
            let (mesh, items) = (&mesh, &items);
            scope
                .spawn(move || items.iter().for_each(|item| assert!(mesh.fetch(number, item).hit)));
        }
    });
    let pinned = host("/pinned".into(), 600_000);
    mesh.node(3).cache_user(&format!("pin --now {}", pinned.url)).success();
    let spared = (4 * uncached - (mesh.uplink().bytes() - before)) as f64;
    let sum: i64 = mesh.daemons().map(saved).sum();
    assert!((0.95..1.05).contains(&(sum as f64 / spared)), "{sum} of {spared}");
    assert_eq!(view(mesh.node(2))["uplink"]["saved_bytes"], sum);

    let (own, file) = (saved(mesh.daemon(1)), mesh.node(1).dir().join("store/monitor.json"));
    let written = || {
        let saved: Value = serde_json::from_slice(&std::fs::read(&file).ok()?).ok()?;
        saved["past"]["now"]["saved_bytes"].as_i64()
    };
    wait_until("the savings to be written", || written() > Some(own * 96 / 100));
    mesh.daemon_mut(1).restart();
    assert!(saved(mesh.daemon(1)) > own * 96 / 100 && own > 2_000_000);
    let history = Request::new(mesh.node(1), ADMIN, "/history.json").send().unwrap();
    assert!(
        serde_json::from_slice::<Value>(&history.body).unwrap()["past"]["now"]["cached"].as_u64()
            > Some(0)
    );

    mesh.origin.stop();
    assert!(mesh.daemon(1).get(&mesh.origin.url("/new")).status >= 500);
    let status = mesh.daemon(1).status();
    assert_eq!((status.number("hits", "origin"), &status.0["failures"]), (0, &1.into()));
}

#[test]
fn a_publisher_hears_that_it_is_refused_and_serves_as_soon_as_it_has_a_key() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let (key, node) = (lab.node(1).cache_user("keygen key").success(), lab.node(1).clone());
    node.sh("mkdir files; echo small > files/small; head -c 700000 /dev/zero > files/large");
    node.write("config", "");
    let mesh = Mesh::start_each(lab, |node| {
        Some(node.daemon(&match node.number() {
            1 => "--serve files.mesh=files --config config".into(),
            _ => format!("--trust {key}"),
        }))
    });
    mesh.wait_for_servers(&[1]);
    let urls = ["small", "large"].map(|name| format!("http://files.mesh/{name}"));
    for url in &urls {
        assert_eq!([1, 3].map(|number| mesh.daemon(number).get(url).status), [200, 502]);
    }
    mesh.daemon(1).wait_for_status("its problem", |it| it.has_problem(&["refuses", "--sign"]));
    node.write("config", "sign = 'key'");
    mesh.daemon(1).signal(nix::sys::signal::Signal::SIGHUP);
    mesh.daemon(1).wait_for_status("its key", |it| it.list("problems").is_empty());
    assert_eq!(urls.map(|url| mesh.daemon(3).get(&url).body.len()), [6, 700_000]);
}
