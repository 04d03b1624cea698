//! The addresses that this router could be known by, and who may ask it.

use std::net::IpAddr;

use cache_core::{Addr, AddressCandidates, Addresses};
use ipnet::IpNet;

use super::IfIndex;
use super::inventory::{Inventory, Link};
use super::routes::KernelRoute;
use crate::sorted::SortedSet;

/// Neighbours' zone messages and reverse paths use it, whatever `--allow` says.
const IPV6_LINK_LOCAL: &str = "fe80::/10";

/// The private, ULA and link-local ranges.
fn default_allow() -> Vec<IpNet> {
    let ranges = [
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "169.254.0.0/16",
        "fc00::/7",
        IPV6_LINK_LOCAL,
    ];
    ranges.iter().filter_map(|range| range.parse().ok()).collect()
}

/// A public IPv6 prefix is the uplink's to give, and may go when that does.
fn is_public_v6(addr: &Addr) -> bool {
    matches!(addr.ip(), IpAddr::V6(v6) if !v6.is_unique_local())
}

fn distinct(addresses: impl IntoIterator<Item = Addr>) -> Vec<Addr> {
    let mut seen = SortedSet::new();
    addresses.into_iter().filter(|addr| seen.insert(*addr)).collect()
}

impl Inventory {
    fn members<'a>(&'a self, mesh: &'a SortedSet<IfIndex>) -> impl Iterator<Item = &'a Link> {
        mesh.iter().filter_map(|index| self.links.get(index))
    }

    /// The router's own addresses and those that may ask, with none chosen to be known by.
    /// `allow` is empty for the default.
    pub(crate) fn access(&self, mesh: &SortedSet<IfIndex>, allow: &[IpNet]) -> Addresses {
        let in_mesh = || self.members(mesh).flat_map(|link| &link.addresses);
        let mut allowed = allow.to_vec();
        if allowed.is_empty() {
            allowed = default_allow().into_iter().chain(in_mesh().map(IpNet::trunc)).collect();
        }
        allowed.extend(IPV6_LINK_LOCAL.parse::<IpNet>());
        // The mesh's own first, since a hello lists only so many.
        let local = distinct(in_mesh().chain(self.addresses()).map(|net| net.addr().into()));
        Addresses { local, allowed: IpNet::aggregate(&allowed), ..Addresses::default() }
    }

    /// Those of `given` that can be sent from now.
    pub(crate) fn fixed_candidates(&self, given: &[Addr]) -> AddressCandidates {
        let usable =
            |addr: &&Addr| self.links.values().any(|it| it.up && it.routable.contains(addr));
        let mut candidates = AddressCandidates::default();
        (candidates.likely, candidates.fixed) =
            (given.iter().filter(usable).copied().collect(), true);
        candidates
    }

