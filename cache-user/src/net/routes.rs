//! The kernel's route to an address, by `RTM_GETROUTE`, which sees every table and rule.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;

use cache_core::{Addr, Time};
use lru::LruCache;
use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::IfIndex;
use super::netlink::{Message, Netlink};
use crate::timers::ROUTE_LIFE;

/// Its header is a `struct rtmsg`.
pub(super) type RouteMessage = Message<12>;

/// A next hop with a family of its own, in its first two bytes.
const RTA_VIA: u16 = 18;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct KernelRoute {
    pub next_hop: Addr,
    pub link: IfIndex,
    /// The address that the kernel sends from; [`Addr::NONE`] if it names none.
    pub source: Addr,
    pub(super) prefix_len: u8,
    /// Who installed it.
    pub(super) protocol: u8,
    /// One of the `RTN_` constants.
    pub(super) kind: u8,
}

impl KernelRoute {
    pub(super) fn parse(message: &RouteMessage) -> Self {
        let [_, prefix_len, _, _, _, protocol, _, kind, ..] = message.header;
        // An IPv4 route over an IPv6 next hop.
        let via = || message.fixed::<18>(RTA_VIA).map(|[_, _, v6 @ ..]| IpAddr::from(v6));
        Self {
            next_hop: message.ip(libc::RTA_GATEWAY).or_else(via).map_or(Addr::NONE, Addr::from),
            link: IfIndex(message.number(libc::RTA_OIF).unwrap_or(0)),
            source: message.ip(libc::RTA_PREFSRC).map_or(Addr::NONE, Addr::from),
            prefix_len,
            protocol,
            kind,
        }
    }
}

pub(crate) struct Routes {
    netlink: Netlink,
    known: LruCache<Addr, (Option<KernelRoute>, Time)>,
}

impl Routes {
    pub(crate) fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open(NETLINK_ROUTE)?, known: LruCache::new(REMEMBERED) })
    }

    pub(crate) fn forget_all(&mut self) {
        self.known.clear();
    }

    pub(crate) fn lookup(&mut self, to: &Addr, now: Time) -> Option<KernelRoute> {
        if let Some(&(route, _)) =
            self.known.get(to).filter(|(_, asked)| now.since(*asked) < ROUTE_LIFE)
        {
            return route;
        }
        let route = self.ask(to);
        self.known.put(*to, (route, now));
        route
    }

    fn ask(&mut self, to: &Addr) -> Option<KernelRoute> {
        let (family, octets) = match to.ip() {
            IpAddr::V4(v4) => (libc::AF_INET, v4.octets().to_vec()),
            IpAddr::V6(v6) => (libc::AF_INET6, v6.octets().to_vec()),
        };
        let mut header = [0; _];
        (header[0], header[1]) = (family as u8, 8 * octets.len() as u8);
        let destination = DefaultNla::new(libc::RTA_DST, octets);
        let question = RouteMessage::new(libc::RTM_GETROUTE, header, &[destination]);
        let mut found = None;
        // No route is an error here.
        _ = self
            .netlink
            .ask(question, false, &mut |answer| found = Some(KernelRoute::parse(&answer)));
        let found = found.filter(|route| matches!(route.kind, libc::RTN_UNICAST | libc::RTN_LOCAL));
        found.map(|route| KernelRoute { next_hop: route.next_hop.some().unwrap_or(*to), ..route })
    }
}
