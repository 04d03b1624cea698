//! A pin that is held is on the disk, and stays sound there.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use cache_lab::{Daemon, Item, Mesh, Process, Program, Topology, require_lab, wait_until};

use super::indexes::publish_release;
use super::{HASTY, MB, assert_fails, expired, first_pin, json};

/// One router, so that no other has a copy.
fn alone(args: &str) -> Mesh {
    Mesh::start(Topology::chain(1).build(), &format!("--store store {HASTY} {args}"))
}

/// One that is read at once, one that stays in its file, and one in pieces.
fn publish(mesh: &Mesh) -> ([Item; 3], String) {
    let items = [20_000, 200_000, 600_000].map(|len| expired(mesh, &format!("/{len}"), len).item());
    let command = format!("pin {}", items.each_ref().map(|it| &*it.url).join(" "));
    (items, command)
}

/// Flips a bit in each file that has bytes of a body, and returns a test of whether all are mended.
fn rot(mesh: &Mesh) -> impl Fn() -> bool + use<> {
    let node = mesh.node(1).clone();
    let read = move || {
        let names = node.sh("find store -type f -size +16k ! -path '*/drafts/*' || true");
        let read = |name| Some((node.dir().join(name), fs::read(node.dir().join(name)).ok()?));
        names.lines().filter_map(read).collect::<Vec<_>>()
    };
    let mut rotten = Vec::new();
    for (path, bytes) in read() {
        let damaged = [&[bytes[9000] ^ 1], &bytes[9001..9032]].concat();
        fs::File::options().write(true).open(path).unwrap().write_all_at(&damaged, 9000).unwrap();
        rotten.push(damaged);
    }
    assert_eq!(rotten.len(), 5);
    move || {
        let is_sound = |bytes: &[u8]| rotten.iter().all(|it| **it != bytes[9000..9032]);
        read().iter().filter(|(_, bytes)| is_sound(bytes)).count() == 5
    }
}

fn assert_outlast_a_restart(mesh: &mut Mesh, items: &[Item]) {
    mesh.origin.stop();
    mesh.daemon(1).kill();
    mesh.daemon_mut(1).restart();
    items.iter().for_each(|item| _ = mesh.fetch(1, item));
}

#[test]
fn pinning_again_mends_what_has_rotted() {
    require_lab!();
    let mut mesh = alone("");
    let (items, pin) = publish(&mesh);
    mesh.node(1).cache_user(&pin).success();
    let is_mended = rot(&mesh);
    mesh.node(1).write("store/pins.json", "{");
    mesh.node(1).cache_user(&pin).success();
    assert!(is_mended());
    assert_outlast_a_restart(&mut mesh, &items);
}

#[test]
fn rot_is_found_and_mended_unasked() {
    require_lab!();
    let mut mesh = alone("--pin-interval 1s");
    let image = mesh.publish("/fresh", 600_000, 600);
    let items = [mesh.publish("/a", 20_000, 600), mesh.publish("/b", 200_000, 600), image];
    mesh.node(1)
        .cache_user(&format!("pin {} {} {}", items[0].url, items[1].url, items[2].url))
        .success();
    wait_until("the mending", rot(&mesh));
    assert_outlast_a_restart(&mut mesh, &items);
}

/// One router whose store is a file system of 2 MB, in the mount namespace of the process.
fn on_own_mount() -> (Mesh, Process) {
    let lab = Topology::chain(1).build();
    // This process keeps the mount while daemons come and go.
    let script =
        "mkdir store; mount -t tmpfs -o size=2m tmpfs store; echo mounted >&2; exec sleep 600";
    let keeper = lab.node(1).spawn(Command::new("sh").args(["-ec", script]));
    wait_until("the mount", || keeper.log().contains("mounted"));
    let (process, store) = (format!("/proc/{}", keeper.id()), lab.node(1).dir().join("store"));
    let program = Program::under_test().behind(&format!("nsenter --mount={process}/ns/mnt"));
    let args = format!("{} {HASTY} --store {}", Mesh::GATEWAY, store.display());
    (Mesh::start_each(lab, |node| Some(Daemon::start(node, &program, &args))), keeper)
}

