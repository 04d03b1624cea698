//! The parts of the node that a fetch acts on, and those who wait for it.

use cache_common::Time;

use super::record::{Fetch, Scope, Waiter};
use super::stage::Next;
use super::table::Fetches;
use super::timing::Timing;
use crate::node::answer::Answer;
use crate::node::env::Env;
use crate::node::observer::Observer;
use crate::node::readers::Readers;
use crate::node::responder::Responder;
use crate::node::store::Store;
use crate::node::zone::reverse_paths::ReversePaths;
use crate::{Counter, Failure, PieceAction};

/// The fetches, borrowed for one event together with the parts below them.
pub(crate) struct Fetcher<'a, 'e> {
    pub env: &'a mut Env<'e>,
    pub fetches: &'a mut Fetches,
    pub timing: &'a mut Timing,
    pub store: &'a mut Store,
    pub readers: &'a mut Readers,
    pub responder: &'a mut Responder,
    pub observer: &'a mut Observer,
    pub paths: &'a ReversePaths,
}

impl Fetcher<'_, '_> {
    /// Whether giving up on `fetch` would break off a download that has been getting pieces.
    pub(crate) fn continues_download(&self, fetch: &Fetch) -> bool {
        fetch.pieces.as_ref().is_some_and(|pieces| self.readers.is_under_way(&pieces.run))
    }

    /// Answers those that waited for `fetch`.
    pub(crate) fn answer_waiters(&mut self, fetch: &mut Fetch, answer: &Answer) {
        for Waiter { source, query } in std::mem::take(&mut fetch.waiters) {
            self.env.count(Counter::Answered);
            self.responder.answer(self.env, source, &query, answer);
            self.observer.observe_relayed(self.env, source, &query, answer);
            if answer.bytes.is_some() {
                self.responder.remember_sent(self.env, query.header(), answer);
            }
        }
    }

    /// Ends a run whose pull may still bring bytes. Its readers ask again, under a new tag.
    pub(crate) fn start_afresh(&mut self, fetch: &Fetch) -> Next {
        self.wake_readers_of(fetch, None);
        Next::End
    }

    /// A fetch has ended, or is looking for another holder: those that awaited it must look again.
    pub(super) fn wake_readers_of(&mut self, fetch: &Fetch, failure: Option<(Failure, Time)>) {
        let Some(run) = fetch.pieces.as_ref().map(|pieces| &pieces.run) else { return };
        for (id, reader) in self.readers.awaiting(run) {
            // An application that relied on another router's pull has not tried for itself yet.
            if let Some((failure, now)) = failure
                && (fetch.scope == Scope::Anywhere || !reader.is_local())
                && reader.failed.is_none_or(|(segment, ..)| run.segment < segment)
            {
                reader.failed = Some((run.segment, failure, now));
            }
            self.env.act_on_pieces(PieceAction::Wake(id));
        }
    }
}
