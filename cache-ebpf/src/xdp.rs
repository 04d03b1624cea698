//! The XDP hook. It cannot grow a packet far, so it only answers with offers. All else goes on,
//! uncounted, to TC.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use cache_common::Outcome;
use cache_common::decision::Verdict;
use cache_common::wire::Flags;

use crate::headers::{Ip, Ipv4, Ipv6, Macs};
use crate::inbound::Inbound;
use crate::maps::items::IndexSlot;
use crate::maps::{counters, local_macs, policy};
use crate::packet::Packet;
use crate::{batman, outbound, tables};

#[xdp]
#[inline(always)]
pub(crate) fn mesh_cache_xdp(ctx: XdpContext) -> u32 {
    let (start, end) = ctx.linear();
    if start + Macs::HEADER_LEN > end {
        return XDP_PASS;
    }
    // SAFETY: the Ethernet header ends before `end`, and starts at an even address.
    let action = match unsafe { *((start + size_of::<Macs>()) as *const u16) } {
        Ipv4::ETHER_TYPE => answer::<Ipv4>(&ctx),
        Ipv6::ETHER_TYPE => answer::<Ipv6>(&ctx),
        _ => None,
    };
    action.unwrap_or(XDP_PASS)
}

#[inline(always)]
fn answer<I: Ip>(ctx: &XdpContext) -> Option<u32> {
    let (mut inbound, outbound) = Inbound::<I>::read(ctx)?;
    if !inbound.is_request() {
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
    let Verdict::Offer { held, kept, .. } = tables::decide(ctx, &mut inbound, Some(entry), now)
    else {
        return None;
    };
    outbound.start_reply(&inbound, &held, kept, now);
    batman::find_way_back(ctx, &mut inbound, &outbound.reply().header.requester)?;
    if outbound::offer(ctx, &inbound, outbound).is_none() {
        counters::count(Outcome::Failed);
        return Some(XDP_DROP);
    }
    entry.report_hit(inbound.event, Outcome::XdpOffer, now);
    counters::count(Outcome::XdpOffer);
    Some(XDP_TX)
}
