//! Where this node's applications got their items, and what that saved the mesh.

use std::collections::BTreeMap;

use cache_core::{Hops, Provenance, Via};

#[derive(Debug)]
pub struct Tally {
    /// Indexed by [`Via`], with a passing router's kernel last.
    answers: [u64; Via::ALL.len() + 1],
    /// Body bytes that no server had to send.
    pub bytes_saved: u64,
    /// Hops to the server, less hops to whoever answered.
    pub hops_saved: u64,
    /// How far the server was when last heard of.
    server: Hops,
}

impl Default for Tally {
    fn default() -> Self {
        Self { answers: [0; _], bytes_saved: 0, hops_saved: 0, server: Hops(0) }
    }
}

fn spares_server(provenance: &Provenance) -> bool {
    !matches!(provenance.via, Via::Server | Via::Origin)
}

impl Tally {
    pub(super) fn count(&mut self, provenance: &Provenance, body_len: Option<u64>) {
        let by_kernel = provenance.kernel && provenance.via == Via::Path;
        self.answers[if by_kernel { Via::ALL.len() } else { provenance.via as usize }] += 1;
        self.server = provenance.server_hops.unwrap_or(self.server);
        self.count_bytes(provenance, body_len.unwrap_or(0));
        if spares_server(provenance) {
            self.hops_saved += u64::from(self.server.0.saturating_sub(provenance.hops.0));
        }
    }

    pub(super) fn count_bytes(&mut self, provenance: &Provenance, len: u64) {
        self.bytes_saved += if spares_server(provenance) { len } else { 0 };
    }

    /// By [`Provenance::label`].
    pub fn answers(&self) -> BTreeMap<&'static str, u64> {
        Via::LABELS.iter().copied().chain(["kernel"]).zip(self.answers).collect()
    }
}
