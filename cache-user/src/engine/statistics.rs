//! Where this node's applications got their items, and what that saved the mesh and its uplink.
//!
//! A router saves the uplink the bytes that it hands on, to its clients and to other routers, less
//! those that it had to get. Over all routers the transfers between them cancel out. What is left is
//! what clients got, less what came from the web.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cache_core::pieces::File;
use cache_core::wire::PiecePull;
use cache_core::{Head, Hops, Provenance, Via};

use super::{Cache, Engine};
use crate::os::now;
use crate::sorted::SortedMap;

/// What an exchange takes besides its body: two heads, and the packets of a short connection.
const EXCHANGE: usize = 700;

#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// Indexed by [`Via`], with a passing router's kernel last.
    answers: [u64; Via::ALL.len() + 1],
    /// Requests that got an error of the proxy's, or of a failing origin's.
    pub failures: u64,
    /// Body bytes that no server had to send.
    pub bytes_saved: u64,
    /// Hops to the server, less hops to whoever answered.
    pub hops_saved: u64,
    pub uplink_saved: i64,
    /// How far the server was when last heard of.
    server: Option<Hops>,
}

impl Totals {
    /// By [`Provenance::label`].
    pub(crate) fn answers(&self) -> SortedMap<&'static str, u64> {
        Via::LABELS.iter().copied().chain(["kernel"]).zip(self.answers).collect()
    }
}

/// Counts the bytes of one body towards the uplink's savings, unless it was published in the mesh.
#[derive(Clone, Default)]
pub(crate) struct Meter(Option<Rc<Cell<i64>>>);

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
    totals: RefCell<Totals>,
    uplink_saved: Rc<Cell<i64>>,
}

fn spares_server(provenance: &Provenance) -> bool {
    !matches!(provenance.via, Via::Server | Via::Origin)
}

impl Statistics {
    pub(super) fn count_bytes(&self, provenance: &Provenance, len: u64) {
        self.totals.borrow_mut().bytes_saved += if spares_server(provenance) { len } else { 0 };
    }
}

impl Engine {
    pub(super) fn totals(&self) -> Totals {
        let Statistics { totals, uplink_saved } = &self.statistics;
        let framed = self.host.with(|host| host.node.framed_bytes()) as i64;
        Totals { uplink_saved: uplink_saved.get() + framed, ..totals.borrow().clone() }
    }

    pub(super) fn meter(&self, name: &str) -> Meter {
        let is_on_web = self.host.with(|host| host.node.is_on_web(name, now()));
        Meter(is_on_web.then(|| Rc::clone(&self.statistics.uplink_saved)))
    }

    pub(super) fn item_meter(&self, head: &Head) -> Meter {
        let is_body = head.status() != File::MANIFEST_STATUS;
        if is_body { self.meter(head.key().host()) } else { Meter::default() }
    }

    pub(super) fn piece_meter(&self, pull: &PiecePull) -> Meter {
        if pull.is_for_seeds() { Meter::default() } else { self.meter(pull.run.file.key().host()) }
    }
}

impl Cache {
    pub(crate) fn meter(&self, url: &str) -> Meter {
        self.0.meter(url.split(['/', '?']).nth(2).unwrap_or_default())
    }

    /// A client has been answered from `source`, with an item of this length if it is one.
    pub(crate) fn count_answer(&self, source: &Provenance, item_len: Option<u64>) {
        self.0.statistics.count_bytes(source, item_len.unwrap_or(0));
        let totals = &mut *self.0.statistics.totals.borrow_mut();
        let by_kernel = source.kernel && source.via == Via::Path;
        totals.answers[if by_kernel { Via::ALL.len() } else { source.via as usize }] += 1;
        totals.server = source.server_hops.or(totals.server);
        if let Some(server) = totals.server.filter(|_| spares_server(source)) {
            totals.hops_saved += u64::from(server.0.saturating_sub(source.hops.0));
        }
    }

    pub(crate) fn count_failure(&self) {
        self.0.statistics.totals.borrow_mut().failures += 1;
    }
}
