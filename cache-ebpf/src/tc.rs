//! The TC ingress hook, which carries out every verdict.

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use cache_common::decision::Verdict;
use cache_common::maps::{Access, Features};
use cache_common::wire::{CacheListEntry, CacheListMask, FIXED_LEN, Kind, Prefix, Reply, Trailer};
use cache_common::{Outcome, Sum, Time};
use zerocopy::transmute_ref;

use crate::headers::{Ip, Ipv4, Ipv6};
use crate::inbound::Inbound;
use crate::maps::batman::next_hop;
use crate::maps::events::{self, Urgency};
use crate::maps::items::IndexSlot;
use crate::maps::{acl, counters, policy, punts};
use crate::outbound::{self, Outbound};
use crate::packet::{Packet, Skb};
use crate::{batman, frames, tables};

const PACKET_HOST: u32 = 0;

#[classifier]
#[inline(always)]
pub(crate) fn mesh_cache_eth(ctx: TcContext) -> i32 {
    ingress::<true>(&ctx)
}

/// For links that carry bare IP: WireGuard, tun and the like.
#[classifier]
#[inline(always)]
pub(crate) fn mesh_cache_ip(ctx: TcContext) -> i32 {
    ingress::<false>(&ctx)
}

/// What becomes of the buffer.
#[derive(Clone, Copy)]
enum Fate {
    /// On to the next filter, and then the stack.
    Pass,
    /// Out by the interface it came in on.
    Return,
    Drop,
    /// On through batman-adv to this router's mesh interface, where it is counted.
    Divert,
}

#[inline(always)]
fn ingress<const E: bool>(ctx: &TcContext) -> i32 {
    let skb = &Skb::<E> { raw: ctx.skb.skb };
    let meta = skb.meta();
    // A tagged frame comes by again on its VLAN's own interface.
    if meta.pkt_type != PACKET_HOST || meta.vlan_present != 0 || meta.gso_size != 0 {
        return TC_ACT_UNSPEC;
    }
    let ether_type =
        if skb.is_wrapped() { batman::inner_type(skb).unwrap_or(0) } else { meta.protocol as u16 };
    let handled = match ether_type {
        Ipv4::ETHER_TYPE => handle::<Ipv4, E>(skb),
        Ipv6::ETHER_TYPE => handle::<Ipv6, E>(skb),
        _ => None,
    };
    let Some((outcome, fate)) = handled else {
        return TC_ACT_UNSPEC;
    };
    if !matches!(fate, Fate::Divert) {
        counters::count(outcome);
    }
    if matches!(outcome, Outcome::Failed) {
        debug!(ctx, "could not rewrite a request on interface {}", skb.ifindex());
    }
    match fate {
        Fate::Pass | Fate::Divert => TC_ACT_UNSPEC,
        // SAFETY: the helper takes no pointer.
        Fate::Return => unsafe { bpf_redirect(skb.ifindex(), 0) as i32 },
        Fate::Drop => TC_ACT_SHOT,
    }
}

/// `None` for what passes uncounted.
#[inline(always)]
fn handle<I: Ip, const E: bool>(skb: &Skb<E>) -> Option<(Outcome, Fate)> {
    let (mut inbound, outbound) = Inbound::<I>::read(skb)?;
    batman::admit(skb, &mut inbound, outbound)?;
    if !inbound.is_request() {
        return Some((observe(skb, &mut inbound)?, Fate::Pass));
    }
    // A buffer that was left half rewritten must go no further.
    Some(serve(skb, &mut inbound, outbound).unwrap_or((Outcome::Failed, Fate::Drop)))
}

/// Looks at a datagram that is no request.
#[inline(always)]
fn observe<I: Ip>(packet: &impl Packet, inbound: &mut Inbound<I>) -> Option<Outcome> {
    let reply: &Reply = transmute_ref!(&inbound.event.fixed);
    let prefix = &reply.header.prefix;
    if inbound.len() < size_of::<Prefix>() || !prefix.is_ours() || prefix.kind == Kind::REQUEST {
        return inbound.is_to_our_port().then_some(Outcome::Malformed);
    }
    let watched = inbound.policy.duties.any(Features::WATCH_REPLIES)
        && inbound.len() >= FIXED_LEN
        && reply.is_first_datagram()
        && policy::now() < inbound.policy.alive_until
        && acl::get(&inbound.envelope.ip.destination()) != Access::LOCAL;
    if !watched {
        return None;
    }
    let listed = prefix.kind == Kind::OFFER && reply.tail.fills(inbound.len());
    let tail = if listed { reply.tail } else { Trailer::default() };
    tables::load_list::<I, _>(packet, tail, &mut inbound.event.list);
    let sent = events::send(inbound.event, Outcome::ReplySeen, Urgency::Prompt);
    Some(if sent { Outcome::ReplySeen } else { Outcome::RingFull })
}

