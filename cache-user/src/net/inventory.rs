//! A snapshot of the machine's interfaces, and of what marks one as part of a mesh.

use std::collections::BTreeMap;
use std::io;

use cache_core::Addr;
use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::IfIndex;
use super::netlink::{Message, Netlink};
use super::radios;
use super::routes::{KernelRoute, RouteMessage};

/// The route protocol numbers of BIRD, babeld and olsrd2.
const MESH_PROTOCOLS: [u8; 3] = [12, 42, 100];

/// Its header is a `struct ifinfomsg`.
type LinkMessage = Message<16>;
/// Its header is a `struct ifaddrmsg`.
type AddressMessage = Message<8>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Inventory {
    pub links: BTreeMap<IfIndex, Link>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Link {
    pub name: String,
    pub up: bool,
    pub loopback: bool,
    pub kind: Kind,
    /// All zero if it has none.
    pub mac: [u8; 6],
    /// The bridge or batman-adv device that it belongs to.
    pub master: Option<IfIndex>,
    /// Every address, with its prefix.
    pub addresses: Vec<IpNet>,
    /// Those that can be sent from now, and are more than link-local.
    pub routable: Vec<Addr>,
    /// The source addresses that its routes through a gateway name.
    pub preferred: Vec<Addr>,
    /// A mesh routing daemon routes through it, or it is a radio in a mesh mode.
    pub looks_like_mesh: bool,
}

/// The kinds of virtual device that matter here.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Kind {
    Batman,
    #[default]
    Other,
}

impl Kind {
    fn of(message: &LinkMessage) -> Self {
        match message.nested(libc::IFLA_LINKINFO).attribute(libc::IFLA_INFO_KIND).as_deref() {
            Some(b"batadv\0") => Self::Batman,
            _ => Self::Other,
        }
    }
}

impl Inventory {
    pub(crate) fn take() -> io::Result<Self> {
        let (mut this, mut netlink) = (Self::default(), Netlink::open(NETLINK_ROUTE)?);
        let links = Message::new(libc::RTM_GETLINK, [0; _], &[]);
        netlink.ask(links, true, &mut |link| this.add_link(&link))?;
        let addresses = Message::new(libc::RTM_GETADDR, [0; _], &[]);
        netlink.ask(addresses, true, &mut |address| this.add_address(&address))?;
        let routes = Message::new(libc::RTM_GETROUTE, [0; _], &[]);
        netlink.ask(routes, true, &mut |route| this.add_route(&route))?;
        for radio in radios::in_mesh_mode().unwrap_or_default() {
            this.mark_top(radio);
        }
        Ok(this)
    }

    pub(crate) fn index_of(&self, name: &str) -> Option<IfIndex> {
        self.links.iter().find(|(_, link)| link.name == name).map(|(index, _)| *index)
    }

    fn add_link(&mut self, message: &LinkMessage) {
        let [_, index, flags, _]: [u32; 4] = zerocopy::transmute!(message.header);
        let name = message.attribute(libc::IFLA_IFNAME).unwrap_or_default();
        let link = Link {
            name: String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned(),
            up: flags & libc::IFF_UP as u32 != 0,
            loopback: flags & libc::IFF_LOOPBACK as u32 != 0,
            kind: Kind::of(message),
            mac: message.fixed(libc::IFLA_ADDRESS).unwrap_or_default(),
            master: message.number(libc::IFLA_MASTER).map(IfIndex),
            ..Link::default()
        };
        self.links.insert(IfIndex(index), link);
    }

    fn add_address(&mut self, message: &AddressMessage) {
        let [_, prefix_len, flags, scope, index @ ..] = message.header;
        // On a point-to-point link `IFA_ADDRESS` is the peer's, and `IFA_LOCAL` this end's.
        let ip = message.ip(libc::IFA_LOCAL).or_else(|| message.ip(libc::IFA_ADDRESS));
        let Some((ip, link)) = ip.zip(self.links.get_mut(&IfIndex(u32::from_ne_bytes(index))))
        else {
            return;
        };
        link.addresses.extend(IpNet::new(ip, prefix_len));
        let usable = u32::from(flags) & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) == 0;
        if usable && matches!(scope, libc::RT_SCOPE_UNIVERSE | libc::RT_SCOPE_SITE) {
            link.routable.push(ip.into());
        }
    }

    fn add_route(&mut self, message: &RouteMessage) {
        let route = KernelRoute::parse(message);
        let through_gateway = route.kind == libc::RTN_UNICAST && !route.next_hop.is_none();
        let Some(link) = self.links.get_mut(&route.link).filter(|_| through_gateway) else {
            return;
        };
        // A routing daemon may well install the default route, and that one is the uplink's.
        link.looks_like_mesh |= MESH_PROTOCOLS.contains(&route.protocol) && route.prefix_len != 0;
        if !route.source.is_none() && !link.preferred.contains(&route.source) {
            link.preferred.push(route.source);
        }
    }

    /// IP sees a radio's packets on the device at the top of its stack.
    fn mark_top(&mut self, mut index: IfIndex) {
        for _ in 0..self.links.len() {
            index = self.links.get(&index).and_then(|link| link.master).unwrap_or(index);
        }
        self.links.entry(index).and_modify(|link| link.looks_like_mesh = true);
    }
}
