//! Which interfaces are the mesh, and which addresses identify this router there.

use std::collections::BTreeSet;

use cache_core::{Addr, Addresses};
use ipnet::IpNet;

use super::IfIndex;
use super::inventory::{Inventory, Link};

/// Neighbours' zone messages and reverse paths use it, whatever `--allow` says.
const IPV6_LINK_LOCAL: &str = "fe80::/10";

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MeshInterface {
    pub name: String,
    /// What sees passing requests there: "tcx", "xdp+tc", "socket" and so on.
    pub hook: String,
    /// Its addresses, which zone messages cannot leave before.
    pub addresses: Vec<Addr>,
}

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

impl Inventory {
    /// Those `named`, or with none named those that look like a mesh. One that was the mesh stays
    /// so while it exists, because a partition takes its routes away just when it is needed.
    pub(crate) fn mesh(&self, named: &[String], before: &BTreeSet<IfIndex>) -> BTreeSet<IfIndex> {
        let chosen = self.links.iter().filter(|(index, link)| match named {
            [] => link.looks_like_mesh || before.contains(index),
            _ => named.contains(&link.name),
        });
        chosen.map(|(index, _)| *index).collect()
    }

    /// `towards_servers` are the sources that the kernel picks for the configured servers, and
    /// `allow` is empty for the default.
    pub(crate) fn addresses(
        &self,
        mesh: &BTreeSet<IfIndex>,
        towards_servers: &[Addr],
        allow: &[IpNet],
        before: &Addresses,
    ) -> Addresses {
        let up = || self.links.values().filter(|link| link.up);
        let in_mesh = || mesh.iter().filter_map(|index| self.links.get(index));
        let routable = |link: &Link| link.routable.clone();
        let has_mesh = !mesh.is_empty();

        // The best evidence that the mesh routes an address comes first.
        let candidates: Vec<Addr> = (towards_servers.iter().copied())
            .chain(in_mesh().flat_map(|link| link.preferred.clone()))
            .chain(in_mesh().filter(|link| link.up).flat_map(routable))
            .chain(up().filter(|link| link.loopback && has_mesh).flat_map(routable))
            .filter(|addr| up().any(|link| link.routable.contains(addr)))
            .collect();
        let pick = |v4: bool, old: Addr| {
            let first = candidates.iter().find(|addr| addr.is_v4() == v4);
            let firm = first.is_some_and(|addr| towards_servers.contains(addr));
            if !firm && candidates.contains(&old) {
                old
            } else {
                first.copied().unwrap_or_default()
            }
        };
        let (mut v4, mut v6) = (pick(true, before.v4), pick(false, before.v6));

        let mut allowed = allow.to_vec();
        if allowed.is_empty() {
            let own = in_mesh().flat_map(|link| &link.addresses).map(IpNet::trunc);
            allowed = default_allow().into_iter().chain(own).collect();
        }
        allowed.extend(IPV6_LINK_LOCAL.parse::<IpNet>());

        // Unnumbered mesh interfaces: the router is known by its LAN's address.
        if has_mesh && v4.is_none() && v6.is_none() {
            let others = || {
                up().flat_map(routable)
                    .filter(|addr| allowed.iter().any(|net| net.contains(&addr.ip())))
            };
            v4 = others().find(Addr::is_v4).unwrap_or_default();
            v6 = others().find(|addr| !addr.is_v4()).unwrap_or_default();
        }
        // The mesh's own first, since a hello lists only so many.
        let all = in_mesh().chain(self.links.values()).flat_map(|link| &link.addresses);
        let mut seen = BTreeSet::new();
        let local =
            all.map(|net| Addr::from(net.addr())).filter(|addr| seen.insert(*addr)).collect();
        Addresses { v4, v6, local, allowed: IpNet::aggregate(&allowed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addr(text: &str) -> Addr {
        text.parse::<std::net::IpAddr>().unwrap().into()
    }

    fn link(name: &str, net: &str, looks_like_mesh: bool) -> Link {
        let net: IpNet = net.parse().unwrap();
        let (addresses, routable) = (vec![net], vec![net.addr().into()]);
        Link {
            name: name.into(),
            up: true,
            loopback: name == "lo",
            addresses,
            routable,
            looks_like_mesh,
            ..Link::default()
        }
    }

    fn router() -> Inventory {
        let links = [
            link("lo", "10.9.9.9/32", false),
            link("wan", "198.51.100.7/24", false),
            link("wlan", "44.1.2.3/24", true),
        ];
        Inventory { links: (1..).map(IfIndex).zip(links).collect() }
    }

    #[test]
    fn the_uplink_is_never_taken_for_the_mesh() {
        let mut router = router();
        let mesh = router.mesh(&[], &BTreeSet::new());
        assert_eq!(mesh, [IfIndex(3)].into());
        let addresses = router.addresses(&mesh, &[], &[], &Addresses::default());
        assert_eq!(addresses.v4, addr("44.1.2.3"));
        assert!(addresses.allows(&addr("44.1.2.9")) && !addresses.allows(&addr("198.51.100.8")));

        router.links.get_mut(&IfIndex(3)).unwrap().looks_like_mesh = false;
        assert_eq!(router.mesh(&[], &mesh), mesh);
        let none = router.mesh(&[], &BTreeSet::new());
        assert!(none.is_empty());
        assert!(router.addresses(&none, &[], &[], &addresses).primary().is_none());
    }

    #[test]
    fn the_source_towards_the_server_wins_and_allow_replaces_the_default() {
        let allow = ["10.1.0.0/16".parse().unwrap()];
        let addresses = router().addresses(
            &[IfIndex(3)].into(),
            &[addr("10.9.9.9")],
            &allow,
            &Addresses::default(),
        );
        assert_eq!(addresses.v4, addr("10.9.9.9"));
        assert!(addresses.allows(&addr("10.1.0.1")) && !addresses.allows(&addr("10.2.0.1")));
    }
}