    /// `to_servers` are the routes to the configured servers.
    pub(crate) fn candidates(
        &self,
        mesh: &SortedSet<IfIndex>,
        to_servers: &[KernelRoute],
        allowed: &[IpNet],
        before: &AddressCandidates,
    ) -> AddressCandidates {
        let mut candidates = AddressCandidates::default();
        let up = || self.links.iter().filter(|(_, link)| link.up);
        if mesh.is_empty() {
            // A mere client of a server.
            let sources = to_servers.iter().map(|route| route.source);
            let exists = |addr: &Addr| up().any(|(_, link)| link.routable.contains(addr));
            candidates.fallback = distinct(sources.filter(exists));
            return candidates;
        }
        let attached: Vec<_> = mesh.iter().flat_map(|index| self.attached_to(*index)).collect();
        let mut usable = Vec::new();
        for (index, link) in up() {
            let outside = !mesh.contains(index) && (link.default_route || attached.contains(index));
            // A deprecated address is how a firmware marks an anycast one.
            let fit = |addr: &&Addr| mesh.contains(index) || !link.deprecated.contains(addr);
            usable.extend(link.routable.iter().filter(fit).filter(|_| link.loopback || !outside));
        }
        // A mesh route's own source is announced, wherever it is.
        let named = self.members(mesh).filter(|it| it.mesh_routes).flat_map(|it| &it.preferred);
        usable.extend(named.filter(|addr| up().any(|(_, link)| link.routable.contains(addr))));

        let mut on_links: Vec<Addr> =
            self.members(mesh).flat_map(|it| it.routable.clone()).collect();
        let deprecated =
            |addr: &Addr| self.members(mesh).any(|link| link.deprecated.contains(addr));
        on_links.sort_by_key(|addr| (deprecated(addr), is_public_v6(addr)));
        // The best evidence that the mesh routes an address comes first.
        let evident: Vec<Addr> = (self.members(mesh).flat_map(|link| link.preferred.clone()))
            .chain(on_links)
            .chain(up().filter(|(_, link)| link.loopback).flat_map(|(_, it)| it.routable.clone()))
            .collect();
        // For a link with no address, the kernel takes the first that it finds anywhere.
        let is_on_its_link = |route: &KernelRoute| {
            self.links.get(&route.link).is_some_and(|link| link.routable.contains(&route.source))
        };
        let sources =
            to_servers.iter().filter(|it| evident.contains(&it.source) || is_on_its_link(it));
        let earlier = before.likely.iter().filter(|_| !before.fixed);
        let likely = sources.map(|it| it.source).chain(earlier.chain(&evident).copied());
        candidates.likely = distinct(likely.filter(|addr| usable.contains(addr)));

        // An address with no network of its own exists only to name the router. Others are LANs'.
        let mut others: Vec<_> = self.addresses().collect();
        others.retain(|net| allowed.iter().any(|allowed| allowed.contains(&net.addr())));
        others.sort_by_key(|net| net.prefix_len() != net.max_prefix_len());
        let others = others.into_iter().map(|net| Addr::from(net.addr()));
        candidates.fallback = distinct(
            others.filter(|addr| usable.contains(addr) && !candidates.likely.contains(addr)),
        );
        // With the modem on the LAN, the default route's interface may have the only address.
        let is_routed = self.members(mesh).any(|link| link.mesh_routes);
        if is_routed && candidates.likely.is_empty() && candidates.fallback.is_empty() {
            let rest = up().filter(|(index, link)| link.default_route && !attached.contains(index));
            let rest = rest.flat_map(|(_, link)| link.routable.iter().copied());
            let is_allowed = |addr: &Addr| allowed.iter().any(|net| net.contains(&addr.ip()));
            candidates.fallback = distinct(rest.filter(is_allowed));
        }
        candidates
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addr(text: &str) -> Addr {
        text.parse::<IpAddr>().unwrap().into()
    }

    /// The likely addresses, a bar, and the others. `to_server` is a link and a source address.
    fn ranking(router: &str, to_server: Option<(&str, &str)>) -> String {
        let router = Inventory::describe(router);
        let mesh = router.mesh(&[], &SortedSet::new());
        let route = to_server.map(|(link, source)| KernelRoute {
            link: router.index_of(link).unwrap(),
            source: addr(source),
            ..KernelRoute::default()
        });
        let allowed = router.access(&mesh, &[]).allowed;
        let found = router.candidates(&mesh, route.as_slice(), &allowed, &Default::default());
        let words = |all: &[Addr]| all.iter().map(Addr::to_string).collect::<Vec<_>>().join(" ");
        format!("{}|{}", words(&found.likely), words(&found.fallback))
    }

    const ROUTER: &str = "lo 10.9.9.9/32 \n wan 192.168.1.7/24 default \n wlan 44.1.2.3/24 babel";

    #[test]
    fn the_source_towards_the_server_wins_unless_it_is_the_uplinks() {
        assert_eq!(ranking(ROUTER, None), "44.1.2.3 10.9.9.9|");
        assert_eq!(ranking(ROUTER, Some(("wlan", "10.9.9.9"))), "10.9.9.9 44.1.2.3|");
        assert_eq!(ranking(ROUTER, Some(("wan", "192.168.1.7"))), "44.1.2.3 10.9.9.9|");
    }

    #[test]
    fn with_no_mesh_only_a_server_gives_the_router_an_address() {
        let laptop = "eth0 192.168.1.7/24 default";
        assert_eq!(ranking(laptop, None), "|");
        assert_eq!(ranking(laptop, Some(("eth0", "192.168.1.7"))), "|192.168.1.7");
    }

    #[test]
    fn with_unnumbered_links_a_host_address_comes_before_the_lans() {
        let aredn = "br-wan 192.168.1.7/24 default \n br-lan 172.27.0.1/24 \n br-mesh 10.1.2.3/32 \n wlan0 babel";
        assert_eq!(ranking(aredn, None), "|10.1.2.3 172.27.0.1");
        assert_eq!(ranking(aredn, Some(("wlan0", "172.27.0.1"))), "|10.1.2.3 172.27.0.1");
    }

    #[test]
    fn the_default_routes_interface_gives_the_address_if_nothing_else_does() {
        assert_eq!(ranking("br-lan 10.5.0.1/24 default \n wlan0 babel", None), "|10.5.0.1");
    }

    #[test]
    fn an_anycast_address_is_no_candidate_and_a_public_prefix_comes_last() {
        let gluon = "bat0 batadv in=br-client \n local-port veth=local-node in=br-client
            local-node veth=local-port 10.20.0.1/16 \n br-client default";
        assert_eq!(ranking(gluon, None), "|");
        assert_eq!(
            ranking(&format!("{gluon} 2001:db8::5/64 fd01::5/64"), None),
            "fd01::5 2001:db8::5|"
        );
        let libremesh =
            "anygw macvlan=br-lan 10.13.0.1/16 \n bat0 batadv in=br-lan \n br-lan 10.13.0.5/16";
        assert_eq!(ranking(libremesh, None), "10.13.0.5|");
    }

    #[test]
    fn the_mesh_may_ask_and_allow_replaces_the_default() {
        let router = Inventory::describe(&ROUTER.replace("192.168.1", "198.51.100"));
        let mesh = router.mesh(&[], &SortedSet::new());
        let usual = router.access(&mesh, &[]);
        assert!(usual.allows(&addr("44.1.2.9")) && !usual.allows(&addr("198.51.100.8")));
        let narrow = router.access(&mesh, &["10.1.0.0/16".parse().unwrap()]);
        assert!(narrow.allows(&addr("10.1.0.1")) && !narrow.allows(&addr("10.2.0.1")));
    }
}
