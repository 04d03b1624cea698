//! A snapshot of the machine's interfaces, and of what marks one as part of a mesh. nl80211 tells which
//! are radios in ad hoc or mesh-point mode.

use std::io;

use cache_core::Addr;
use ipnet::IpNet;
use netlink_sys::protocols::{NETLINK_GENERIC, NETLINK_ROUTE};

use super::IfIndex;
use super::netlink::{Message, Netlink};
use super::routes::{KernelRoute, RouteMessage};
use crate::sorted::SortedMap;

/// The route protocol numbers of BIRD, babeld and olsrd2.
const MESH_PROTOCOLS: [u8; 3] = [12, 42, 100];

const IFLA_GRE_REMOTE: u16 = 7;

/// The most next hops that are noted for one link.
const MAX_NEXT_HOPS: usize = 64;

/// Its header is a `struct ifinfomsg`.
pub(super) type LinkMessage = Message<16>;
/// Its header is a `struct ifaddrmsg`.
type AddressMessage = Message<8>;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Inventory {
    pub links: SortedMap<IfIndex, Link>,
}

/// The kinds of virtual device that matter here.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum LinkKind {
    Batman,
    /// A GRE tunnel with no single remote address.
    MultipointGre,
    Macvlan,
    Veth,
    Vlan,
    Vrf,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Link {
    pub name: String,
    pub up: bool,
    pub loopback: bool,
    pub kind: LinkKind,
    /// The device under a VLAN or a macvlan, or a veth's other end.
    pub parent: Option<IfIndex>,
    /// All zero if it has none.
    pub mac: [u8; 6],
    /// The bridge or batman-adv device that it belongs to.
    pub master: Option<IfIndex>,
    /// Every address, with its prefix.
    pub addresses: Vec<IpNet>,
    /// Those that can be sent from now, and are more than link-local.
    pub routable: Vec<Addr>,
    /// Those of them that are deprecated or temporary.
    pub deprecated: Vec<Addr>,
    /// The source addresses that its routes through a gateway name.
    pub preferred: Vec<Addr>,
    /// The next hops of its routes, in any table, with those of default routes first.
    pub next_hops: Vec<Addr>,
    pub default_route: bool,
    /// A mesh routing daemon routes through it.
    pub mesh_routes: bool,
    /// It is a radio in ad hoc or mesh-point mode.
    pub mesh_radio: bool,
}

impl Link {
    /// Whether TC sees its packets with the tunnel's headers in front, which the programs cannot
    /// read past.
    pub(crate) fn shows_outer_headers(&self) -> bool {
        self.kind == LinkKind::MultipointGre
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
        for radio in in_mesh_mode().unwrap_or_default() {
            if let Some(link) = this.links.get_mut(&radio) {
                link.mesh_radio = true;
            }
        }
        Ok(this)
    }

    pub(crate) fn index_of(&self, name: &str) -> Option<IfIndex> {
        self.links.iter().find(|(_, link)| link.name == name).map(|(index, _)| *index)
    }

    /// Every address of the machine.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = &IpNet> {
        self.links.values().flat_map(|link| &link.addresses)
    }

    fn add_link(&mut self, message: &LinkMessage) {
        let [_, index, flags, _]: [u32; 4] = zerocopy::transmute!(message.header);
        let link = Link {
            name: name(message),
            kind: LinkKind::of(message),
            parent: parent(message),
            up: flags & libc::IFF_UP as u32 != 0,
            loopback: flags & libc::IFF_LOOPBACK as u32 != 0,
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
            let fleeting = libc::IFA_F_DEPRECATED | libc::IFA_F_TEMPORARY;
            if ip.is_ipv6() && u32::from(flags) & fleeting != 0 {
                link.deprecated.push(ip.into());
            }
        }
    }

    fn add_route(&mut self, message: &RouteMessage) {
        let route = KernelRoute::parse(message);
        let Some(link) =
            self.links.get_mut(&route.link).filter(|_| route.kind == libc::RTN_UNICAST)
        else {
            return;
        };
        let is_default = route.prefix_len == 0;
        link.default_route |= is_default;
        // A route to one address with no gateway names a neighbour too.
        let host = message
            .ip(libc::RTA_DST)
            .filter(|ip| IpNet::from(*ip).prefix_len() == route.prefix_len);
        let is_own = |ip: &std::net::IpAddr| link.addresses.iter().any(|net| net.addr() == *ip);
        if let Some(hop) = route.next_hop.some().or(host.filter(|ip| !is_own(ip)).map(Addr::from))
            && !link.next_hops.contains(&hop)
        {
            link.next_hops.insert(if is_default { 0 } else { link.next_hops.len() }, hop);
            link.next_hops.truncate(MAX_NEXT_HOPS);
        }
        if route.next_hop.is_none() {
            return;
        }
        // A routing daemon may well install the default route, and that one is the uplink's.
        link.mesh_routes |= MESH_PROTOCOLS.contains(&route.protocol) && !is_default;
        if !route.source.is_none() && !link.preferred.contains(&route.source) {
            link.preferred.push(route.source);
        }
    }
}

