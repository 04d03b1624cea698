//! The table of fetches, and its bounds.

use std::collections::VecDeque;

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Fingerprint, Hops, ItemId, Score};
use rand::Rng;

use super::record::{Fetch, LookupState, RunFetch, Scope, Stage};
use crate::context::NodeContext;
use crate::host::{DropCause, FetchId, PieceAction, Provenance, ReaderId, Via};
use crate::item::Key;
use crate::pieces::{PieceSet, Run};
use crate::placement::wanted;
use crate::tables::LruMap;
use crate::wire::Reassembly;

/// The most fetches under way. Other routers can start half of them.
const MAX_FETCHES: usize = 1024;
/// The most fetches of runs under way: half for applications, and half for other routers.
const MAX_RUNS: usize = 96;

#[derive(Default)]
pub(crate) struct Fetches {
    all: LruMap<FetchId, Box<Fetch>>,
    /// Those that can still give a newcomer the whole item.
    open: LruMap<Fingerprint, FetchId>,
    /// Those for runs of pieces, of which one segment can have several.
    runs: Vec<FetchId>,
    /// The readers that wait for one of them to end, the next first.
    queued: VecDeque<ReaderId>,
    /// Counts the pieces that have begun to arrive.
    attempts: u32,
}

impl Fetches {
    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn get(&self, tag: FetchId) -> Option<&Fetch> {
        self.all.get(&tag).map(|fetch| &**fetch)
    }

    /// In the order of their tags.
    pub(crate) fn select(&self, test: &dyn Fn(&Fetch) -> bool) -> Vec<FetchId> {
        let mut tags = Vec::new();
        for (tag, _) in self.all.iter().filter(|(_, fetch)| test(fetch)) {
            tags.insert(tags.partition_point(|&other| other < tag), tag);
        }
        tags
    }

    pub(crate) fn open(&self, item: &Fingerprint) -> Option<&Fetch> {
        self.get(*self.open.get(item)?)
    }

    /// The open fetch whose item would do for a request with `flags`.
    pub(crate) fn joinable(&self, id: &ItemId, flags: Flags) -> Option<&Fetch> {
        self.open(&id.fingerprint()).filter(|fetch| {
            fetch.id == *id
                && fetch.pieces.is_none()
                && (fetch.flags.any(Flags::RELOAD) || !flags.any(Flags::RELOAD))
                && (flags.any(Flags::STALE_OK) || !fetch.flags.any(Flags::STALE_OK))
        })
    }

    /// The fetch that would bring what `request` asks for, or the first piece of that.
    pub(crate) fn answering(&self, request: &Header) -> Option<&Fetch> {
        if request.flags.any(Flags::PIECES) {
            self.bringing(&request.id, wanted(request).first())
        } else {
            self.joinable(&request.id, request.flags)
        }
    }

    /// The pieces that the runs which pass `test` still wait for.
    pub(crate) fn pieces_due(&self, test: &dyn Fn(&Fetch) -> bool) -> u32 {
        self.with_runs().filter(|(fetch, _)| test(fetch)).map(|(_, run)| run.pieces.len()).sum()
    }

    pub(crate) fn run_mut(&mut self, tag: FetchId) -> Option<&mut RunFetch> {
        self.all.get_mut(&tag)?.pieces.as_deref_mut()
    }

    pub(crate) fn next_attempt(&mut self) -> u32 {
        self.attempts = self.attempts.wrapping_add(1);
        self.attempts
    }

    fn with_runs(&self) -> impl Iterator<Item = (&Fetch, &Run)> {
        let fetches = self.runs.iter().filter_map(|&tag| self.get(tag));
        fetches.filter_map(|fetch| Some((fetch, &fetch.pieces.as_ref()?.run)))
    }

    pub(crate) fn select_runs(&self, test: &dyn Fn(&Fetch, &Run) -> bool) -> Vec<FetchId> {
        self.with_runs().filter(|(fetch, run)| test(fetch, run)).map(|(it, _)| it.tag).collect()
    }

    /// A fetch for any of `pieces` of segment `id`: one that has found a holder, if there is one.
    pub(crate) fn bringing(&self, id: &ItemId, pieces: PieceSet) -> Option<&Fetch> {
        let all =
            self.with_runs().filter(|(fetch, run)| fetch.id == *id && run.pieces.meets(pieces));
        all.map(|(fetch, _)| fetch).min_by_key(|fetch| !fetch.stage.is_with_host())
    }

    /// The pieces of segment `id` that the fetches which pass `test` wait for.
    pub(crate) fn coming(&self, id: &ItemId, test: &dyn Fn(&Fetch) -> bool) -> PieceSet {
        let all = self.with_runs().filter(|(fetch, _)| fetch.id == *id && test(fetch));
        all.fold(PieceSet(0), |pieces, (_, run)| pieces | run.pieces)
    }

    /// Whether `header` is of a request that this node has made and still cares about.
    pub(crate) fn is_awaited(&self, node: &NodeContext, header: &Header) -> bool {
        let fetch = self.get(FetchId(header.tag.get()));
        node.is_own_request(header) && fetch.is_some_and(|fetch| fetch.id == header.id)
    }

    /// The fetch that `header` answers, if it still listens.
    pub(crate) fn listening(&self, header: &Header) -> Option<FetchId> {
        let fetch = self.get(FetchId(header.tag.get()))?;
        (fetch.id == header.id && !fetch.stage.is_with_host()).then_some(fetch.tag)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.len() >= MAX_FETCHES
    }

