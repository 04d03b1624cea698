//! Disks that stall, fill, turn read-only, go away or rot while the daemon runs.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use cache_lab::{
    ADMIN, Daemon, Item, Lab, Mesh, Node, Origin, Process, Program, Request, StaticFile, Topology,
    require_lab, wait_until,
};

/// Sizes for an item of frames, one of a chunk, one of several, and a file in pieces.
const SIZES: [u64; 4] = [1000, 30_000, 200_000, 1_500_000];

/// The calls that change a file, but for those that sockets use too.
const WRITES: &str = "/^(pwrite|rename|unlink|rmdir|mkdir|ftruncate|fsync|fdatasync|syncfs)";

/// A gateway whose store is the folder `stick`, mounted at `store` in a namespace of its own.
struct Router {
    origin: Origin,
    /// It keeps the mounts while daemons come and go.
    keeper: Process,
    lab: Lab,
}

impl Router {
    fn new() -> Self {
        let lab = Topology::chain(1).build();
        let script = "mkdir stick store; mount -t tmpfs -o size=16m tmpfs stick
            mount --bind stick store; echo mounted >&2; exec sleep 600";
        let keeper = lab.node(1).spawn(Command::new("sh").args(["-ec", script]));
        wait_until("the mount", || keeper.log().contains("mounted"));
        Self { origin: Mesh::origin_behind(lab.node(1)), keeper, lab }
    }

    fn node(&self) -> &Node {
        self.lab.node(1)
    }

    fn enter(&self) -> String {
        format!("nsenter --target={} --mount --wd", self.keeper.id())
    }

    fn sh(&self, script: &str) -> String {
        self.node().sh(&format!("{} sh -ec '{script}'", self.enter()))
    }

    fn start(&self, args: &str) -> Daemon {
        let args = format!("{} --store store {args}", Mesh::GATEWAY);
        Daemon::start(self.node(), &Program::under_test().behind(&self.enter()), &args)
    }

    fn publish(&self, name: &str) -> [Item; 4] {
        let file = |len| StaticFile::new(len).fresh_for(7200);
        SIZES.map(|len| self.origin.host(&format!("/{name}{len}"), file(len)).item())
    }

    /// A daemon that has these items on its disk, and nothing in memory.
    fn start_with(&self, items: &[Item]) -> Daemon {
        let daemon = self.start("");
        fetch(&daemon, items);
        daemon.wait_for_status("the items", |it| it.items() == items.len() as u64);
        daemon.terminate().success();
        self.start("--memory 16M")
    }

    /// Traces every thread, until the result is terminated.
    fn trace(&self, daemon: &Daemon, args: &[&str]) -> Process {
        let mut strace = Command::new("sh");
        // It finds the threads in /proc.
        strace.args(["-ec", "mount -t proc proc /proc; exec strace \"$@\"", "sh"]);
        strace.args(["-f", "--output=trace", "-p", &lab_pid(daemon)]).args(args);
        let strace = self.node().spawn(&mut strace);
        wait_until("strace", || strace.log().contains("attached"));
        strace
    }

    fn stall(&self, daemon: &Daemon, calls: &str) -> Process {
        let inject = format!("--inject={calls}:delay_enter=600s");
        self.trace(daemon, &[&format!("--trace={calls}"), &inject])
    }

    #[track_caller]
    fn assert_purge_fails(&self, item: &Item, why: &str) {
        let purge = self.node().cache_user(&format!("purge {}", item.url));
        let says_why = purge.stderr.contains("restart") && purge.stderr.contains(why);
        assert!(!purge.status.success() && says_why, "{purge:?}");
    }
}

/// Its id in the lab's own namespace, where strace runs.
fn lab_pid(daemon: &Daemon) -> String {
    daemon.proc_status("NSpid").split_whitespace().last().unwrap().to_owned()
}

fn fetch(daemon: &Daemon, items: &[Item]) {
    items.iter().for_each(|item| _ = daemon.fetch(item));
}

#[track_caller]
fn assert_held(daemon: &Daemon, items: &[Item]) {
    items.iter().for_each(|item| assert!(daemon.holds(item), "{}", item.url));
}

#[track_caller]
fn wait_for_fault(daemon: &Daemon, label: &str, words: &str) {
    daemon.wait_for_status(words, |it| it.has_problem(&["the store", words]));
    let metrics = Request::new(daemon.node(), ADMIN, "/metrics").send().unwrap().text();
    assert!(metrics.contains(&format!("mesh_cache_store_fault{{fault=\"{label}\"}} 1")));
}

#[track_caller]
fn wait_for_mending(daemon: &Daemon) {
    daemon.wait_for_status("a sound disk", |it| !it.has_problem(&["the store"]));
}

