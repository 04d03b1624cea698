//! Where this node's applications got their items, and what that saved the mesh.

use std::cell::RefCell;
use std::collections::BTreeMap;

use cache_core::{Hops, Provenance, Via};

#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// Indexed by [`Via`], with a passing router's kernel last.
    answers: [u64; Via::ALL.len() + 1],
    /// Body bytes that no server had to send.
    pub bytes_saved: u64,
    /// Hops to the server, less hops to whoever answered.
    pub hops_saved: u64,
    /// How far the server was when last heard of.
    server: Option<Hops>,
}

impl Totals {
    /// By [`Provenance::label`].
    pub(crate) fn answers(&self) -> BTreeMap<&'static str, u64> {
        Via::LABELS.iter().copied().chain(["kernel"]).zip(self.answers).collect()
    }
}

#[derive(Default)]
pub(super) struct Statistics(RefCell<Totals>);

fn spares_server(provenance: &Provenance) -> bool {
    !matches!(provenance.via, Via::Server | Via::Origin)
}

impl Statistics {
    pub(super) fn count_answer(&self, provenance: &Provenance, body_len: Option<u64>) {
        self.count_bytes(provenance, body_len.unwrap_or(0));
        let totals = &mut *self.0.borrow_mut();
        let by_kernel = provenance.kernel && provenance.via == Via::Path;
        totals.answers[if by_kernel { Via::ALL.len() } else { provenance.via as usize }] += 1;
        totals.server = provenance.server_hops.or(totals.server);
        if let Some(server) = totals.server.filter(|_| spares_server(provenance)) {
            totals.hops_saved += u64::from(server.0.saturating_sub(provenance.hops.0));
        }
    }

    pub(super) fn count_bytes(&self, provenance: &Provenance, len: u64) {
        self.0.borrow_mut().bytes_saved += if spares_server(provenance) { len } else { 0 };
    }

    pub(super) fn totals(&self) -> Totals {
        self.0.borrow().clone()
    }
}