#[inline(always)]
fn serve<I: Ip, const E: bool>(
    skb: &Skb<E>,
    inbound: &mut Inbound<I>,
    outbound: &mut Outbound<I>,
) -> Option<(Outcome, Fate)> {
    let now = policy::now();
    let entry = IndexSlot::find(&inbound.request().header.index_key());
    let verdict = tables::decide(skb, inbound, entry, now);
    let outcome = verdict.outcome();
    let fate = match verdict {
        Verdict::Item { .. } | Verdict::Offer { .. } if skb.is_wrapped() => {
            batman::divert(skb, inbound, outbound)?;
            Fate::Divert
        }
        Verdict::Item { held, kept, frames, stop } => {
            outbound.start_reply(inbound, &held, kept, now);
            if batman::find_way_back(skb, inbound, &stop).is_none()
                || !frames::can_send(skb, outbound, frames)
            {
                return Some(punt(skb, inbound));
            }
            if kept != CacheListMask::NOBODY {
                outbound.envelope.udp.destination_port = inbound.policy.port.to_be();
            }
            report_hit(inbound, entry, outcome, now);
            frames::send(skb, inbound, outbound, frames, &stop, now.0 as u16)?;
            Fate::Return
        }
        Verdict::Offer { held, kept, .. } => {
            outbound.start_reply(inbound, &held, kept, now);
            let requester = &outbound.reply().header.requester;
            if batman::find_way_back(skb, inbound, requester).is_none() {
                return Some(punt(skb, inbound));
            }
            outbound::offer(skb, inbound, outbound)?;
            report_hit(inbound, entry, outcome, now);
            Fate::Return
        }
        Verdict::HandUp => return Some(punt(skb, inbound)),
        Verdict::Redirect { holder } => {
            if skb.is_wrapped() {
                let Some(mac) = next_hop(&holder) else { return Some(punt(skb, inbound)) };
                batman::readdress(skb, inbound, mac)?;
            }
            outbound.copy_request(inbound);
            outbound.envelope.ip.set_destination(&holder);
            let own = inbound.policy.own_addr(&inbound.event.arrival.source);
            outbound.request().redirect(holder, *own);
            outbound.overwrite(skb, inbound, 0, Sum::default())?;
            events::send(inbound.event, outcome, Urgency::Prompt);
            Fate::Pass
        }
        Verdict::Join(entry) => return Some((join(skb, inbound, outbound, &entry)?, Fate::Pass)),
        Verdict::Pass(_) => {
            let missed = matches!(outcome, Outcome::Miss | Outcome::Expired);
            if missed && inbound.policy.duties.any(Features::WATCH_REQUESTS) {
                events::send(inbound.event, outcome, Urgency::Prompt);
            }
            Fate::Pass
        }
    };
    Some((outcome, fate))
}

#[inline(always)]
fn report_hit<I: Ip>(
    inbound: &mut Inbound<I>,
    entry: Option<IndexSlot>,
    outcome: Outcome,
    now: Time,
) {
    if let Some(entry) = entry {
        entry.report_hit(inbound.event, outcome, now);
    }
}

#[inline(always)]
fn punt<I: Ip, const E: bool>(skb: &Skb<E>, inbound: &mut Inbound<I>) -> (Outcome, Fate) {
    inbound.event.arrival.outcome = Outcome::HandUp as u8;
    match punts::send(skb, &inbound.event.arrival, Inbound::<I>::payload_offset(skb)) {
        Some(()) => (Outcome::HandUp, Fate::Drop),
        None => (Outcome::RingFull, Fate::Pass),
    }
}

/// Appends `entry` to the Cache_List, unless the daemon cannot be told: without the list as it
/// stood, it could not send the reply on.
#[inline(always)]
fn join<I: Ip, const E: bool>(
    skb: &Skb<E>,
    inbound: &mut Inbound<I>,
    outbound: &mut Outbound<I>,
    entry: &CacheListEntry,
) -> Option<Outcome> {
    const ENTRY_LEN: usize = size_of::<CacheListEntry>();
    tables::load_list::<I, _>(skb, inbound.request().tail, &mut inbound.event.list);
    if !events::send(inbound.event, Outcome::Join, Urgency::Needed) {
        return Some(Outcome::RingFull);
    }
    let end = Inbound::<I>::payload_offset(skb) + inbound.len();
    skb.resize(end + ENTRY_LEN)?;
    skb.store(end, entry)?;
    outbound.copy_request(inbound);
    outbound.request().tail.list_len += 1;
    let sum = Sum::of_words::<{ ENTRY_LEN / 4 }>(transmute_ref!(entry));
    outbound.overwrite(skb, inbound, ENTRY_LEN, sum)?;
    Some(Outcome::Join)
}