fn name(message: &LinkMessage) -> String {
    let name = message.attribute(libc::IFLA_IFNAME).unwrap_or_default();
    String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned()
}

pub(super) fn name_of(index: IfIndex) -> Option<String> {
    let question =
        LinkMessage::new(libc::RTM_GETLINK, zerocopy::transmute!([0, index.0, 0, 0]), &[]);
    let mut found = None;
    Netlink::open(NETLINK_ROUTE)
        .ok()?
        .ask(question, false, &mut |it| found = Some(name(&it)))
        .ok()?;
    found
}

impl LinkKind {
    pub(super) fn of(message: &LinkMessage) -> Self {
        let info = message.nested(libc::IFLA_LINKINFO);
        let remote = || info.nested(libc::IFLA_INFO_DATA).ip(IFLA_GRE_REMOTE);
        let is_multipoint = || remote().is_none_or(|ip| ip.is_unspecified() || ip.is_multicast());
        match info.attribute(libc::IFLA_INFO_KIND).as_deref() {
            Some(b"batadv\0") => Self::Batman,
            Some(b"gre\0") if is_multipoint() => Self::MultipointGre,
            Some(b"macvlan\0") => Self::Macvlan,
            Some(b"veth\0") => Self::Veth,
            Some(b"vlan\0") => Self::Vlan,
            Some(b"vrf\0") => Self::Vrf,
            _ => Self::Other,
        }
    }
}

pub(super) fn parent(message: &LinkMessage) -> Option<IfIndex> {
    // An index in another namespace says nothing of the interfaces in this one.
    let is_here = message.attribute(libc::IFLA_LINK_NETNSID).is_none();
    message.number(libc::IFLA_LINK).filter(|_| is_here).map(IfIndex)
}

impl IfIndex {
    /// For messages, so an interface that has gone is named by its number.
    pub(crate) fn received_packets(self) -> Option<u64> {
        let (table, name) = (std::fs::read_to_string("/proc/self/net/dev").ok()?, self.name());
        let row =
            table.lines().find_map(|row| row.trim().strip_prefix(&name)?.strip_prefix(':'))?;
        let columns: Vec<u64> = row.split_whitespace().map_while(|it| it.parse().ok()).collect();
        // Less multicast, which the modem's own network sends whether or not the line is up.
        Some(columns.get(1)?.saturating_sub(*columns.get(7)?))
    }

    pub(crate) fn name(self) -> String {
        name_of(self).unwrap_or_else(|| format!("interface {}", self.0))
    }
}

const NL80211_CMD_GET_INTERFACE: u8 = 5;
const NL80211_ATTR_IFINDEX: u16 = 3;
const NL80211_ATTR_IFTYPE: u16 = 5;
const NL80211_IFTYPE_ADHOC: u32 = 1;
const NL80211_IFTYPE_MESH_POINT: u32 = 7;

/// Their indexes. It fails on a kernel without Wi-Fi.
pub(super) fn in_mesh_mode() -> io::Result<Vec<IfIndex>> {
    let mut netlink = Netlink::open(NETLINK_GENERIC)?;
    let family = netlink.family("nl80211")?;

    let mut radios = Vec::new();
    netlink.ask(
        Message::generic(family, NL80211_CMD_GET_INTERFACE, &[]),
        true,
        &mut |interface| {
            let mode = interface.number(NL80211_ATTR_IFTYPE);
            if matches!(mode, Some(NL80211_IFTYPE_ADHOC | NL80211_IFTYPE_MESH_POINT)) {
                radios.extend(interface.number(NL80211_ATTR_IFINDEX).map(IfIndex));
            }
        },
    )?;
    Ok(radios)
}