    fn own_runs(&self) -> usize {
        self.with_runs().filter(|(fetch, _)| fetch.scope == Scope::Anywhere).count()
    }

    /// How many more runs applications may have fetched.
    pub(crate) fn spare_own_runs(&self) -> usize {
        (MAX_RUNS / 2).saturating_sub(self.own_runs())
    }

    /// Whether no other reader has a better claim to the next of those.
    pub(crate) fn is_turn_of(&self, reader: ReaderId) -> bool {
        let before = self.queued.iter().take_while(|&&other| other != reader).count();
        before == 0 || before < self.spare_own_runs()
    }

    /// Notes whether `reader` waits for its turn.
    pub(crate) fn set_queued(&mut self, node: &mut NodeContext, reader: ReaderId, waits: bool) {
        match (self.queued.iter().position(|&other| other == reader), waits) {
            (None, true) => self.queued.push_back(reader),
            (Some(at), false) => {
                self.queued.remove(at);
                self.wake_queued(node);
            }
            _ => {}
        }
    }

    fn wake_queued(&self, node: &mut NodeContext) {
        if !self.queued.is_empty() {
            let next = self.queued.iter().take(self.spare_own_runs());
            next.for_each(|&reader| node.act_on_pieces(PieceAction::Wake(reader)));
        }
    }

    /// Whether another router may start a fetch here.
    pub(crate) fn has_spare_fetch(&self, node: &mut NodeContext) -> bool {
        let spare = self.len() < MAX_FETCHES / 2;
        if !spare {
            node.count_drop(DropCause::Busy, Addr::NONE);
        }
        spare
    }

    /// Whether another router may start the fetch of a run here.
    pub(crate) fn has_spare_run(&self, node: &mut NodeContext) -> bool {
        let spare = self.runs.len() - self.own_runs() < MAX_RUNS / 2;
        if !spare {
            node.count_drop(DropCause::Busy, Addr::NONE);
        }
        spare
    }

    /// A fetch with an unused tag. It has no effect until the driver starts it.
    pub(crate) fn new_fetch(
        &self,
        node: &mut NodeContext,
        id: ItemId,
        key: Option<Key>,
        flags: Flags,
        scope: Scope,
    ) -> Box<Fetch> {
        let mut tag = FetchId(node.shared.state.rng.random());
        while self.all.contains(&tag) {
            tag.0 = tag.0.wrapping_add(1);
        }

        Box::new(Fetch {
            tag,
            id,
            key,
            flags,
            scope,
            role: None,
            score: Score(0),
            waiters: Vec::new(),
            base: Hops(0),
            started: node.now,
            stage: Stage::Pause,
            lookup: LookupState { progressed: node.now, ..LookupState::default() },
            pieces: None,
            first_pieces: None,
            attachment: Default::default(),
            assembly: Reassembly::default(),
            provenance: Provenance::here(Via::Origin),
            primary: None,
            begun: None,
            reserved: None,
            bounded: false,
        })
    }

    pub(crate) fn new_run_fetch(
        &self,
        node: &mut NodeContext,
        run: Run,
        flags: Flags,
        scope: Scope,
    ) -> Box<Fetch> {
        let mut fetch =
            self.new_fetch(node, run.id(), None, flags | Flags::PIECES | Flags::OFFER_ONLY, scope);

        fetch.pieces = Some(Box::new(RunFetch {
            run,
            receivers: Vec::new(),
            partial: None,
            gained: false,
            last_piece: None,
            role: None,
            direct: false,
            asked_origin: false,
            asked_holders: Vec::new(),
            last_round: false,
            forgave_holders: false,
            fallback: None,
        }));
        fetch
    }

    pub(crate) fn close_to_joiners(&mut self, node: &mut NodeContext, tag: FetchId) {
        if let Some(item) = self.get(tag).map(|fetch| fetch.id.fingerprint()) {
            self.unlist(node, item, tag);
        }
    }

    fn unlist(&mut self, node: &mut NodeContext, item: Fingerprint, tag: FetchId) {
        if self.open.get(&item) == Some(&tag) {
            self.open.remove(&item);
            node.shared.hint_changed(item);
        }
    }

    /// Lists a new fetch, so that others can join it.
    pub(super) fn list(&mut self, fetch: &Fetch) {
        self.open.insert(fetch.id.fingerprint(), fetch.tag);
        self.runs.extend(fetch.pieces.as_ref().map(|_| fetch.tag));
    }

    pub(super) fn take(&mut self, tag: FetchId) -> Option<Box<Fetch>> {
        self.all.remove(&tag)
    }

    pub(super) fn put_back(&mut self, node: &mut NodeContext, fetch: Box<Fetch>) {
        node.shared.hint_changed(fetch.id.fingerprint());
        self.all.insert(fetch.tag, fetch);
    }

    /// Forgets a fetch that has ended.
    pub(super) fn forget(&mut self, node: &mut NodeContext, fetch: &Fetch) {
        self.unlist(node, fetch.id.fingerprint(), fetch.tag);
        if fetch.pieces.is_some() {
            self.runs.retain(|&tag| tag != fetch.tag);
            self.wake_queued(node);
        }
    }
}
