//! Real frames through attached programs, on links of each kind.

use cache_common::Outcome;
use cache_common::wire::{FIXED_LEN, FRAME_PAYLOAD};
use cache_lab::require_lab;
use cache_user::kernel::{Budget, Mode};

use crate::datagram::{Checksum, Datagram, ETHERNET_LEN};
use crate::rig::{self, INTERFACE, Rig, request_frame};

fn rig_on(tap_flags: libc::c_int, mode: Mode) -> Rig {
    Rig::with(tap_flags, mode, Budget::split(0))
}

/// Asks for an item of three frames in each family. The link lacks the first `skipped` bytes of an
/// Ethernet frame, and each request comes in two pieces that meet at `cut`.
fn assert_serves(mut rig: Rig, skipped: usize, cut: usize) {
    let bytes = rig.hold(0, 3000);
    for v4 in [true, false] {
        let request = rig::request(v4, 0).frame(Checksum::Finished);
        rig.tap.send(&[&request[skipped..cut], &request[cut..]]);
        for share in bytes.chunks(FRAME_PAYLOAD).rev() {
            let frame = [&request[..skipped], &rig.tap.receive()].concat();
            let reply = Datagram::parse(&frame, &[Checksum::Finished]);
            assert_eq!(reply.to, rig::request(v4, 0).from);
            assert_eq!(reply.payload[FIXED_LEN..], *share);
        }
    }
}

#[test]
fn a_link_without_an_ethernet_header_is_served() {
    require_lab!();
    assert_serves(rig_on(libc::IFF_TUN, Mode::Xdp), ETHERNET_LEN, 50);
}

#[test]
fn a_request_in_pages_is_served() {
    require_lab!();
    let flags = libc::IFF_TAP | libc::IFF_NAPI | libc::IFF_NAPI_FRAGS;
    assert_serves(rig_on(flags, Mode::Tc), 0, ETHERNET_LEN);
}

#[test]
fn xdp_offers_large_items_and_leaves_small_ones_to_tc() {
    require_lab!();
    let mut rig = rig_on(libc::IFF_TAP, Mode::Auto);
    rig.hold(1, 100_000);
    rig.tap.send(&[&request_frame(1)]);
    Datagram::parse(&rig.tap.receive(), &[Checksum::Finished]);
    assert_eq!((rig.count(Outcome::XdpOffer), rig.count(Outcome::Offer)), (1, 0));
    assert_serves(rig, 0, 50);
}

#[test]
fn a_tagged_frame_is_left_to_its_vlan() {
    require_lab!();
    let mut rig = rig_on(libc::IFF_TAP, Mode::Xdp);
    rig.hold(1, 100_000);
    let request = request_frame(1);
    rig.tap.send(&[&request[..12], &[0x81, 0x00, 0, 5], &request[12..]]);
    // An offer would come ahead of these frames.
    assert_serves(rig, 0, 50);
}

#[test]
fn a_link_too_narrow_for_frames_leaves_them_to_the_daemon() {
    require_lab!();
    let mut rig = rig_on(libc::IFF_TAP, Mode::Tc);
    rig.hold(0, 3000);
    rig::run(&format!("ip link set dev {INTERFACE} mtu 1200"));
    rig.tap.send(&[&request_frame(0)]);
    cache_lab::wait_until("a hand-up", || rig.drain().1.len() == 1);
    rig::run(&format!("ip link set dev {INTERFACE} mtu 1280"));
    assert_serves(rig, 0, 50);
}
