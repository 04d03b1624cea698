//! The cache's datagrams inside batman-adv's unicast frames.
//!
//! The TC program runs on the hard interfaces, and also on the mesh interface above them. On a
//! hard interface it joins, redirects and punts in place. It cannot answer there, because a frame
//! does not name the originator that it came from. So it readdresses a hit to this router, and
//! answers once batman-adv has unwrapped it.

use core::mem::offset_of;

use cache_common::Addr;
use cache_common::batman::Unicast;
use cache_common::maps::Policy;
use cache_common::wire::{FIXED_LEN, Flags, Kind, Reply};
use zerocopy::transmute_ref;

use crate::envelope::by_family;
use crate::headers::{Ip, Macs};
use crate::inbound::Inbound;
use crate::maps::batman::{learn, next_hop, same, stack, ttvn};
use crate::maps::policy;
use crate::outbound::Outbound;
use crate::packet::Packet;

/// All that precedes the IP header.
const LINK_LEN: usize = Macs::HEADER_LEN + size_of::<Unicast>();

/// The EtherType of what a frame carries, if it is a unicast frame.
#[inline(always)]
pub(crate) fn inner_type(packet: &impl Packet) -> Option<u16> {
    const KIND: usize = Macs::HEADER_LEN + offset_of!(Unicast, kind);
    const INNER_TYPE: usize = Macs::HEADER_LEN + offset_of!(Unicast, ether_type);
    let (start, end) = packet.linear();
    let (mut kind, mut inner_type) = (0, 0);
    if start + LINK_LEN <= end {
        // SAFETY: both end before `end`, and headers start at even addresses.
        unsafe {
            kind = *((start + KIND) as *const u16);
            inner_type = *((start + INNER_TYPE) as *const u16);
        }
    } else {
        packet.load(INNER_TYPE, &mut inner_type)?;
        packet.load(KIND, &mut kind)?;
    }
    (kind == Unicast::KIND).then_some(inner_type)
}

/// Makes a datagram look as it would on a routed mesh. `None` if it is to pass from here uncounted.
#[inline(always)]
pub(crate) fn admit<P: Packet>(
    packet: &P,
    policy: &Policy,
    inbound: &mut Inbound,
    outbound: &mut Outbound,
) -> Option<()> {
    if !P::ETHERNET {
        return Some(());
    }
    let Some(stack) = stack(packet.ifindex()) else {
        return (!packet.is_wrapped()).then_some(());
    };
    let mut sender = inbound.macs.source;
    if stack.mesh_ifindex != packet.ifindex() {
        // Plain IP on a hard interface is seldom part of the mesh, and may well be the uplink's.
        if !packet.is_wrapped() {
            return (stack.routed != 0).then_some(());
        }
        packet.load(Macs::HEADER_LEN, &mut inbound.unicast)?;
        let (unicast, arrival) = (&inbound.unicast, &mut inbound.event.arrival);
        if unicast.is_multicast() || is_link_local(&arrival.source) {
            return None;
        }
        arrival.ttl = unicast.routed_ttl(arrival.ttl);
        arrival.ifindex = stack.mesh_ifindex;
        sender = unicast.source;
        if same(unicast.destination, stack.mesh_mac) || same(unicast.destination, stack.batman_mac)
        {
            if policy::now() < policy.alive_until && counts_hops(inbound) {
                write_ttl(packet, inbound, outbound);
            }
            return None;
        }
    } else if packet.is_wrapped() {
        return None;
    } else {
        // Replies come from the same address as the daemon's datagrams, whichever was asked.
        inbound.macs.destination = stack.mesh_mac;
    }
    if inbound.is_request(policy) || is_reply(inbound) {
        learn(&inbound.event.arrival.source, sender);
    }
    Some(())
}

/// Hands a passing request to this router's own mesh interface.
#[inline(always)]
pub(crate) fn divert(
    packet: &impl Packet,
    inbound: &mut Inbound,
    outbound: &mut Outbound,
) -> Option<()> {
    // batman-adv takes the address of any of its hard interfaces for its own.
    inbound.unicast.originator = inbound.macs.destination;
    inbound.unicast.destination = stack(packet.ifindex())?.batman_mac;
    packet.store(Macs::HEADER_LEN, &inbound.unicast)?;
    write_ttl(packet, inbound, outbound)
}

/// Sends a passing request on to `holder`. `None` if only the daemon can find the way.
#[inline(always)]
pub(crate) fn reroute(packet: &impl Packet, inbound: &mut Inbound, holder: &Addr) -> Option<()> {
    let mac = next_hop(holder)?;
    inbound.unicast.reroute(mac, inbound.macs.destination, ttvn(packet.ifindex())?);
    packet.store(Macs::HEADER_LEN, &inbound.unicast)
}

/// Makes the request's source MAC that to which a reply for `to` goes. `None` if it is not known.
/// On a routed mesh the previous hop will find the way. Above batman-adv there is no such hop, so
/// the frame must name `to` itself.
#[inline(always)]
pub(crate) fn find_way_back<P: Packet>(packet: &P, inbound: &mut Inbound, to: &Addr) -> Option<()> {
    if P::ETHERNET
        && *to != inbound.event.arrival.source
        && stack(packet.ifindex()).is_some_and(|stack| stack.mesh_ifindex == packet.ifindex())
    {
        inbound.macs.source = next_hop(to)?;
    }
    Some(())
}

/// Zone messages and the answers to searches count their own hops, and must arrive with a full TTL.
#[inline(always)]
fn counts_hops(inbound: &Inbound) -> bool {
    let header = &inbound.request().header;
    inbound.len() >= size_of_val(header)
        && header.prefix.is_ours()
        && (Kind::REQUEST.0..=Kind::NOTICE.0).contains(&header.prefix.kind.0)
        && !header.flags.any(Flags::FOUND)
}

#[inline(always)]
fn is_reply(inbound: &Inbound) -> bool {
    let reply: &Reply = transmute_ref!(&inbound.event.fixed);
    inbound.len() >= FIXED_LEN && reply.is_first_datagram()
}

#[inline(always)]
fn is_link_local(addr: &Addr) -> bool {
    addr.0[0] == 0xfe80_0000_u32.to_be()
}

/// Puts batman-adv's hops into the IP header, where sockets and the second hook will find them.
#[inline(always)]
fn write_ttl(packet: &impl Packet, inbound: &Inbound, outbound: &mut Outbound) -> Option<()> {
    by_family!(inbound.envelope, I => {
        let ip = outbound.envelope.ip_mut::<I>();
        *ip = *inbound.envelope.ip();
        ip.set_ttl(inbound.event.arrival.ttl);
        ip.finish(u16::from_be(inbound.envelope.udp.len));
        packet.store(LINK_LEN, ip)
    })
}
