//! A snapshot of the machine's interfaces, and of what marks one as part of a mesh.

use std::collections::BTreeMap;
use std::io;

use cache_core::Addr;
use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope,
};
use netlink_packet_route::route::{RouteMessage, RouteType};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{Netlink, Raw};
use super::radios;
use super::routes::KernelRoute;

/// The route protocol numbers of BIRD, babeld and olsrd2.
const MESH_PROTOCOLS: [u8; 3] = [12, 42, 100];

/// A link has scores of attributes, which change with kernels and drivers. A full parser would lose
/// the link over any one of them, and only two matter here.
type LinkMessage = Raw<16>;

const IFLA_IFNAME: u16 = 3;
const IFLA_MASTER: u16 = 10;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inventory {
    pub links: BTreeMap<u32, Link>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    pub up: bool,
    pub loopback: bool,
    /// The bridge or batman-adv device that it belongs to.
    pub master: Option<u32>,
    /// Every address, with its prefix.
    pub addresses: Vec<IpNet>,
    /// Those that can be sent from now, and are more than link-local.
    pub routable: Vec<Addr>,
    /// The source addresses that its routes through a gateway name.
    pub preferred: Vec<Addr>,
    /// A mesh routing daemon routes through it, or it is a radio in a mesh mode.
    pub looks_like_mesh: bool,
}

impl Inventory {
    pub fn take() -> io::Result<Self> {
        let (mut this, mut netlink) = (Self::default(), Netlink::open(NETLINK_ROUTE)?);
        let links = LinkMessage { kind: libc::RTM_GETLINK, header: [0; _], attributes: Vec::new() };
        netlink.ask(links, true, |link| this.add_link(&link))?;
        let dumps = [
            Message::GetAddress(AddressMessage::default()),
            Message::GetRoute(RouteMessage::default()),
        ];
        for dump in dumps {
            netlink.ask(dump, true, |message| match message {
                Message::NewAddress(address) => this.add_address(&address),
                Message::NewRoute(route) => this.add_route(&route),
                _ => {}
            })?;
        }
        for radio in radios::in_mesh_mode().unwrap_or_default() {
            this.mark_top(radio);
        }
        Ok(this)
    }

    pub fn index_of(&self, name: &str) -> Option<u32> {
        self.links.iter().find(|(_, link)| link.name == name).map(|(index, _)| *index)
    }

    fn add_link(&mut self, message: &LinkMessage) {
        let [_, index, flags, _]: [u32; 4] = zerocopy::transmute!(message.header);
        let name = message.attribute(IFLA_IFNAME).unwrap_or_default();
        let link = Link {
            name: String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned(),
            up: flags & libc::IFF_UP as u32 != 0,
            loopback: flags & libc::IFF_LOOPBACK as u32 != 0,
            master: message.fixed(IFLA_MASTER).map(u32::from_ne_bytes),
            ..Link::default()
        };
        self.links.insert(index, link);
    }

    fn add_address(&mut self, message: &AddressMessage) {
        let header = &message.header;
        // On a point-to-point link `Address` is the peer's, and `Local` this end's.
        let ip = message.attributes.iter().fold(None, |found, attribute| match attribute {
            AddressAttribute::Local(ip) => Some(*ip),
            AddressAttribute::Address(ip) => found.or(Some(*ip)),
            _ => found,
        });
        let Some((ip, link)) = ip.zip(self.links.get_mut(&header.index)) else { return };
        link.addresses.extend(IpNet::new(ip, header.prefix_len));
        let unusable = AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed;
        if matches!(header.scope, AddressScope::Universe | AddressScope::Site)
            && !header.flags.intersects(unusable)
        {
            link.routable.push(ip.into());
        }
    }

    fn add_route(&mut self, message: &RouteMessage) {
        let (header, route) = (&message.header, KernelRoute::parse(message));
        let Some(link) =
            self.links.get_mut(&route.link).filter(|_| header.kind == RouteType::Unicast)
        else {
            return;
        };
        // A routing daemon may well install the default route, and that one is the uplink's.
        link.looks_like_mesh |= MESH_PROTOCOLS.contains(&header.protocol.into())
            && header.destination_prefix_length != 0
            && !route.next_hop.is_none();
        if !route.next_hop.is_none()
            && !route.source.is_none()
            && !link.preferred.contains(&route.source)
        {
            link.preferred.push(route.source);
        }
    }

    /// IP sees a radio's packets on the device at the top of its stack.
    fn mark_top(&mut self, mut index: u32) {
        for _ in 0..self.links.len() {
            index = self.links.get(&index).and_then(|link| link.master).unwrap_or(index);
        }
        self.links.entry(index).and_modify(|link| link.looks_like_mesh = true);
    }
}
