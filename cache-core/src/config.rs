//! What the operator and the host choose for a node.

use std::net::IpAddr;

use cache_common::Addr;
use cache_common::maps::Access;
use cache_common::wire::DEFAULT_PORT;
use ipnet::IpNet;

use crate::catalog::{Capacity, Replacement};
use crate::item::Trust;
use crate::named_enum;
use crate::settings::Settings;
use crate::wire::ServedHosts;

named_enum! {
    /// A value of `--scheme`.
    pub enum SchemeName {
        /// `--scheme auto`.
        Auto => "auto",
        /// `--scheme none`.
        None => "none",
        /// `--scheme simple`.
        Simple => "simple",
        /// `--scheme hop-by-hop`.
        HopByHop => "hop-by-hop",
        /// `--scheme cache-data`.
        CacheData => "cache-data",
        /// `--scheme cache-path`.
        CachePath => "cache-path",
        /// `--scheme hybrid`.
        Hybrid => "hybrid",
        /// `--scheme coop`.
        Coop => "coop",
        /// `--scheme ixp`.
        Ixp => "ixp",
        /// `--scheme dpip`.
        Dpip => "dpip",
        /// `--scheme clir`.
        Clir => "clir",
        /// `--scheme mobeye`.
        MobEye => "mobeye",
        /// `--scheme simple-search`.
        SimpleSearch => "simple-search",
    }
}

named_enum! {
    /// How a reply travels (Zhao and Cao, section 2).
    pub enum Delivery {
        /// To Cache_List nodes only, each sending on what it has while the rest arrives.
        CutThrough => "cut-through",
        /// To Cache_List nodes only, each taking the whole item first.
        Asymmetric => "asymmetric",
        /// Every router's daemon takes the whole item, then sends it on.
        Symmetric => "symmetric",
    }
}

/// All that the operator and the host choose for a node.
#[derive(Clone, Debug)]
pub struct Config {
    /// The caching scheme.
    pub scheme: SchemeName,
    /// `None` for the scheme's own.
    pub replacement: Option<Replacement>,
    /// The values of `--set`.
    pub settings: Settings,
    /// How replies travel.
    pub delivery: Delivery,
    /// No eBPF here, so neighbours must address passing requests to this node.
    pub sockets: bool,
    /// The UDP and TCP port of every daemon.
    pub port: u16,
    /// Who this node is, and who may ask it.
    pub addresses: Addresses,
    /// The size of the store.
    pub capacity: Capacity,
    /// Where misses go, and for which host alone.
    pub servers: Vec<(Option<String>, Addr)>,
    /// What this node is a server for.
    pub serves: ServedHosts,
    /// Whether to ask neighbours for servers, and to announce this one.
    pub discovery: bool,
    /// Whose signatures it accepts.
    pub trust: Trust,
    /// For tags and jitter.
    pub seed: u64,
}

impl Config {
    /// A node that knows no server, and takes no part in discovery.
    pub fn new(scheme: SchemeName, addresses: Addresses, capacity: Capacity) -> Self {
        Self {
            scheme,
            replacement: None,
            settings: Settings::default(),
            delivery: Delivery::CutThrough,
            sockets: false,
            port: DEFAULT_PORT,
            addresses,
            capacity,
            servers: Vec::new(),
            serves: ServedHosts::default(),
            discovery: false,
            trust: Trust::default(),
            seed: 0,
        }
    }
}

/// Who this node is, and who may ask it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addresses {
    /// Its IPv4 address in the mesh, or [`Addr::NONE`].
    pub v4: Addr,
    /// As `v4`, for IPv6.
    pub v6: Addr,
    /// Every address it has.
    pub local: Vec<Addr>,
    /// The networks that may ask it.
    pub allowed: Vec<IpNet>,
}

impl Addresses {
    /// A node with one address, which anybody may ask.
    pub fn single(addr: Addr) -> Self {
        let (v4, v6) = if addr.is_v4() { (addr, Addr::NONE) } else { (Addr::NONE, addr) };
        let allowed = vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        Self { v4, v6, local: vec![addr], allowed }
    }

    /// The address that zone messages carry.
    pub fn primary(&self) -> Addr {
        self.v4.some().unwrap_or(self.v6)
    }

    /// The address to give `peer`.
    pub fn toward(&self, peer: &Addr) -> Addr {
        let same_family = if peer.is_v4() { self.v4 } else { self.v6 };
        same_family.some().unwrap_or(self.primary())
    }

    /// What the access list says of `addr`.
    pub fn access(&self, addr: &Addr) -> Access {
        if self.local.contains(addr) {
            Access::LOCAL
        } else if self.is_in_allowed(addr) {
            Access::ALLOWED
        } else {
            Access::DENIED
        }
    }

    /// Whether `addr` is one of this node's own.
    pub fn is_local(&self, addr: &Addr) -> bool {
        self.local.contains(addr)
    }

    /// Whether `addr` is another router that this one deals with.
    pub fn allows(&self, addr: &Addr) -> bool {
        self.is_in_allowed(addr) && !self.is_only_own(addr)
    }

    fn is_in_allowed(&self, addr: &Addr) -> bool {
        !addr.is_none() && self.allowed.iter().any(|net| net.contains(&addr.ip()))
    }

    /// Whether no other router can have `addr`. One may have the same link-local address on another
    /// link, as where every tunnel has fe80::1 and fe80::2.
    pub(crate) fn is_only_own(&self, addr: &Addr) -> bool {
        self.is_local(addr) && !matches!(addr.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local())
    }
}