#[test]
fn a_pin_fails_while_the_disk_is_full_and_is_written_once_there_is_room() {
    require_lab!("nsenter");
    let (mut mesh, keeper) = on_own_mount();
    let (process, store) = (format!("/proc/{}", keeper.id()), mesh.node(1).dir().join("store"));
    let (items, pin) = publish(&mesh);
    let filler = format!("{process}/root{}/filler", store.display());
    assert!(fs::write(&filler, vec![1; 2 << 20]).is_err());
    assert_fails(mesh.node(1), &pin, &["a restart would lose it", "No space left", "3 of 3"]);
    mesh.origin.stop();
    items.iter().for_each(|item| _ = mesh.fetch(1, item));

    fs::remove_file(filler).unwrap();
    mesh.node(1).cache_user(&pin).success();
    assert_outlast_a_restart(&mut mesh, &items);
}

#[test]
fn a_pin_fails_if_its_list_cannot_be_saved_or_the_store_cannot_be_opened() {
    require_lab!();
    let mut mesh = alone("");
    let (items, pin) = publish(&mesh);
    mesh.node(1).sh("mkdir store/pins.json.part");
    assert_fails(mesh.node(1), &pin, &["a restart would lose it", "pins.json"]);
    mesh.node(1).sh("rmdir store/pins.json.part");
    wait_until("the list to be saved", || first_pin(mesh.node(1))["state"] == "held");
    assert_outlast_a_restart(&mut mesh, &items);

    mesh.origin.resume();
    mesh.daemon(1).kill();
    mesh.node(1).sh("rm -r store; touch store");
    mesh.daemon_mut(1).restart();
    assert_fails(mesh.node(1), &pin, &["a restart would lose it", "cannot be opened"]);
}

#[test]
fn a_restart_while_the_next_release_is_half_fetched_keeps_the_old_one() {
    require_lab!();
    let mut mesh = alone("--pin-interval 1s");
    let (manifest, plain) =
        (mesh.origin.url("/stable/stable.manifest"), expired(&mesh, "/plain", MB));
    let (old, old_text) = publish_release(&mesh, 1);
    let items = [old.item(), plain.item()];
    mesh.node(1).cache_user(&format!("pin --from {manifest} --match c7")).success();
    mesh.node(1).cache_user(&format!("pin {}", plain.url)).success();

    let (new, new_text) = publish_release(&mesh, 2);
    new.stall_at(MB / 2);
    wait_until("the new image", || new.sent() > 100_000);
    plain.replace();
    mesh.daemon(1).fetch_range(&plain, 0..100);
    mesh.daemon(1).kill();
    assert_outlast_a_restart(&mut mesh, &items);
    assert_eq!(mesh.daemon(1).get(&manifest).text(), old_text);

    new.release();
    mesh.origin.resume();
    mesh.node(1).cache_user(&format!("pin --from {manifest} --match c7")).success();
    assert_outlast_a_restart(&mut mesh, &[new.item()]);
    assert_eq!(mesh.daemon(1).get(&manifest).text(), new_text);
}

