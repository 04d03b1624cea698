//! The engine as the admin port sees it. Nothing can be changed through it.

use cache_common::Outcome;
use cache_common::maps::Hint;
use cache_core::sources::Condition;
use cache_core::{Addr, Fingerprint, Hops, Node};

use crate::engine::host::problems;
use crate::engine::statistics::Totals;
use crate::engine::{Inspector, event_loop};
use crate::kernel::Kernel;
use crate::net::{IfIndex, MeshInterface};
use crate::os::now;
use crate::sorted::SortedMap;
use crate::store::Store;

/// The engine's state at one moment.
pub(crate) struct View<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
    pub kernel: Option<&'a Kernel>,
    pub interfaces: &'a SortedMap<IfIndex, MeshInterface>,
}

impl Inspector {
    /// Reads the kernel's events, so that what follows is up to date.
    pub(crate) fn refresh(&self) {
        event_loop::read_rings(&self.0);
    }

    /// `look` is `Send` so that it cannot hold a handle on the engine.
    pub(crate) fn view<R>(&self, look: impl FnOnce(View) -> R + Send) -> R {
        self.0.host.with(|host| {
            let kernel = host.maps.as_ref().map(|maps| &maps.kernel);
            look(View {
                node: &host.node,
                store: &host.store,
                kernel,
                interfaces: &host.interfaces,
            })
        })
    }

    pub(crate) fn totals(&self) -> Totals {
        self.0.totals()
    }

    /// What is going wrong, each with its cure.
    pub(crate) fn problems(&self) -> Vec<String> {
        self.0.host.with(|host| problems::list(host, now()))
    }

    pub(crate) fn uplink(&self) -> Condition {
        self.0.host.event(|node| node.uplink())
    }

    pub(crate) fn own_uplink(&self) -> Condition {
        self.0.host.event(|node| node.own_uplink())
    }

    /// What the eBPF programs have done with passing requests.
    pub(crate) fn outcomes(&self) -> [u64; Outcome::ALL.len()] {
        self.view(|view| view.kernel.map_or([0; _], Kernel::counters))
    }

    /// How far `addr` is, if that is known.
    pub(crate) fn distance(&self, addr: &Addr) -> Option<Hops> {
        self.0.host.event(|node| node.distance(addr))
    }

    /// The hints that name a holder: the Redirection Cache, whichever scheme fills it.
    pub(crate) fn redirections(&self) -> Vec<(Fingerprint, Hint)> {
        self.0.host.with(|host| host.hints.redirections().collect())
    }
}
