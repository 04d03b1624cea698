//! Attaching and detaching.

use aya::programs::tc::{self, NlOptions, TcAttachOptions};
use aya::programs::{SchedClassifier, TcAttachType};
use cache_lab::require_lab;
use cache_user::kernel::{self, Error, Kernel, Mode, TcHook, XdpHook};
use nix::net::if_::if_nametoindex;

use crate::rig::{self, INTERFACE, Rig, run, without_other_children};

/// How many programs the interface has at TC ingress, and whether it has one at XDP.
pub fn attached(name: &str) -> (usize, bool) {
    let tcx = SchedClassifier::query_tcx(name, TcAttachType::Ingress).map_or(0, |(_, it)| it.len());
    let filters = run(&format!("tc filter show dev {name} ingress"));
    let xdp = run(&format!("ip link show dev {name}")).contains("xdp");
    (tcx + filters.matches("handle").count(), xdp)
}

#[test]
fn veth_gets_xdp_only_when_asked_and_then_in_generic_mode() {
    require_lab!();
    let mut rig = Rig::new();
    run("ip link add name left type veth peer name right");
    let ifindex = if_nametoindex("left").unwrap();
    let tcx = kernel::probe().unwrap().tcx;
    for (mode, xdp) in [(Mode::Auto, None), (Mode::Xdp, Some(XdpHook::Generic)), (Mode::Tc, None)] {
        let hook = without_other_children(|| rig.kernel.attach("left", ifindex, mode)).unwrap();
        assert_eq!((hook.xdp, hook.tc == TcHook::Tcx), (xdp, tcx));
        assert_eq!(attached("left"), (1, xdp.is_some()));
    }
    without_other_children(|| rig.kernel.detach(ifindex));
    assert_eq!(attached("left"), (0, false));
}

#[test]
fn a_killed_daemons_filter_is_replaced_and_a_drop_leaves_nothing() {
    require_lab!();
    let mut rig = Rig::new();
    without_other_children(|| rig.kernel.detach(rig.ifindex));
    let mut earlier = aya::EbpfLoader::new();
    let tables = ["ACL", "LOCAL_MACS", "BATMAN_STACKS", "NEXT_HOPS"];
    for map in ["INDEX", "FRAMES", "HINTS", "TOKEN_BUCKETS"].into_iter().chain(tables) {
        earlier.map_max_entries(map, 1);
    }
    earlier.map_max_entries("EVENTS", 1 << 16).map_max_entries("PUNTS", 1 << 16);
    let mut earlier = earlier.load(&rig::object()).unwrap();
    let program = earlier.program_mut(kernel::TC_ETHERNET).unwrap();
    let program: &mut SchedClassifier = program.try_into().unwrap();
    program.load().unwrap();
    let _ = tc::qdisc_add_clsact(INTERFACE);
    let netlink = TcAttachOptions::Netlink(NlOptions::default());
    program.attach_with_options(INTERFACE, TcAttachType::Ingress, netlink).unwrap();
    std::mem::forget(earlier);
    assert_eq!(attached(INTERFACE), (1, false));

    let hook = rig.kernel.attach(INTERFACE, rig.ifindex, Mode::Auto).unwrap();
    assert!(hook.to_string().starts_with("xdp+tc"));
    assert_eq!(attached(INTERFACE), (1, true));
    without_other_children(|| drop(rig.kernel));
    assert_eq!(attached(INTERFACE), (0, false));
}

#[test]
fn an_interface_that_is_gone_can_be_detached_but_not_attached() {
    require_lab!();
    let Rig { mut kernel, tap, ifindex, .. } = Rig::new();
    run(&format!("ip link del dev {INTERFACE}"));
    drop(tap);
    kernel.detach(ifindex);
    let error = kernel.attach(INTERFACE, ifindex, Mode::Auto).unwrap_err().to_string();
    assert!(error.contains(INTERFACE) && error.contains("No such device"), "{error}");
}

#[test]
#[expect(unsafe_code, reason = "libc's wrapper would change the user of every thread")]
fn without_privilege_the_error_names_the_cure() {
    require_lab!();
    let nobody = std::thread::spawn(|| {
        // SAFETY: it takes no pointer.
        assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 65534) }, 0);
        Kernel::load(0).err().unwrap()
    });
    let error = nobody.join().unwrap();
    assert!(matches!(error, Error::Privilege { .. }), "{error}");
}