#[test]
fn the_event_thread_changes_no_file() {
    require_lab!("nsenter", "strace");
    let router = Router::new();
    let daemon = router.start("--store-size 2M");
    let prefix = lab_pid(&daemon) + " ";
    let strace = router.trace(&daemon, &[&format!("--trace={WRITES},openat")]);
    let items = ["a", "b", "c"].map(|name| router.publish(name));
    items.iter().for_each(|items| fetch(&daemon, items));
    for item in &items[2] {
        item.check(&daemon.request(&item.url).header("Cache-Control", "no-cache").send().unwrap());
        router.node().cache_user(&format!("purge {}", item.url)).success();
    }
    daemon.terminate().success();
    strace.wait();

    let trace = fs::read_to_string(router.node().dir().join("trace")).unwrap();
    assert!(["rename", "unlink", "fsync"].iter().all(|call| trace.contains(call)), "{trace}");
    let own = trace.lines().filter(|line| line.starts_with(&prefix));
    let is_harmless = |line: &&str| {
        ["O_RDONLY", "openat resumed", "+++", "---"].iter().any(|it| line.contains(it))
    };
    assert_eq!(own.filter(|line| !is_harmless(line)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn stalled_writes_delay_only_what_needs_them() {
    require_lab!("nsenter", "strace");
    let router = Router::new();
    let (old, new) = (router.publish("old"), router.publish("new"));
    let daemon = router.start_with(&old);
    let stall = router.stall(&daemon, WRITES);
    fetch(&daemon, &new);
    assert_held(&daemon, &old);
    assert_held(&daemon, &new[..3]);
    // Far more than the queue takes.
    for number in 0..120 {
        daemon.fetch(&router.origin.publish(&format!("/{number}"), 60_000, 7200));
    }
    let queued = daemon.status().number("memory", "transfers");
    assert!((500_000..4 << 20).contains(&queued), "{queued} bytes wait for the disk");
    wait_for_fault(&daemon, "stalled", "has stalled");
    router.assert_purge_fails(&old[0], "stalled");

    // A clean stop waits for what is queued.
    daemon.signal(nix::sys::signal::SIGTERM);
    stall.kill();
    daemon.wait().success();
    let daemon = router.start("");
    assert_held(&daemon, &new[..2]);
    assert!(!daemon.holds(&old[0]));
}

#[test]
fn stalled_reads_delay_only_what_needs_them() {
    require_lab!("nsenter", "strace");
    let router = Router::new();
    let (old, new) = (router.publish("old"), router.publish("new"));
    let daemon = router.start_with(&old);
    assert_held(&daemon, &old[..1]);
    let stall = router.stall(&daemon, "pread64");
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| daemon.fetch(&old[1]));
        wait_for_fault(&daemon, "stalled", "has stalled");
        assert_held(&daemon, &old[..1]);
        fetch(&daemon, &new[..2]);
        stall.kill();
        waiting.join().unwrap();
    });
    wait_for_mending(&daemon);
    assert_held(&daemon, &old);
}

#[test]
fn a_full_or_read_only_disk_is_a_problem_until_it_is_mended() {
    require_lab!("nsenter");
    let router = Router::new();
    let (old, new) = (router.publish("old"), router.publish("new"));
    let mut daemon = router.start_with(&old);
    router.sh("cat /dev/zero >store/filler || true");
    wait_for_fault(&daemon, "full", "is full");
    router.sh("rm store/filler; mount -o remount,bind,ro store");
    wait_for_fault(&daemon, "read_only", "is read-only");
    assert_held(&daemon, &old);
    // The second finds nothing in the index, but the file is still there.
    for item in [&old[1], &old[1], &old[3]] {
        router.assert_purge_fails(item, "Read-only");
    }

    router.sh("mount -o remount,bind,rw store");
    wait_for_mending(&daemon);
    assert!(["is full", "is read-only", "writes again"].iter().all(|it| daemon.log().contains(it)));
    fetch(&daemon, &new[..2]);
    router.node().cache_user(&format!("purge {}", old[0].url)).success();
    daemon.restart();
    assert_eq!(old.each_ref().map(|it| daemon.holds(it)), [false, false, true, false]);
    assert_held(&daemon, &new[..2]);
    assert_eq!(daemon.status().pieces(), 0);
}

#[test]
fn nothing_is_written_or_forgotten_while_the_disk_is_away() {
    require_lab!("nsenter");
    let router = Router::new();
    let (old, new) = (router.publish("old"), router.publish("new"));
    let mut daemon = router.start_with(&old);
    // Its manifest is then in memory.
    assert_held(&daemon, &old[3..]);
    router.sh("umount --lazy store");
    fetch(&daemon, &new);
    wait_for_fault(&daemon, "unmounted", "is gone");
    assert!(old[..3].iter().all(|item| !daemon.holds(item)));
    fetch(&daemon, &old[3..]);
    router.assert_purge_fails(&new[0], "not mounted");
    assert_eq!(router.sh("find store -mindepth 1"), "");

    // Another router's stick.
    router.sh("mount -t tmpfs tmpfs store; cp -r stick/. store; echo other >store/v1/id");
    let listing = || router.sh("find store -printf \"%p %C@\n\" | sort");
    let before = listing();
    fetch(&daemon, &router.publish("other"));
    router.assert_purge_fails(&new[1], "not mounted");
    assert_eq!(listing(), before);

    // Its own comes back, as another device.
    router.sh("cp stick/v1/id store/v1/id");
    wait_for_mending(&daemon);
    router.origin.stop();
    wait_until("the pieces", || router.node().cache_user("purge http://a/").status.success());
    assert_held(&daemon, &old);
    daemon.restart();
    assert_held(&daemon, &old);
}

