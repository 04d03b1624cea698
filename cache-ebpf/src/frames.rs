//! Sends a small item from TC. The request's buffer becomes each frame in turn.

use core::ptr;

use aya_ebpf::helpers::{bpf_check_mtu, bpf_clone_redirect};
use cache_common::maps::FrameKey;
use cache_common::verifier::forget;
use cache_common::wire::{FIXED_LEN, FRAME_PAYLOAD, FrameSet, MAX_FRAMES};
use cache_common::{Addr, Sum};

use crate::inbound::Inbound;
use crate::maps::items;
use crate::opaque;
use crate::outbound::{self, Outbound};
use crate::packet::{Packet, Skb};

/// Whether the first of `frames` is in the map, and the link is wide enough for any of them. If
/// not, the request is still whole and the daemon can answer it.
#[inline(always)]
pub(crate) fn can_send<const E: bool>(
    skb: &Skb<E>,
    outbound: &mut Outbound,
    frames: FrameSet,
) -> bool {
    // The lowest bit's position, without a branch.
    let index = u32::from(!frames.0 & frames.0.wrapping_sub(1)).count_ones();
    let mut len = (outbound.len() + FRAME_PAYLOAD) as u32;
    // SAFETY: the helper reads and writes `len` alone.
    let fits = unsafe { bpf_check_mtu(skb.raw.cast(), 0, &raw mut len, 0, 0) } == 0;
    fits && items::frame(&key(outbound, index)).is_some()
}

/// Sends all of `frames` but the first, which it leaves in `skb`. Each that it sends costs a copy
/// of the buffer, so it goes backwards: an item's last frame is its shortest.
#[inline(always)]
pub(crate) fn send<const E: bool>(
    skb: &Skb<E>,
    inbound: &Inbound,
    outbound: &mut Outbound,
    frames: FrameSet,
    stop: &Addr,
    ident: u16,
) -> Option<()> {
    outbound::turn_around(skb, inbound)?;
    for index in (0..opaque::value(MAX_FRAMES)).rev() {
        let left = forget(u32::from(frames.0) << (31 - index));
        if left >> 31 == 0 {
            continue;
        }
        outbound.address_reply(stop, ident.wrapping_add(index as u16));
        write(skb, inbound, outbound, index)?;
        if left << 1 == 0 {
            break;
        }
        // A full queue loses this frame, and the requester asks for it again.
        // SAFETY: no pointer into the packet is held.
        unsafe { bpf_clone_redirect(skb.raw, skb.ifindex(), 0) };
    }
    Some(())
}

#[inline(always)]
fn write<const E: bool>(
    skb: &Skb<E>,
    inbound: &Inbound,
    outbound: &mut Outbound,
    index: usize,
) -> Option<()> {
    let key = key(outbound, index as u32);
    let frame = items::frame(&key)?;
    let (offset, len) = (inbound.payload_offset() + FIXED_LEN, frame.len as usize);
    skb.resize(offset + len)?;
    skb.store_part(offset, &frame.bytes, len)?;
    outbound.reply().make_frame(index);
    outbound.prepend(skb, len, Sum::of_word(frame.sum))?;
    // Since Linux 6.1 a deleted element may be reused at once, even while it is being read.
    ptr::eq(items::frame(&key)?, frame).then_some(())
}

#[inline(always)]
fn key(outbound: &mut Outbound, index: u32) -> FrameKey {
    let reply = outbound.reply();
    FrameKey { id: reply.header.id, version: reply.version, index }
}
