//! What the programs and the daemon know of batman-adv, which relays Ethernet frames below IP.
//!
//! The layout is that of `struct batadv_unicast_packet` in Linux's `batadv_packet.h`.

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// A MAC address, as it lies in a packet.
pub type Mac = [u16; 3];

/// Of the frames on a hard interface, in network order.
pub const ETHER_TYPE: u16 = 0x4305_u16.to_be();

/// All that lies between a unicast frame's own Ethernet header and the packet that it carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Unicast {
    /// The packet type and the protocol's version: [`Unicast::KIND`].
    pub kind: u16,
    /// Each relay lowers it.
    pub ttl: u8,
    /// The version of the originator's list of clients in which the sender found `destination`.
    pub ttvn: u8,
    /// The router that will unwrap it.
    pub originator: Mac,
    /// The inner Ethernet header starts here.
    pub destination: Mac,
    /// Of the host that sent the inner frame.
    pub source: Mac,
    /// Of the inner frame, in network order.
    pub ether_type: u16,
}

impl Unicast {
    /// `BATADV_UNICAST` and `BATADV_COMPAT_VERSION`.
    pub const KIND: u16 = u16::from_ne_bytes([0x40, 15]);
    /// `BATADV_TTL`, with which every frame starts.
    pub const INITIAL_TTL: u8 = 50;

    /// The IP TTL that the packet would have if its relays had been IP routers.
    #[inline(always)]
    pub fn routed_ttl(&self, ip_ttl: u8) -> u8 {
        ip_ttl.saturating_sub(Self::INITIAL_TTL.saturating_sub(self.ttl)).max(1)
    }

    /// Whether the inner frame is for more than one host.
    #[inline(always)]
    pub const fn is_multicast(&self) -> bool {
        self.destination[0].to_ne_bytes()[0] & 1 != 0
    }

    /// Addresses it to another host, whose originator the relay that has received it must look up.
    /// `relay` is one of that relay's hard interfaces, and `ttvn` a recent one of its own.
    ///
    /// batman-adv looks again if a frame's `ttvn` is older than its originator's, and drops the frame
    /// if it finds the same originator. So the frame names the relay, which is never found for
    /// another router's client.
    #[inline(always)]
    pub fn reroute(&mut self, destination: Mac, relay: Mac, ttvn: u8) {
        (self.destination, self.originator) = (destination, relay);
        // It stays older until the relay's list of clients has changed 127 times.
        self.ttvn = ttvn.wrapping_sub(1);
    }
}

/// What the programs know of a hard interface, and of the mesh interface above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Stack {
    /// The kernel's index of the mesh interface: the batman-adv device, or its bridge.
    pub mesh_ifindex: u32,
    /// The mesh interface's address.
    pub mesh_mac: Mac,
    /// The batman-adv device's address, which its list of clients never loses.
    pub batman_mac: Mac,
    /// Not zero if a hard interface is a mesh interface too, for plain IP.
    pub routed: u32,
}