#[test]
fn the_list_is_added_to_and_a_torn_last_line_loses_no_other() {
    require_lab!();
    let mut mesh = alone("");
    let path = mesh.node(1).dir().join("store/pins.json");
    let items = ["/a", "/b", "/c", "/d"].map(|path| expired(&mesh, path, 1500).item());
    let run = |mesh: &Mesh, command: &str, at: usize| {
        let before = fs::read(&path).unwrap_or_default();
        mesh.node(1).cache_user(&format!("{command} {}", items[at].url)).success();
        let after = fs::read(&path).unwrap();
        assert!(after.len() > before.len() && after.starts_with(&before), "{command} {at}");
    };
    (0..3).for_each(|at| run(&mesh, "pin", at));
    run(&mesh, "unpin", 1);
    mesh.daemon(1).kill();
    mesh.node(1).sh(r#"printf '\n{"pins":[{"p' >> store/pins.json"#);
    mesh.daemon_mut(1).restart();
    mesh.node(1).cache_user(&format!("pin {}", items[3].url)).success();

    let [a, _, c, d] = items;
    assert_outlast_a_restart(&mut mesh, &[a, c, d]);
    assert_eq!(json(mesh.node(1), "pins")["pins"].as_array().unwrap().len(), 3);
    assert!(!path.with_extension("json.damaged").exists());
}

#[test]
fn the_list_is_written_anew_once_most_of_it_is_out_of_date() {
    require_lab!();
    let mut mesh = alone("");
    let [kept, passing] = ["/kept".to_owned(), format!("/{}", "a".repeat(7000))]
        .map(|path| expired(&mesh, &path, 9).item());
    mesh.node(1).cache_user(&format!("pin {}", kept.url)).success();
    for command in ["pin", "unpin"].repeat(6) {
        mesh.node(1).cache_user(&format!("{command} {}", passing.url)).success();
    }
    assert!(fs::metadata(mesh.node(1).dir().join("store/pins.json")).unwrap().len() < 150_000);
    assert_outlast_a_restart(&mut mesh, &[kept]);
}

#[test]
fn no_command_succeeds_while_the_disk_is_read_only_or_unmounted() {
    require_lab!("nsenter");
    let (mut mesh, keeper) = on_own_mount();
    let node = mesh.node(1).clone();
    let (inside, store) = (format!("nsenter -m -t {}", keeper.id()), node.dir().join("store"));
    let on_store = |command: &str| node.sh(&format!("{inside} {command} {}", store.display()));
    let items = ["/a", "/b", "/c"].map(|path| expired(&mesh, path, 1500).item());
    let [a, b, c] = items.each_ref().map(|item| &item.url);
    node.cache_user(&format!("pin {a} {b} {c}")).success();

    on_store("mount -o remount,bind,ro");
    assert_fails(&node, &format!("unpin {a}"), &["a restart would undo it", "Read-only"]);
    assert_fails(&node, "unpin --all", &["a restart would undo it"]);
    on_store("mount -o remount,bind,rw");
    node.cache_user(&format!("pin {b} {c}")).success();
    assert_outlast_a_restart(&mut mesh, &items[1..]);
    assert_eq!(json(&node, "pins")["pins"].as_array().unwrap().len(), 2);

    on_store("umount --lazy");
    assert_fails(&node, &format!("unpin {b}"), &["a restart would undo it", "not mounted"]);
    assert_fails(&node, &format!("pin {c}"), &["cannot pin"]);
    assert!(!on_store("ls").contains("pins.json"));
}

/// Opening a FIFO waits for ever, as a write to a stalled disk does.
fn with_stalled_list() -> (Mesh, Item) {
    let mesh = alone("");
    mesh.node(1).sh("mkfifo store/pins.json.part");
    let item = expired(&mesh, "/pinned", 1500).item();
    (mesh, item)
}

#[test]
fn clients_are_served_while_the_list_waits_for_the_disk() {
    require_lab!();
    let (mesh, item) = with_stalled_list();
    let node = mesh.node(1);
    let command = node.spawn(&mut Program::under_test().command(&format!("pin {}", item.url)));
    wait_until("the file", || first_pin(node)["complete"] == true);
    mesh.fetch(1, &mesh.publish("/other", 1500, 600));
    assert_eq!(first_pin(node)["state"], "fetching");
    node.sh("cat store/pins.json.part");
    wait_until("the pin", || first_pin(node)["state"] == "held");
    command.wait();
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn commands_fail_when_the_disk_has_stalled() {
    require_lab!();
    let (mesh, item) = with_stalled_list();
    for command in ["pin", "unpin"] {
        assert_fails(mesh.node(1), &format!("{command} {}", item.url), &["does not answer"]);
    }
}
