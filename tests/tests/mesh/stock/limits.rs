//! Every input has a limit, which is named when it is passed. All of it runs under a cap on memory.

use std::process::Command;

use cache_lab::{
    ADMIN, Daemon, Mesh, Program, Request, StaticFile, Topology, require_lab, serve_file,
    wait_until,
};
use nix::sys::signal::Signal;

use super::{HASTY, assert_fails, first_pin, json};

fn capped() -> Program {
    Program::under_test().behind("prlimit --data=100000000")
}

fn start(args: &str) -> Mesh {
    let lab = Topology::chain(1).build();
    lab.node(1).write("config", "");
    let args = format!("{} {HASTY} --memory 8M --config config {args}", Mesh::GATEWAY);
    Mesh::start_each(lab, |node| Some(Daemon::start(node, &capped(), &args)))
}

fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

/// Hours in which the daemon fetches nothing now.
fn closed_hours() -> String {
    let date = Command::new("date").arg("+%-H").output().unwrap().stdout;
    let hour: u32 = str::from_utf8(&date).unwrap().trim().parse().unwrap();
    format!("--pin-hours {}-{}", (hour + 2) % 24, (hour + 3) % 24)
}

#[test]
fn files_that_are_too_long_or_endless_are_refused() {
    require_lab!("prlimit");
    let lab = Topology::chain(1).build();
    let node = lab.node(1);
    node.write("many", lines(300_000, |number| format!("http://h/{number}")));
    node.write("long", lines(300, |number| format!("http://h/{number:07900}")));
    for (command, limit) in [
        ("--config /dev/zero", "limit of 2 MiB"),
        ("--sign /dev/zero", "limit of 4 KiB"),
        ("--gateway --ca-file /dev/zero", "limit of 2 MiB"),
        ("pin --from /dev/zero", "limit of 8 MiB"),
        ("pin --from many", "at most 4096 pins"),
        ("pin --from long", "2 MiB together"),
    ] {
        let finished = node.run(&mut capped().command(command));
        assert!(
            finished.status.code() == Some(1) && finished.stderr.contains(limit),
            "{finished:?}"
        );
    }
    let program = capped().path();
    let script =
        format!("prlimit --data=100000000 {} pin --from - </dev/zero 2>&1", program.display());
    assert!(node.sh(&format!("{script} || true")).contains("limit of 8 MiB"));
}

#[test]
fn a_router_takes_4096_long_urls_and_no_more_from_a_command_or_a_reload() {
    require_lab!("prlimit");
    let mut mesh = start(&format!("--store store {}", closed_hours()));
    let node = &mesh.node(1).clone();
    let post = |path, body: String| {
        let request = Request::new(node, ADMIN, path).method("POST").header("x-cache-user", "1");
        request.body(body.as_bytes()).send().unwrap().text()
    };
    let specs = |count, len: usize| {
        let spec = |number| format!(r#"{{"url":"http://h/{number:0len$}"}}"#);
        format!("[{}]", Vec::from_iter((0..count).map(spec)).join(","))
    };
    let patterns = format!(r#"[{{"from":"http://h/","match":[{}""]}}]"#, r#""","#.repeat(500_000));
    for (path, body, limit) in [
        ("/pin", specs(5000, 1), "at most 4096 pins"),
        ("/pin", specs(1000, 7900), "limit of 2.5 MiB"),
        ("/pin", patterns, "at most 65536"),
        ("/where", "a".repeat(1 << 20), "limit of 32 KiB"),
    ] {
        let answer = post(path, body);
        assert!(answer.contains(limit), "{answer}");
    }
    assert_eq!(post("/pin", specs(4096, 300)), "null");
    assert_fails(node, "pin http://h/another", &["at most 4096 pins"]);
    node.write("config", "pin = 'http://h/another'");
    mesh.daemon(1).signal(Signal::SIGHUP);
    wait_until("the refusal", || mesh.daemon(1).log().contains("old settings: a router takes"));

    node.write("config", "");
    mesh.daemon(1).terminate();
    mesh.daemon_mut(1).restart();
    assert_eq!(json(node, "pins")["pins"].as_array().unwrap().len(), 4096);

    mesh.daemon(1).kill();
    node.sh("truncate --size=1G store/pins.json");
    mesh.daemon_mut(1).restart();
    assert_fails(node, "unpin --all", &["pins.json is over the limit of 40 MiB"]);
}

#[test]
fn indexes_are_refused_when_their_lists_would_take_too_much_memory() {
    require_lab!("prlimit");
    let mesh = start("");
    let node = mesh.node(1);
    let pin = |path: &str, text: String, words: &[&str]| {
        node.write("index", text);
        node.sh("gzip -f index");
        let packed = std::fs::read(node.dir().join("index.gz")).unwrap();
        serve_file(&mesh.origin, path, &packed, "max-age=600");
        assert_fails(node, &format!("pin --from {}", mesh.origin.url(path)), words);
    };
    let random = |number: usize| blake3::hash(&number.to_le_bytes()).to_hex().repeat(2);
    pin(
        "/urls",
        lines(300, |it| format!("http://h/{}{it:07800}", random(it))),
        &["2 MiB of their"],
    );

    let packages = |count| lines(count, |it| format!("Filename: {it}.ipk\nSize: 1\n"));
    let folder = format!("/{}", "a".repeat(7800));
    pin(&format!("{folder}/index"), packages(4096), &["lists of pins", "7 MiB"]);

    // Each of these has 4 MB of URLs, which count for as long as it is being fetched.
    let (folder, first) = (&folder[..7000], mesh.origin.url(&format!("{}/first", &folder[..7000])));
    serve_file(&mesh.origin, &format!("{folder}/first"), packages(550).as_bytes(), "max-age=600");
    mesh.origin.host(&format!("{folder}/0.ipk"), StaticFile::new(1)).stall_at(0);
    node.cache_user("unpin --all").success();
    let _command = node.spawn(&mut Program::under_test().command(&format!("pin --from {first}")));
    wait_until("the first index", || first_pin(node)["state"] == "fetching");
    pin(&format!("{folder}/second"), packages(550), &["lists of pins", "7 MiB"]);
}
