//! Hooks that someone else removes or replaces, and VLANs that come later.

#![expect(unsafe_code, reason = "aya can neither detach another's link nor load bare instructions")]

use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use cache_lab::{Topology, require_lab, wait_until};
use cache_user::kernel::{self, Hook, Mode, TcHook, XdpHook};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::datagram::{Checksum, Datagram};
use crate::hooks::attached;
use crate::rig::{INTERFACE, Rig, request_frame, run, without_other_children};

const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const LINK_GET_FD_BY_ID: i32 = 30;
const LINK_DETACH: i32 = 34;

/// A program type, and where it attaches.
const TCX: [u32; 2] = [3, 46];
const XDP: [u32; 2] = [6, 37];

fn bpf(command: i32, attributes: &[u32]) -> Option<i32> {
    // SAFETY: these commands only read their attributes, and what those point to.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    };
    (result >= 0).then_some(result as i32)
}

fn open(command: i32, attributes: &[u32]) -> Option<OwnedFd> {
    // SAFETY: the descriptor is new.
    bpf(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Attaches somebody else's program, which passes everything, if the hook has room.
fn attach_another(ifindex: u32, [kind, hook]: [u32; 2]) -> Option<OwnedFd> {
    let [a, b, c, d] = if kind == XDP[0] { 2_i32 } else { -1 }.to_ne_bytes();
    let code = [0xb7, 0, 0, 0, a, b, c, d, 0x95, 0, 0, 0, 0, 0, 0, 0];
    let [code_at, licence_at]: [[u32; 2]; 2] =
        zerocopy::transmute!([code.as_ptr() as u64, c"GPL".as_ptr() as u64]);
    let program = open(PROG_LOAD, &[[kind, 2], code_at, licence_at].concat()).unwrap();
    open(LINK_CREATE, &[program.as_raw_fd() as u32, ifindex, hook])
}

/// Does `bpftool link detach` to the links that `process` has on an interface, and counts them.
fn detach_links(process: &str, ifindex: u32) -> usize {
    let files = fs::read_dir(format!("/proc/{process}/fdinfo")).unwrap();
    let ids = files.filter_map(|file| {
        let info = fs::read_to_string(file.ok()?.path()).ok()?;
        let field = |name| info.lines().find_map(|it| it.strip_prefix(name)?.trim().parse().ok());
        field("link_id:").filter(|_| field("ifindex:") == Some(ifindex))
    });
    let detach = |id: u32| {
        let link = open(LINK_GET_FD_BY_ID, &[id]).unwrap();
        bpf(LINK_DETACH, &[link.as_raw_fd() as u32]).unwrap();
    };
    ids.map(detach).count()
}

/// A rig whose interface has an index that no other test's has, so that its links can be told apart.
fn rig_with_veth(ifindex: u32) -> Rig {
    let rig = Rig::new();
    run(&format!("ip link add name left index {ifindex} type veth peer name right"));
    rig
}

fn restore(rig: &mut Rig) -> Hook {
    without_other_children(|| rig.kernel.restore(INTERFACE, rig.ifindex)).unwrap().unwrap()
}

/// A rig with a netlink filter on any kernel, since the links that come with it leave tcx no room.
fn rig_with_filter(first: &str) -> (Rig, Vec<OwnedFd>) {
    let mut rig = Rig::new();
    without_other_children(|| rig.kernel.detach(rig.ifindex));
    run(&format!("tc qdisc del dev {INTERFACE} clsact; {first}"));
    let others = (0..64).map_while(|_| attach_another(rig.ifindex, TCX)).collect();
    assert_eq!(rig.kernel.attach(INTERFACE, rig.ifindex, Mode::Tc).unwrap().tc, TcHook::Netlink);
    rig.hold(0, 100);
    (rig, others)
}

fn filters() -> String {
    run(&format!("tc filter show dev {INTERFACE} ingress"))
}

#[test]
fn a_filter_comes_back_after_it_or_its_qdisc_is_deleted() {
    require_lab!();
    let (mut rig, _others) = rig_with_filter("true");
    for removal in ["filter del dev air0 ingress", "qdisc del dev air0 clsact"] {
        run(&format!("tc {removal}"));
        assert_eq!(filters(), "");
        restore(&mut rig);
        let restored = filters();
        assert_eq!(restored.matches("handle").count(), 1);
        rig.tap.send(&[&request_frame(0)]);
        Datagram::parse(&rig.tap.receive(), &[Checksum::Finished]);
        restore(&mut rig);
        assert_eq!(filters(), restored);
    }
}

#[test]
fn sqm_can_stop_and_start_around_the_filter() {
    require_lab!();
    let [add, delete] =
        ["add", "del"].map(|it| format!("tc qdisc {it} dev air0 handle ffff: ingress"));
    let (mut rig, _others) = rig_with_filter(&add);
    run(&delete);
    restore(&mut rig);
    // This fails if the qdisc has come back as `clsact`.
    run(&format!("{delete} && {add}"));
    restore(&mut rig);
    // SQM's own filter has priority 10, and may be added after this one.
    assert!(filters().contains("pref 1 bpf"), "{}", filters());
}

#[test]
fn a_filter_that_has_taken_the_place_of_ours_is_left_alone() {
    require_lab!();
    let (mut rig, _others) = rig_with_filter("true");
    run("tc filter replace dev air0 ingress pref 1 handle 1 bpf bytecode '1,6 0 0 0'");
    restore(&mut rig);
    let both = filters();
    assert!(both.contains("bytecode") && both.contains(kernel::TC_ETHERNET), "{both}");
}

#[test]
fn detached_links_come_back_and_xdp_waits_for_another_program_to_leave() {
    require_lab!();
    const INDEX: u32 = 7001;
    let mut rig = rig_with_veth(INDEX);
    let hook = rig.kernel.attach("left", INDEX, Mode::Xdp).unwrap();
    let mut restore = || rig.kernel.restore("left", INDEX).unwrap().unwrap();
    assert!(detach_links("self", INDEX) > 0);
    assert!(!attached("left").1);
    assert_eq!((restore(), attached("left")), (hook, (1, true)));

    detach_links("self", INDEX);
    let other = attach_another(INDEX, XDP).unwrap();
    assert_eq!(restore(), Hook { xdp: None, ..hook });
    without_other_children(|| drop(other));
    assert_eq!((restore(), attached("left")), (hook, (1, true)));
}

#[test]
fn a_daemon_that_has_dropped_its_privileges_brings_its_hooks_back() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let node = lab.node(1);
    let daemon = node.daemon("--datapath xdp");
    let name = &node.interfaces()[0];
    let ifindex = node.enter(|| nix::net::if_::if_nametoindex(&**name)).unwrap();
    node.sh(&format!("tc qdisc del dev {name} clsact || true"));
    detach_links(&daemon.id().to_string(), ifindex);
    wait_until("the hooks", || node.enter(|| attached(name)) == (1, true));
    assert!(daemon.status().hook(name).unwrap().starts_with("xdp+tc"));
}

#[test]
#[ignore = "run by `cargo xtask vm`"]
fn a_vlan_is_found_without_proc_and_takes_xdp_out_of_the_driver() {
    let mut rig = Rig::new();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
        .unwrap();
    assert_eq!(restore(&mut rig).xdp, Some(XdpHook::Native));
    run(&format!("ip link add link {INTERFACE} name tagged type vlan id 17"));
    mount(Some("none"), "/proc", Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
    assert_eq!(restore(&mut rig).xdp, Some(XdpHook::Generic));
    let hook = without_other_children(|| rig.kernel.attach(INTERFACE, rig.ifindex, Mode::Auto));
    assert_eq!(hook.unwrap().xdp, None);
    run("ip link del dev tagged");
    assert_eq!(restore(&mut rig).xdp, Some(XdpHook::Native));
}
