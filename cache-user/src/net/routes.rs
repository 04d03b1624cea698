//! The kernel's route to an address, by `RTM_GETROUTE`, which sees every table and rule.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use cache_core::{Addr, Time};
use lru::LruCache;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::Netlink;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Changes to routes are announced, but changes to rules are not watched.
const LIFE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KernelRoute {
    pub next_hop: Addr,
    pub link: u32,
    /// The address that the kernel sends from; [`Addr::NONE`] if it names none.
    pub source: Addr,
}

impl KernelRoute {
    pub(super) fn parse(message: &RouteMessage) -> Self {
        let addr = |address: &RouteAddress| match *address {
            RouteAddress::Inet(v4) => IpAddr::from(v4).into(),
            RouteAddress::Inet6(v6) => IpAddr::from(v6).into(),
            _ => Addr::NONE,
        };
        let mut route = Self::default();
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Gateway(gateway) => route.next_hop = addr(gateway),
                // An IPv4 route over an IPv6 next hop.
                RouteAttribute::Via(RouteVia::Inet6(via)) => {
                    route.next_hop = IpAddr::from(*via).into()
                }
                RouteAttribute::Oif(link) => route.link = *link,
                RouteAttribute::PrefSource(source) => route.source = addr(source),
                _ => {}
            }
        }
        route
    }
}

pub struct Routes {
    netlink: Netlink,
    known: LruCache<Addr, (Option<KernelRoute>, Time)>,
}

impl Routes {
    pub fn open() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::open(NETLINK_ROUTE)?, known: LruCache::new(REMEMBERED) })
    }

    pub fn forget_all(&mut self) {
        self.known.clear();
    }

    pub fn lookup(&mut self, to: &Addr, now: Time) -> Option<KernelRoute> {
        if let Some(&(route, _)) = self.known.get(to).filter(|(_, asked)| now.since(*asked) < LIFE)
        {
            return route;
        }
        let route = self.ask(to);
        self.known.put(*to, (route, now));
        route
    }

    fn ask(&mut self, to: &Addr) -> Option<KernelRoute> {
        let mut question = RouteMessage::default();
        let header = &mut question.header;
        (header.address_family, header.destination_prefix_length) =
            if to.is_v4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
        question.attributes.push(RouteAttribute::Destination(to.ip().into()));
        let mut found = None;
        // No route is an error here.
        _ = self.netlink.ask(RouteNetlinkMessage::GetRoute(question), false, |answer| {
            if let RouteNetlinkMessage::NewRoute(route) = answer
                && matches!(route.header.kind, RouteType::Unicast | RouteType::Local)
            {
                found = Some(KernelRoute::parse(&route));
            }
        });
        found.map(|route| KernelRoute { next_hop: route.next_hop.some().unwrap_or(*to), ..route })
    }
}
