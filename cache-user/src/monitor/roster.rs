//! The routers that this one has ever seen, so that one which dies is missed.

use std::net::IpAddr;
use std::time::Duration;

use cache_core::quantity::Span;
use cache_core::{Hops, Time};
use serde::{Deserialize, Serialize};

use crate::engine::Inspector;
use crate::os::now;
use crate::sorted::SortedMap;

pub(super) const MAX_ROUTERS: usize = 1024;

/// A router is forgotten once it has not been seen for so many seconds: 30 days.
const LIFE: u64 = 30 * 24 * 3600;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Seen {
    /// Seconds ago. A router may have no clock, so the time in which this one did not run is left out.
    pub age: u64,
    pub is_neighbour: bool,
    pub is_gateway: bool,
    /// Empty unless it has sent a summary.
    pub version: Box<str>,
    /// Its announcements as a gateway have stopped.
    #[serde(skip)]
    is_silent: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Roster {
    pub routers: SortedMap<IpAddr, Seen>,
    /// When the ages were last right.
    #[serde(skip)]
    aged: Option<Time>,
}

impl Roster {
    /// `None` if there is no room for it. A flood of made-up routers displaces none that is known.
    pub(super) fn see(&mut self, addr: IpAddr, age: u64) -> Option<&mut Seen> {
        if age >= LIFE || self.routers.len() >= MAX_ROUTERS && !self.routers.contains_key(&addr) {
            return None;
        }
        let seen = self.routers.get_or_insert_with(addr, || Seen { age, ..Seen::default() });
        seen.age = seen.age.min(age);
        Some(seen)
    }

    /// Takes in what the node hears anyway, so this sends nothing.
    pub(super) fn observe(&mut self, engine: &Inspector) {
        let now = now();
        let aged = self.aged.get_or_insert(now);
        let passed = now.since(*aged).as_secs();
        *aged = *aged + Duration::from_secs(passed);
        self.routers.retain(|_, seen| {
            (seen.age, seen.is_silent) = (seen.age.saturating_add(passed), seen.is_gateway);
            seen.age < LIFE
        });
        engine.view(|view| {
            for it in view.node.neighbours(now) {
                if let Some(seen) = self.see(it.addr.ip(), now.since(it.heard).as_secs()) {
                    seen.is_neighbour = it.hops == Hops(1);
                }
            }
            for it in view.node.servers(now).filter(|it| !it.is_configured()) {
                if let Some(seen) = self.see(it.addr.ip(), it.silence(now).as_secs()) {
                    (seen.is_gateway, seen.is_silent) = (it.serves.gateway, false);
                }
            }
            self.routers.retain(|addr, _| !view.node.config().addresses.is_local(&(*addr).into()));
        });
    }

    /// The problem, if there were gateways and none is left.
    pub(super) fn lost_gateway(&self) -> Option<String> {
        let gateways = || self.routers.iter().filter(|(_, it)| it.is_gateway);
        let last = gateways().min_by_key(|(_, it)| it.age);
        let (addr, seen) = last.filter(|_| gateways().all(|(_, it)| it.is_silent))?;
        let age = Span::secs(seen.age.div_ceil(60) * 60);
        Some(format!(
            "no gateway is heard, and {addr} was last seen about {age} ago: check its daemon and \
             the links to it"
        ))
    }
}
