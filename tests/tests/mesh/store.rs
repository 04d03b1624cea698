//! `--store` under power cuts, damage, bad disks and clocks that jump.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use cache_lab::{
    Daemon, Item, Lab, Mesh, Node, Origin, Program, Reply, Topology, content, require_lab,
};

/// Sizes for an empty item, one of frames, one of a chunk, one of many, and a file in pieces.
const SIZES: [usize; 5] = [0, 1000, 30_000, 200_000, 500_000];

struct Router {
    origin: Origin,
    lab: Lab,
}

impl Router {
    fn new() -> Self {
        let lab = Topology::chain(1).build();
        fs::create_dir(lab.node(1).dir().join("store")).unwrap();
        Self { origin: Mesh::origin_behind(lab.node(1)), lab }
    }

    fn node(&self) -> &Node {
        self.lab.node(1)
    }

    fn start(&self) -> Daemon {
        self.start_after("", "")
    }

    /// `script` prepares the daemon's own mounts and environment.
    fn start_after(&self, script: &str, args: &str) -> Daemon {
        self.node().write("start.sh", format!("{script}\nexec \"$@\""));
        let args = format!("--store store --allow-origin 10.255.0.1/32 {args}");
        Daemon::start(self.node(), &Program::under_test().behind("sh -e start.sh"), &args)
    }

    fn publish(&self, name: &str) -> [Item; 5] {
        SIZES.map(|len| self.origin.publish(&format!("/{name}{len}"), len, 7200))
    }

    fn files(&self) -> Vec<PathBuf> {
        let found = self.node().sh("find store -type f ! -name 'clock*' ! -name id | sort");
        found.lines().map(|name| self.node().dir().join(name)).collect()
    }
}

fn fill(daemon: &Daemon, items: &[Item]) {
    let before = daemon.status().items();
    items.iter().for_each(|item| drop(daemon.fetch(item)));
    daemon.wait_for_status("the items", |status| status.items() == before + items.len() as u64);
    wait_for_writes(daemon);
}

fn wait_for_writes(daemon: &Daemon) {
    daemon.wait_for_status("the writes", |status| status.number("store", "queued") == 0);
}

#[track_caller]
fn assert_held(daemon: &Daemon, items: &[Item]) {
    for item in items {
        assert_eq!(daemon.fetch(item).detail, "local", "{}", item.url);
    }
}

