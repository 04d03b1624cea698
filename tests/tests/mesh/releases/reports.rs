//! Every admin route, JSON field and metric of a release remains. Its daemon and today's are given
//! the same work, and then the same questions.

use std::collections::BTreeSet;

use cache_lab::{ADMIN, Mesh, Program, Release, Request, StaticFile, Topology, wait_until};
use serde_json::Value;

use super::{HASTY, SIZES, assert_kept, json, literals, mix, start, with_each};

/// Adds the path and the type of each field.
fn add_fields(found: &mut BTreeSet<String>, path: &str, value: &Value) {
    let kind = match value {
        Value::Null => "",
        Value::Bool(_) => ": bool",
        Value::Number(_) => ": number",
        Value::String(_) => ": string",
        Value::Array(values) => {
            values.iter().for_each(|value| add_fields(found, &format!("{path}[]"), value));
            ": list"
        }
        Value::Object(fields) => {
            fields.iter().for_each(|(name, it)| add_fields(found, &format!("{path}.{name}"), it));
            ": object"
        }
    };
    // Only a busy machine gives a daemon a problem to list.
    if !path.ends_with(".problems[]") {
        found.extend([path.to_owned(), format!("{path}{kind}")]);
    }
}

/// Adds each metric's type, and each series with its labels.
fn add_metrics(found: &mut BTreeSet<String>, text: &str) {
    for line in text.lines().filter(|line| !line.starts_with("# HELP")) {
        let series = if line.starts_with('#') { line } else { line.rsplit_once(' ').unwrap().0 };
        // The value of this one label changes with each release.
        let version = series.split_once("version=\"").and_then(|(before, after)| {
            Some(format!("{before}version{}", after.split_once('"')?.1))
        });
        found.insert(version.unwrap_or_else(|| series.to_owned()));
    }
}

/// A mesh of `program` in which router 2 has something in each of its lists, and a file's URL.
fn busy_mesh(release: Release, program: &Program) -> (Mesh, String) {
    let lab = Topology::chain(3).build();
    let (role, has_pins) = (Mesh::roles(&lab), release >= Release::SECOND);
    let key = lab.node(2).run(&mut program.command("keygen key")).success();
    let key = key.split_whitespace().find(|word| word.starts_with("ed25519:")).unwrap();
    (1..=3).for_each(|it| {
        _ = lab.node(it).write("key", std::fs::read(lab.node(2).dir().join("key")).unwrap())
    });
    let mesh = Mesh::start_each(lab, |node| {
        let pins = if has_pins { HASTY } else { "" };
        let args = format!("{} --scheme clir --sign key --trust {key} {pins}", role(node));
        Some(start(node, program, &args))
    });
    mesh.wait_for_neighbours();
    let files = SIZES.map(|len| mesh.origin.host(&format!("/{len}"), StaticFile::new(len)));
    files.iter().for_each(|file| _ = mesh.fetch(2, &file.item()));
    let [small, _, large] = files.map(|file| file.url.clone());
    if has_pins {
        for what in [small, format!("--spread {large}")] {
            mesh.node(2).run(&mut program.command(&format!("pin {what}"))).success();
        }
    }
    mesh.fetch(3, &mesh.publish("/passing", 100, 600));
    wait_until("a redirection", || {
        Request::new(mesh.node(2), ADMIN, "/redirections.json").send().unwrap().text() != "[]"
    });
    (mesh, large)
}

/// All that `program` answers to the routes and commands of `release`.
fn answers(release: Release, program: &Program) -> BTreeSet<String> {
    let (mesh, url) = busy_mesh(release, program);
    let (node, mut found) = (mesh.node(2), BTreeSet::new());
    let mut commands =
        vec!["status".to_owned(), "status --items".into(), "status --redirections".into()];
    if release >= Release::SECOND {
        commands.extend(["pins".to_owned(), format!("where {url}")]);
    }
    for command in commands {
        add_fields(&mut found, &command, &json(node, program, &format!("{command} --json")));
    }

    let routes = literals(release, &["cache-user/src/admin"], "/[a-z.-]*");
    // Backwards, so that `/where` comes before the purges.
    for (method, route) in ["GET", "HEAD", "POST"]
        .iter()
        .flat_map(|it| routes.iter().rev().map(move |route| (it, route)))
    {
        let request = Request::new(node, ADMIN, route).method(method).header("x-cache-user", "1");
        let request = if *method == "POST" { request.body(url.as_bytes()) } else { request };
        let (response, name) = (request.send().unwrap(), format!("{method} {route}"));
        if [404, 405].contains(&response.status) {
            continue;
        }
        let kind = response.header("content-type").unwrap_or_default();
        found.insert(format!("{name} {} {}", response.status, kind.split(';').next().unwrap()));
        if *method != "HEAD" && kind.contains("json") {
            add_fields(&mut found, &name, &serde_json::from_slice(&response.body).unwrap());
        } else if name == "GET /metrics" {
            add_metrics(&mut found, &response.text());
        }
    }
    found
}

#[test]
fn every_route_field_and_metric_remains() {
    with_each(Release::all(), |release, old| {
        let [old, new] = [old, Program::under_test()].map(|program| answers(release, program));
        let mut samples = vec![
            "POST /purge 200 text/plain",
            "GET /status.json.neighbours[].hops: number",
            "GET /items.json[].url: string",
            "GET /redirections.json[].holder: string",
            "mesh_cache_answers_total{by=\"local\"}",
        ];
        if release >= Release::SECOND {
            samples.extend([
                "GET /pins.json.pins[].state: string",
                "POST /where.routers[].held: list",
            ]);
        }
        assert_kept(&old, &new, &samples);
    });
}

#[test]
fn every_field_of_bench_remains() {
    let fields = |program: &Program| {
        let (lab, mut found) = (Topology::chain(2).build(), BTreeSet::new());
        let server = lab.node(1).spawn(&mut program.command("bench server"));
        wait_until("the bench server", || server.log().contains("Serving"));
        for command in ["bench client -n 3 --timeout 30", "bench programs"] {
            let report = json(lab.node(1), program, &format!("{command} --json"));
            add_fields(&mut found, command.split(" -").next().unwrap(), &report);
        }
        found
    };
    let new = std::cell::LazyCell::new(|| fields(Program::under_test()));
    with_each(Release::all(), |_, old| {
        assert_kept(&fields(old), &new, &["bench client.answered: number", "bench programs"]);
    });
}

/// They send the arguments of the admin routes, and parse the answers, as that release did.
#[test]
fn old_commands_work_with_the_daemon_of_today() {
    with_each(Release::all(), |release, old| {
        let mesh = mix(Topology::chain(2).build(), old, 1, |it| ["", HASTY][it - 1].to_owned());
        let run = |args: String| mesh.node(2).run(&mut old.command(&args)).success();
        let item = mesh.publish("/item", 500, 600);
        run(format!("get {} -o item", item.url));
        assert_eq!(std::fs::read(mesh.node(2).dir().join("item")).unwrap(), *item.body);
        assert!(run("status --items".into()).contains(&item.url));
        if release >= Release::SECOND {
            run(format!("pin {}", item.url));
            assert!(run("pins".into()).contains(&item.url));
            assert!(run(format!("where {}", item.url)).contains(&mesh.node(2).addr().to_string()));
            run("unpin --all".into());
            assert!(!run("pins".into()).contains(&item.url));
        }
        run(format!("purge {}", item.url));
        assert!(!mesh.daemon(2).holds(&item));
    });
}
