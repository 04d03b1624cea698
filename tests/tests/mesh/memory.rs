//! The cache gives way when RAM is short. A file stands in for the daemon's `/proc/meminfo` here;
//! the MIPS guest has a real shortage.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;

use cache_lab::{Daemon, Item, Lab, Origin, Program, StaticFile, Topology, require_lab};

const MB: u64 = 1 << 20;

/// A router of 64 MB, with an origin of its own.
struct Router {
    daemon: Daemon,
    origin: Origin,
    meminfo: PathBuf,
    _lab: Lab,
}

fn meminfo(available: u64) -> String {
    format!("MemTotal: 60000 kB\nMemAvailable: {:8} kB\n", available >> 10)
}

impl Router {
    fn start(args: impl FnOnce(&Lab) -> String) -> Self {
        let lab = Topology::chain(2).build();
        let (path, script) = (lab.node(1).dir().join("meminfo"), lab.node(1).dir().join("wrapper"));
        fs::write(&path, meminfo(20 * MB)).unwrap();
        fs::write(&script, format!("mount --bind {} /proc/meminfo && exec \"$@\"", path.display()))
            .unwrap();
        let wrapper = format!("unshare --mount sh {}", script.display());
        let (node, program) = (lab.node(1), Program::under_test().behind(&wrapper));
        let args = format!(
            "{} --datapath tc --allow-origin {} {}",
            node.interface_flags(),
            node.addr(),
            args(&lab)
        );
        let (daemon, origin) = (Daemon::start(node, &program, &args), Origin::start(node));
        Self { daemon, origin, meminfo: path, _lab: lab }
    }

    /// In place, so that the daemon never finds the file empty.
    fn set_available(&self, bytes: u64) {
        let mut file = OpenOptions::new().write(true).open(&self.meminfo).unwrap();
        file.write_all(meminfo(bytes).as_bytes()).unwrap();
    }

    fn download(&self, name: &str, len: u64) -> Item {
        let item = self.origin.host(&format!("/{name}"), StaticFile::new(len)).item();
        self.daemon.fetch(&item);
        item
    }

    fn store(&self, field: &str) -> u64 {
        self.daemon.status().number("store", field)
    }
}

#[test]
fn the_default_size_follows_the_available_ram_and_large_files_borrow_from_the_maps() {
    require_lab!();
    let router = Router::start(|_| String::new());
    router.download("image", 9 * MB);
    // Of 8M, the store's own share is 4.7 MB, and the maps' is 2 MB.
    assert!((6 * MB..7 * MB).contains(&router.store("limit")), "{:?}", router.daemon.status());
    assert!(router.store("memory_bytes") > 5 * MB + MB / 2, "{:?}", router.daemon.status());
    for number in 0..160 {
        router.daemon.fetch(&router.origin.publish(&format!("/{number}"), 7_000, 600));
    }
    assert!(router.store("limit") < 5 * MB, "the maps did not get their share back");
}

#[test]
fn a_shortage_returns_the_pages_and_the_cache_grows_back() {
    require_lab!();
    let router = Router::start(|_| "--memory 16M".into());
    router.download("first", 12 * MB);
    let full = router.daemon.resident();

    router.set_available(MB);
    router.daemon.wait_for_status("an empty store", |it| it.number("store", "limit") < MB / 2);
    assert!(router.daemon.resident() + 8 * MB < full, "the pages were not returned");
    assert!(router.daemon.log().contains("of RAM is available, so the cache shrinks"));
    router.download("during", 3 * MB);
    assert!(router.store("memory_bytes") < MB / 2);

    router.set_available(30 * MB);
    router.daemon.wait_for_status("room", |it| it.number("store", "limit") > 9 * MB);
    assert!(router.daemon.holds(&router.download("after", 6 * MB)));
}

#[test]
fn free_empties_the_ram_at_once_and_for_as_long_as_it_is_told() {
    require_lab!();
    let router = Router::start(|_| "--memory 16M".into());
    let (small, _) = (router.download("small", 1_000), router.download("image", 9 * MB));
    let full = router.daemon.resident();
    router.daemon.node().cache_user("free").success();
    assert!(router.daemon.resident() + 7 * MB < full, "the pages were not returned");
    assert!(!router.daemon.holds(&small));
    router.download("during", 3 * MB);
    assert!(router.store("memory_bytes") < MB / 2);

    router.daemon.node().cache_user("free --for 1s").success();
    router.daemon.wait_for_status("room", |it| it.number("store", "limit") > 9 * MB);
}

#[test]
fn what_is_on_a_disk_stays() {
    require_lab!();
    let router =
        Router::start(|lab| format!("--store {}", lab.node(1).dir().join("store").display()));
    let items = [router.download("small", 1_000), router.download("image", MB)];
    router.set_available(0);
    router.daemon.wait_for_status("every piece", |it| it.pieces() == 32);
    router.daemon.node().cache_user("free").success();
    assert_eq!(router.store("memory_bytes"), 0);
    router.origin.stop();
    items.iter().for_each(|item| drop(router.daemon.fetch(item)));
}

#[test]
fn an_idle_daemon_has_let_go_of_the_code_of_its_start() {
    require_lab!();
    let lab = Topology::chain(1).build();
    let daemon = lab.node(1).daemon("--datapath socket");
    let (now, peak) = (daemon.resident(), daemon.peak_resident());
    assert!(now + MB < peak, "{now} of {peak}");
}