#[test]
fn a_restarted_relay_serves_the_mesh_from_its_disk() {
    require_lab!();
    let args =
        |number| Some(if number == 2 { "--scheme simple --store store" } else { "" }.to_owned());
    let mut mesh = Mesh::start_with(Topology::chain(3).build(), args);
    let items = SIZES.map(|len| mesh.publish(&format!("/{len}"), len, 600));
    fill(mesh.daemon(2), &items);
    mesh.origin.stop();
    mesh.daemon(1).kill();
    mesh.daemon_mut(2).restart();
    for item in &items {
        assert!(mesh.fetch(3, item).is(mesh.node(2)));
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn after_a_kill_at_any_moment_an_item_is_whole_or_absent() {
    require_lab!();
    let router = Router::new();
    let mut items = Vec::new();
    for round in 0..12 {
        let daemon = router.start();
        let batch: Vec<_> =
            (0..4).flat_map(|part| router.publish(&format!("{round}-{part}-"))).collect();
        let (first, rest) = batch.split_at(3);
        fill(&daemon, first);
        std::thread::scope(|scope| {
            for item in rest {
                scope.spawn(|| daemon.request(&item.url).send());
            }
            // Not a wait: it moves the moment of the kill, and any moment must do.
            std::thread::sleep(Duration::from_millis(round * round / 2));
            daemon.kill();
        });
        items.extend(batch);
    }
    router.origin.stop();
    let daemon = router.start();
    let held = daemon.status().items() as usize;
    let mut whole = 0;
    for item in &items {
        match daemon.request(&item.url).send() {
            Ok(response) if response.status == 502 => {}
            Ok(response) => whole += usize::from(item.check(&response).detail == "local"),
            // Of a file in pieces only a part may be left, and then its download breaks off.
            Err(error) => assert_eq!(item.body.len(), SIZES[4], "{}: {error}", item.url),
        }
    }
    assert!(whole >= 12 * 3);
    let files = router.files().into_iter().filter(|path| path.iter().any(|part| part == "v1"));
    assert_eq!(files.count(), held, "half-written files were left behind");
    assert!(held - whole <= 12 * 4, "{held} items are listed, and {whole} can be read");
}

#[test]
fn a_kill_in_the_middle_of_a_body_keeps_none_of_it() {
    require_lab!();
    let router = Router::new();
    let body = content("/a", 250_000);
    router.origin.script("/a", move |_, stream| {
        stream.write_all(Reply::fresh(&body, 600).head().as_bytes())?;
        stream.write_all(&body[..220_000])?;
        stream.peek(&mut [0]).map(drop)
    });
    let mut daemon = router.start();
    let mut download = daemon.request(&router.origin.url("/a")).open().unwrap();
    download.advance(200_000).unwrap();
    assert_eq!(router.files().len(), 1);
    daemon.restart();
    assert_eq!((daemon.status().items(), router.files().len()), (0, 0));
}

#[test]
fn a_damaged_file_is_dropped_and_fetched_again() {
    require_lab!();
    let router = Router::new();
    let items = router.publish("");
    let mut daemon = router.start();
    fill(&daemon, &items);
    let damages: [fn(&fs::File, u64); 4] = [
        |file, len| file.write_all_at(b"rot!", len / 2).unwrap(),
        |file, len| file.write_all_at(b"rot!", len - 10).unwrap(),
        |file, len| file.set_len(len / 2).unwrap(),
        |file, _| file.set_len(0).unwrap(),
    ];
    for (round, damage) in damages.iter().enumerate() {
        wait_for_writes(&daemon);
        daemon.kill();
        for path in router.files() {
            let file = fs::File::options().write(true).open(path).unwrap();
            damage(&file, file.metadata().unwrap().len());
        }
        daemon.restart();
        items.iter().for_each(|item| drop(daemon.fetch(item)));
        assert_eq!(SIZES.map(|len| router.origin.hits(&format!("/{len}"))), [round + 2; 5]);
        assert_held(&daemon, &items);
    }
}

#[test]
fn a_full_disk_leaves_the_node_running_from_memory() {
    require_lab!();
    let router = Router::new();
    let daemon = router.start_after("mount -t tmpfs -o size=300k tmpfs store", "");
    let before = router.publish("before");
    before.iter().for_each(|item| drop(daemon.fetch(item)));
    let after = router.publish("after");
    fill(&daemon, &after);
    assert_held(&daemon, &after);
    assert_held(&daemon, &before[..3]);
    let log = daemon.log();
    assert!(log.contains("No space left") && log.contains("tmpfs"), "{log}");
}

#[test]
fn a_read_only_disk_leaves_the_node_running_from_memory() {
    require_lab!();
    let router = Router::new();
    let read_only = "mount --bind -o ro store store";
    for state in ["empty", "used"] {
        let (daemon, items) = (router.start_after(read_only, ""), router.publish(state));
        fill(&daemon, &items);
        assert_held(&daemon, &items);
        assert!(daemon.log().contains("Read-only"), "{}", daemon.log());
        drop(daemon);
        fill(&router.start(), &items);
    }
}

#[test]
fn the_store_keeps_to_its_size_and_a_hit_writes_nothing() {
    require_lab!();
    let router = Router::new();
    let daemon = router.start_after("", "--store-size 4M");
    let mut last = Vec::new();
    for round in 0..10 {
        last = router.publish(&format!("{round}-")).into();
        last.iter().for_each(|item| drop(daemon.fetch(item)));
    }
    wait_for_writes(&daemon);
    let bytes: u64 = router.files().iter().map(|path| path.metadata().unwrap().len()).sum();
    assert!((2 << 20..=4 << 20).contains(&bytes), "{bytes} bytes on disk");

    last.iter().for_each(|item| drop(daemon.fetch(item)));
    wait_for_writes(&daemon);
    let changes = || router.node().sh("find store -printf '%p %s %C@\n' | sort");
    let before = changes();
    assert_held(&daemon, &last);
    assert_eq!(changes(), before);
}

#[test]
fn no_restart_or_clock_jump_gives_an_item_more_life() {
    require_lab!("faketime");
    let router = Router::new();
    // Each pretended reboot is charged this machine's real uptime, however long that is.
    let item = router.origin.publish("/a", 1000, 10 * 365 * 86_400);
    let daemon = router.start();
    fill(&daemon, std::slice::from_ref(&item));
    let mut left = daemon.fetch(&item).ttl.unwrap();
    drop(daemon);
    router.origin.stop();

    let boot = |boot_id: char, jump: &str| {
        let script = format!(
            "echo {boot_id} > boot_id; mount --bind boot_id /proc/sys/kernel/random/boot_id
            export LD_PRELOAD='/usr/$LIB/faketime/libfaketime.so.1' FAKETIME={jump} DONT_FAKE_MONOTONIC=1"
        );
        router.start_after(&script, "").get(&item.url)
    };
    // A reboot into the past, restarts with the clock stepped either way, another reboot.
    for (boot_id, jump) in [('a', "-5y"), ('a', "+5y"), ('a', "-9y"), ('b', "-20y")] {
        let now_left = item.check(&boot(boot_id, jump)).ttl.unwrap();
        assert!(now_left <= left, "{left} s became {now_left} s at {jump}");
        left = now_left;
    }
    assert!(item.check(&boot('c', "+1y")).ttl.unwrap() < 0, "years have passed");
    assert!(item.check(&boot('d', "-20y")).ttl.unwrap() < 0, "and it stays expired");
}

/// `tests/stores` has what released daemons wrote, signed and with lifetimes of decades. A later
/// format adds a folder there, and changes none.
#[test]
fn a_store_of_format_1_opens_whole() {
    require_lab!();
    let router = Router::new();
    router.node().sh(&format!("cp -r '{}/stores/v1' store", env!("CARGO_MANIFEST_DIR")));
    let daemon = router.start();
    assert_eq!(daemon.status().items(), 4, "three, and the marker of the one that varies");
    let large = "0123456789".repeat(7000);
    for (path, body) in [("/small", "small\n"), ("/large", &large), ("/varied", "varied\n")] {
        let request = daemon.request(&router.origin.url(path)).header("Accept-Language", "de");
        let response = request.send().unwrap();
        assert_eq!((&*response.text(), &*response.answerer().detail), (body, "local"));
    }
}

/// It has the last two pieces of a file of 263,000 bytes, one in each of two segments.
#[test]
fn a_store_of_format_2_opens_whole() {
    require_lab!();
    let router = Router::new();
    router.node().sh(&format!("cp -r '{}/stores/v2/.' store", env!("CARGO_MANIFEST_DIR")));
    let daemon = router.start();
    assert_eq!((daemon.status().items(), daemon.status().pieces()), (1, 2));
    let request = daemon.request(&router.origin.url("/file")).header("Range", "bytes=230000-");
    let response = request.send().unwrap();
    assert_eq!(response.header("content-range").unwrap(), "bytes 230000-262999/263000");
    assert_eq!(
        (response.text(), &*response.answerer().detail),
        ("0123456789".repeat(3300), "local")
    );
}