#[test]
fn a_disk_that_fails_every_read_loses_no_item() {
    require_lab!("nsenter", "strace");
    let router = Router::new();
    let items = router.publish("");
    let daemon = router.start_with(&items);
    let failing = router.trace(&daemon, &["--trace=pread64", "--inject=pread64:error=EIO"]);
    assert!(items.iter().all(|item| !daemon.holds(item)));
    assert!(daemon.log().contains("is gone"), "{}", daemon.log());
    failing.terminate();
    assert_held(&daemon, &items);
}

#[test]
fn a_start_without_the_disk_writes_nothing_below_its_mount_point() {
    require_lab!("nsenter");
    let router = Router::new();
    router.sh("umount store; mkdir etc; echo /dev/sdz1 $PWD/store ext4 nofail >etc/fstab
        mount -t overlay -o lowerdir=etc:/etc overlay /etc");
    let (daemon, items) = (router.start(""), router.publish(""));
    fetch(&daemon, &items);
    wait_for_fault(&daemon, "unopened", "nothing is mounted");
    router.assert_purge_fails(&items[0], "cannot be opened");
    assert_eq!(router.sh("find store -mindepth 1"), "");
}

#[test]
fn damage_is_a_problem_and_is_counted() {
    require_lab!("nsenter");
    let router = Router::new();
    let items = router.publish("");
    let daemon = router.start_with(&items);
    let found = router.sh("find $PWD/store/v1 -size +16k -type f; find $PWD/store/v2 -name 02_ff");
    for path in found.lines() {
        let path = format!("/proc/{}/root{path}", router.keeper.id());
        fs::File::options().write(true).open(path).unwrap().write_all_at(b"rot!", 9000).unwrap();
    }
    for item in &items[1..] {
        let before = daemon.status().number("store", "damaged");
        daemon.fetch(item);
        assert!(daemon.status().number("store", "damaged") > before, "{}", item.url);
        wait_for_fault(&daemon, "damaged", "damaged files");
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn damage_is_no_longer_a_problem_once_the_disk_works() {
    require_lab!("nsenter");
    let router = Router::new();
    let items = router.publish("");
    let daemon = router.start_with(&items[..1]);
    router.sh("truncate --size 100 store/v1/??/*");
    fetch(&daemon, &items);
    wait_for_fault(&daemon, "damaged", "damaged files");
    wait_for_mending(&daemon);
}

#[test]
fn a_start_with_less_memory_serves_before_it_has_deleted_the_rest() {
    require_lab!("nsenter", "strace");
    const FILES: u128 = 30_000;
    let router = Router::new();
    let pinned = [1000, 600_000].map(|len| router.origin.publish(&format!("/{len}"), len, 7200));
    let daemon = router.start("");
    router.node().cache_user(&format!("pin {} {}", pinned[0].url, pinned[1].url)).success();
    daemon.terminate().success();
    router.origin.stop();
    // A start reads only names. These expire long after the pins.
    let store = format!("/proc/{}/root{}/store", router.keeper.id(), router.node().dir().display());
    for number in 0..FILES {
        let id = format!("{:032x}", number.reverse_bits());
        let shelf = format!("{store}/v1/{}", &id[..2]);
        fs::create_dir_all(&shelf).unwrap();
        fs::write(format!("{shelf}/{id}_{:016x}_9000_{}_0", 1, (1 << 40) + number), "").unwrap();
    }
    let files =
        || router.sh("find store/v1 -mindepth 2 -type f | wc -l").trim().parse::<u64>().unwrap();

    let strace = "strace --daemonize -f --seccomp-bpf --output=/dev/null --trace=unlink";
    let stalled = format!("{} {strace} --inject=unlink:delay_enter=1s", router.enter());
    let args = format!("{} --store store --memory 4M", Mesh::GATEWAY);
    let daemon = Daemon::start(router.node(), &Program::under_test().behind(&stalled), &args);
    assert_held(&daemon, &pinned);
    assert!(files() > FILES as u64 / 2 && daemon.status().items() < FILES as u64 / 2);
    daemon.kill();
    wait_until("its lock", || router.sh("flock -n store/v1 echo free || true").contains("free"));

    let daemon = router.start("--memory 4M");
    wait_until("the sweep", || files() == daemon.status().items());
    assert_held(&daemon, &pinned);
}
