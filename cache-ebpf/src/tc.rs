//! The TC ingress hook, which carries out every verdict.

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use cache_common::maps::{Access, Features, Policy};
use cache_common::wire::{CacheListEntry, CacheListMask, FIXED_LEN, Kind, Prefix, Reply, Trailer};
use cache_common::{Outcome, Sum, Time};
use zerocopy::transmute_ref;

use crate::inbound::{self, Inbound};
use crate::maps::events::{self, Urgency};
use crate::maps::items::{self, IndexSlot};
use crate::maps::scratch::{self, Scratch};
use crate::maps::{acl, counters, policy, punts};
use crate::packet::{Packet, Skb};
use crate::{batman, frames, opaque, outbound, tables};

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
    let Some((outcome, fate)) = handle(skb, ether_type) else {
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
fn handle<const E: bool>(skb: &Skb<E>, ether_type: u16) -> Option<(Outcome, Fate)> {
    let policy = inbound::screen(skb, ether_type)?;
    let scratch = scratch::take()?;
    scratch.inbound.read(skb, ether_type, policy)?;
    let scratch = opaque::place(scratch);
    let Scratch { inbound, outbound, .. } = scratch;
    batman::admit(skb, policy, inbound, outbound)?;
    if !inbound.is_request(policy) {
        return Some((observe(skb, policy, inbound)?, Fate::Pass));
    }
    // A buffer that was left half rewritten must go no further.
    Some(serve(skb, policy, scratch).unwrap_or((Outcome::Failed, Fate::Drop)))
}

/// Looks at a datagram that is no request.
#[inline(always)]
fn observe(packet: &impl Packet, policy: &Policy, inbound: &mut Inbound) -> Option<Outcome> {
    let reply: &Reply = transmute_ref!(&inbound.event.fixed);
    let prefix = &reply.header.prefix;
    if inbound.len() < size_of::<Prefix>() || !prefix.is_ours() || prefix.kind == Kind::REQUEST {
        return inbound.is_to_our_port(policy).then_some(Outcome::Malformed);
    }
    let watched = policy.duties.any(Features::WATCH_REPLIES)
        && inbound.len() >= FIXED_LEN
        && reply.is_first_datagram()
        && policy::now() < policy.alive_until
        && acl::get(&inbound.envelope.destination()) != Access::LOCAL;
    if !watched {
        return None;
    }
    let listed = prefix.kind == Kind::OFFER && reply.tail.fills(inbound.len());
    let tail = if listed { reply.tail } else { Trailer::default() };
    tables::load_list(packet, inbound.payload_offset(), tail, &mut inbound.event.list);
    let sent = events::send(&mut inbound.event, Outcome::ReplySeen, Urgency::Prompt);
    Some(if sent { Outcome::ReplySeen } else { Outcome::RingFull })
}

#[inline(always)]
fn serve<const E: bool>(
    skb: &Skb<E>,
    policy: &Policy,
    scratch: &mut Scratch,
) -> Option<(Outcome, Fate)> {
    let now = policy::now();
    let scratch = opaque::place(scratch);
    let Scratch { inbound, decision, .. } = scratch;
    let entry = IndexSlot::find(&inbound.request().header.index_key());
    decision.make(skb, policy, inbound, entry, now);
    let scratch = opaque::place(scratch);
    let Scratch { inbound, decision, outbound } = scratch;
    match decision.outcome {
        Outcome::Item | Outcome::Offer | Outcome::Limited => {
            if skb.is_wrapped() {
                batman::divert(skb, inbound, outbound)?;
                return Some((decision.outcome, Fate::Divert));
            }
            outbound.start_reply(policy, inbound, decision, now)?;
            if batman::find_way_back(skb, inbound, &decision.to).is_some()
                && (decision.is_offer() || frames::can_send(skb, outbound, decision.frames))
            {
                items::report_hit(&decision.held, &mut inbound.event, decision.outcome, now);
                let scratch = opaque::place(scratch);
                answer(skb, policy, scratch, now)?;
                return Some((scratch.decision.outcome, Fate::Return));
            }
        }
        Outcome::Redirect => {
            if !skb.is_wrapped() || batman::reroute(skb, inbound, &decision.to).is_some() {
                redirect(skb, policy, scratch)?;
                return Some((Outcome::Redirect, Fate::Pass));
            }
        }
        Outcome::HandUp => {}
        Outcome::Join => return Some((join(skb, scratch)?, Fate::Pass)),
        outcome => {
            let missed = matches!(outcome, Outcome::Miss | Outcome::Expired);
            if missed && policy.duties.any(Features::WATCH_REQUESTS) {
                events::send(&mut inbound.event, outcome, Urgency::Prompt);
            }
            return Some((outcome, Fate::Pass));
        }
    }
    // The daemon also gets what the program has found no way to do.
    Some(punt(skb, inbound))
}

/// Finishes a reply that has been started.
#[inline(always)]
fn answer<const E: bool>(
    skb: &Skb<E>,
    policy: &Policy,
    Scratch { inbound, decision, outbound }: &mut Scratch,
    now: Time,
) -> Option<()> {
    if decision.is_offer() {
        return outbound::offer(skb, inbound, outbound);
    }
    if decision.kept != CacheListMask::NOBODY {
        outbound.envelope.udp.destination_port = policy.port.to_be();
    }
    frames::send(skb, inbound, outbound, decision.frames, &decision.to, now.0 as u16)
}

#[inline(always)]
fn redirect(
    packet: &impl Packet,
    policy: &Policy,
    Scratch { inbound, decision, outbound }: &mut Scratch,
) -> Option<()> {
    outbound.copy_request(inbound);
    outbound.envelope.set_destination(&decision.to);
    let own = policy.own_addr(&inbound.event.arrival.source);
    outbound.request().redirect(decision.to, *own);
    outbound.overwrite(packet, inbound, 0, Sum::default())?;
    events::send(&mut inbound.event, Outcome::Redirect, Urgency::Prompt);
    Some(())
}

#[inline(always)]
fn punt<const E: bool>(skb: &Skb<E>, inbound: &mut Inbound) -> (Outcome, Fate) {
    inbound.event.arrival.outcome = Outcome::HandUp as u8;
    match punts::send(skb, &inbound.event.arrival, inbound.payload_offset()) {
        Some(()) => (Outcome::HandUp, Fate::Drop),
        None => (Outcome::RingFull, Fate::Pass),
    }
}

/// Appends this router to the Cache_List, unless the daemon cannot be told: without the list as it
/// stood, it could not send the reply on.
#[inline(always)]
fn join<const E: bool>(
    skb: &Skb<E>,
    Scratch { inbound, decision, outbound }: &mut Scratch,
) -> Option<Outcome> {
    const ENTRY_LEN: usize = size_of::<CacheListEntry>();
    tables::load_list(
        skb,
        inbound.payload_offset(),
        inbound.request().tail,
        &mut inbound.event.list,
    );
    if !events::send(&mut inbound.event, Outcome::Join, Urgency::Needed) {
        return Some(Outcome::RingFull);
    }
    let end = inbound.payload_offset() + inbound.len();
    skb.resize(end + ENTRY_LEN)?;
    skb.store(end, &decision.entry)?;
    outbound.copy_request(inbound);
    outbound.request().tail.list_len += 1;
    let sum = Sum::of_words::<{ ENTRY_LEN / 4 }>(transmute_ref!(&decision.entry));
    outbound.overwrite(skb, inbound, ENTRY_LEN, sum)?;
    Some(Outcome::Join)
}
