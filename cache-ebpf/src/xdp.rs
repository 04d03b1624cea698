//! The XDP hook. It cannot grow a packet far, so it only answers with offers. All else goes on,
//! uncounted, to TC.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use cache_common::Outcome;
use cache_common::wire::Flags;

use crate::headers::Macs;
use crate::maps::items::{self, IndexSlot};
use crate::maps::scratch::{self, Scratch};
use crate::maps::{counters, local_macs, policy};
use crate::packet::Packet;
use crate::{batman, inbound, outbound};

#[xdp]
#[inline(always)]
pub(crate) fn mesh_cache_xdp(ctx: XdpContext) -> u32 {
    let (start, end) = ctx.linear();
    if start + Macs::HEADER_LEN > end {
        return XDP_PASS;
    }
    // SAFETY: the Ethernet header ends before `end`, and starts at an even address.
    let ether_type = unsafe { *((start + size_of::<Macs>()) as *const u16) };
    answer(&ctx, ether_type).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn answer(ctx: &XdpContext, ether_type: u16) -> Option<u32> {
    let policy = inbound::screen(ctx, ether_type)?;
    let Scratch { inbound, decision, outbound } = scratch::take()?;
    inbound.read(ctx, ether_type, policy)?;
    if !inbound.is_request(policy) {
        return None;
    }
    let header = &inbound.request().header;
    let entry = IndexSlot::find(&header.index_key())?;
    // Deciding on frames would charge the requester's token bucket, and TC would charge it again.
    if entry.get().is_small() && !header.flags.any(Flags::OFFER_ONLY) {
        return None;
    }
    if !local_macs::is_own(ctx.ifindex(), inbound.macs.destination) {
        return None;
    }
    let now = policy::now();
    decision.make(ctx, policy, inbound, Some(entry), now);
    if !decision.is_offer() {
        return None;
    }
    outbound.start_reply(policy, inbound, decision, now)?;
    batman::find_way_back(ctx, inbound, &decision.to)?;
    if outbound::offer(ctx, inbound, outbound).is_none() {
        counters::count(Outcome::Failed);
        return Some(XDP_DROP);
    }
    items::report_hit(&decision.held, &mut inbound.event, Outcome::XdpOffer, now);
    counters::count(Outcome::XdpOffer);
    Some(XDP_TX)
}
