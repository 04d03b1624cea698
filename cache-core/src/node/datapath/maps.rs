//! What the daemon writes into the kernel's policy and hint maps.

use cache_common::maps::{Features, Hint, Policy};
use cache_common::{Addr, Fingerprint, Score, Time};

use super::Datapath;
use crate::node::policy;
use crate::node::store::placement::NEEDED;
use crate::tables::padded;

impl Datapath<'_, '_> {
    pub(crate) fn policy(&mut self) -> Policy {
        let mut policy = policy::base(self.env);
        let seen = self.observer.destinations();
        let known = self.env.cx.state.servers.iter(self.env.now).map(|server| server.addr);
        let mut servers = Vec::new();
        for addr in seen.chain(known) {
            if !servers.contains(&addr) {
                servers.push(addr);
            }
        }
        for (slot, addr) in servers.into_iter().take(policy.servers.len()).enumerate() {
            policy::add_server(self.env, &mut policy, slot, addr);
        }
        policy
    }

    pub(crate) fn hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        if let Some(fetch) = self.fetches.open(item).filter(|fetch| fetch.is_on_course())
            && self.env.profile().duties.any(Features::INTERCEPT)
        {
            // A request for a known holder never waits, but its pull can come through here.
            let score = if fetch.pieces.is_some() { NEEDED } else { Score(0) };
            return Some(Hint { expires: Time::NEVER, ask_daemon: 1, score, ..Hint::default() });
        }
        self.known_hint(item, true)
    }

    /// A fingerprint does not say whether it is a segment's or an item's.
    pub(super) fn known_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        self.segment_hint(item, may_wait).or_else(|| self.scheme_hint(item))
    }

    /// What the kernel should do with a passing request for the segment with this fingerprint.
    /// With `may_wait`, the daemon would like to see it if it has the pieces on their way.
    fn segment_hint(&mut self, item: &Fingerprint, may_wait: bool) -> Option<Hint> {
        let (id, plain) = (padded(item), Hint { expires: Time::NEVER, ..Hint::default() });
        if id.segment(id.position()) != id {
            return None;
        }
        let expected = self.readers.watch(item);
        if expected || may_wait && self.store.recent.has_segment(item) {
            let intercepts = self.env.profile().duties.any(Features::INTERCEPT);
            let score = if expected { NEEDED } else { Score(0) };
            return intercepts.then_some(Hint { ask_daemon: may_wait.into(), score, ..plain });
        }
        self.store.placement.hint(self.env, &id)
    }

    /// The scheme's hint, less a holder that may not be asked.
    fn scheme_hint(&mut self, item: &Fingerprint) -> Option<Hint> {
        let mut hint = self.env.scheme.hint(&mut self.env.cx, item)?;
        if self.env.is_blocked(&hint.holder) || !self.env.addresses().allows(&hint.holder) {
            hint.holder = Addr::NONE;
        }
        Some(hint)
    }
}
