//! Where this node's applications got their items, and what that saved the mesh and its uplink.
//!
//! A router saves the uplink the bytes that it hands on, to its clients and to other routers, less
//! those that it had to get. Over all routers the transfers between them cancel out. What is left is
//! what clients got, less what came from the web.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cache_core::{Hops, Provenance, Via};

use crate::sorted::SortedMap;

/// What an exchange takes besides its body: two heads, and the packets of a short connection.
const EXCHANGE: usize = 700;

#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// Indexed by [`Via`], with a passing router's kernel last.
    pub(super) answers: [u64; Via::ALL.len() + 1],
    /// Requests that got an error of the proxy's, or of a failing origin's.
    pub failures: u64,
    /// Body bytes that no server had to send.
    pub bytes_saved: u64,
    /// Hops to the server, less hops to whoever answered.
    pub hops_saved: u64,
    pub uplink_saved: i64,
    /// How far the server was when last heard of.
    pub(super) server: Option<Hops>,
}

impl Totals {
    /// By [`Provenance::label`].
    pub(crate) fn answers(&self) -> SortedMap<&'static str, u64> {
        Via::LABELS.iter().copied().chain(["kernel"]).zip(self.answers).collect()
    }
}

/// Counts the bytes of one body towards the uplink's savings, unless it was published in the mesh.
#[derive(Clone, Default)]
pub(crate) struct Meter(pub(super) Option<Rc<Cell<i64>>>);

impl Meter {
    pub(crate) fn count_sent(&self, bytes: usize) {
        self.0.iter().for_each(|saved| saved.update(|it| it + bytes as i64));
    }

    pub(crate) fn count_received(&self, bytes: usize) {
        self.0.iter().for_each(|saved| saved.update(|it| it - bytes as i64));
    }

    /// A client was answered, and the origin was not asked.
    pub(crate) fn count_exchange(&self) {
        self.count_sent(EXCHANGE);
    }
}

#[derive(Default)]
pub(super) struct Statistics {
    pub(super) totals: RefCell<Totals>,
    pub(super) uplink_saved: Rc<Cell<i64>>,
}

pub(super) fn spares_server(provenance: &Provenance) -> bool {
    !matches!(provenance.via, Via::Server | Via::Origin)
}

impl Statistics {
    pub(super) fn count_bytes(&self, provenance: &Provenance, len: u64) {
        self.totals.borrow_mut().bytes_saved += if spares_server(provenance) { len } else { 0 };
    }
}
