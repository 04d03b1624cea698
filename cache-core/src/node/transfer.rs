//! Items whose bytes the host moves: from an origin, or over TCP from another daemon.

use std::time::Duration;

use cache_common::wire::Flags;
use cache_common::{Addr, Hops, Version};

use super::answer::Answer;
use super::fetch::{Fetch, Scope};
use super::resolve::Stage;
use super::{Action, EventContext, Failure, FetchId, FetchStep, PieceAction, Provenance, Via};
use crate::catalog::Yields;
use crate::pieces::MAX_WHOLE_BODY;
use crate::schemes::Role;
use crate::wire::stream::Pull;
use crate::{Counter, Delivery, Descriptor, Endpoint, Expiry, ItemError, Refusal, SmallItem};

/// How long a holder that has stalled is ignored.
const STALL_PENALTY: Duration = Duration::from_secs(60);

/// Where to pull from.
#[derive(Clone, Debug)]
pub(super) struct Link {
    pub from: Endpoint,
    pub chain: Vec<Addr>,
    pub version: Version,
    pub flags: Flags,
    pub relays: u8,
}

impl Link {
    /// Whether the bytes come from or through `addr`.
    pub fn passes(&self, addr: &Addr) -> bool {
        self.from.addr == *addr || self.chain.contains(addr)
    }
}

/// How a pull ended short of a verified item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TransferError {
    /// The connection failed or fell silent, after bringing new bytes or not.
    Lost {
        progressed: bool,
    },
    Refused(Refusal),
    /// The item failed its checks.
    Bad(ItemError),
    /// It failed them at the end, with bytes from several routers, so none can be blamed.
    BadMixture,
}

/// What the host sends in answer to a pull.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PullAnswer {
    /// The item in its store.
    Held,
    /// This fetch's item, as it arrives.
    Fetch(FetchId),
    Refused(Refusal),
}

impl EventContext<'_> {
    /// Another daemon pulls from this one. One that was offered an item in flight is the host's
    /// to serve, while it still has it.
    pub fn handle_pull(&mut self, pull: &Pull) -> PullAnswer {
        let (id, now) = (pull.id, self.cx.now);
        let is_holder = pull.chain.iter().all(|addr| self.addresses().is_local(addr));

        // On the way to a holder, only the offered version will do: this node's may be older.
        let will_do = self.cx.catalog().get(&id).is_some_and(|entry| {
            let usable = entry.item.expiry.is_fresh(now) || pull.flags.any(Flags::STALE_OK);
            entry.item.version == pull.version
                || usable && is_holder && !pull.flags.any(Flags::RELOAD)
        });
        if will_do {
            self.cx.state.catalog.touch(&id, now);
            return PullAnswer::Held;
        }
        // A fetch that is still looking could be waiting for the puller.
        let joinable = self.traffic.fetches.joinable(&id, pull.flags);
        if let Some(fetch) = joinable.filter(|fetch| fetch.stage.is_with_host()) {
            let tag = fetch.tag;
            self.cx.count(Counter::Collapsed);
            return PullAnswer::Fetch(tag);
        }

        let stage = match self.source_for(pull) {
            Ok(stage) if self.has_spare_fetch() => stage,
            Ok(_) => return PullAnswer::Refused(Refusal::Busy),
            Err(refusal) => return PullAnswer::Refused(refusal),
        };
        let flags = pull.flags & (Flags::RELOAD | Flags::STALE_OK);
        let mut fetch = self.new_fetch(id, pull.key.clone(), flags, Scope::Once);
        self.pass_through(&mut fetch, pull);
        let tag = fetch.tag;
        self.enter(fetch, stage);
        PullAnswer::Fetch(tag)
    }

    /// Where this node gets what `pull` asks for, if it lacks that.
    pub(super) fn source_for(&self, pull: &Pull) -> Result<Stage, Refusal> {
        let mut chain = pull.chain.iter().copied().filter(|addr| !self.addresses().is_local(addr));
        let Some(next) = chain.next() else {
            return self
                .config()
                .serves
                .anything()
                .then_some(Stage::Origin)
                .ok_or(Refusal::NotHeld);
        };
        if !self.addresses().allows(&next) || Hops(pull.relays) >= Pull::MAX_RELAYS {
            return Err(Refusal::Forbidden);
        }
        if pull.flags.any(Flags::PIECES) && self.is_distrusted(&next) {
            return Err(Refusal::NotHeld);
        }
        let (from, chain) = match self.trail(&next).filter(|_| pull.flags.any(Flags::RELAY)) {
            Some(hop) => (hop, [next].into_iter().chain(chain).collect()),
            None => (self.peer(next), chain.collect()),
        };
        let (version, flags) = (pull.version, pull.flags & (Flags::RELAY | Flags::RELOAD));
        Ok(Stage::Pull(Link { from, chain, version, flags, relays: pull.relays + 1 }))
    }

    /// Makes `fetch` the one that brings what `pull` asks for through this node.
    pub(super) fn pass_through(&mut self, fetch: &mut Fetch, pull: &Pull) {
        if let Some(&holder) = pull.chain.last() {
            let hops = self.cx.distance(&holder).unwrap_or(Hops(pull.chain.len() as u8));
            fetch.provenance = Provenance { holder, hops, ..Provenance::here(Via::Path) };
            fetch.role = fetch.role.or((!pull.flags.any(Flags::RELAY)).then_some(Role::CacheList));
        }
    }

    pub(super) fn pull(&mut self, fetch: &mut Fetch, link: Link) {
        fetch.note(self.cx.now, FetchStep::Pull(link.from.addr));
        let pull = Pull {
            id: fetch.id,
            key: fetch.key.clone(),
            flags: link.flags | fetch.flags & (Flags::STALE_OK | Flags::PIECES),
            version: link.version,
            chain: link.chain,
            relays: link.relays,
            ..Pull::default()
        };
        let (from, redial) = (link.from, self.hedge_wait(fetch, &link.from.addr));
        match self.piece_pull(fetch, &pull) {
            Some(pull) => {
                let action = PieceAction::Pull { fetch: fetch.tag, from, pull, redial };
                self.cx.state.piece_actions.push_back(action);
            }
            None => self.act(Action::Pull { fetch: fetch.tag, from, pull, redial }),
        }
        // Those that wait can connect while this node does.
        let answer = Answer::in_flight(fetch, self.cx.now);
        self.answer_waiters(fetch, &answer);
    }

    /// The item's head is here, and its body follows; `len` is all of it, if that is known.
    /// The provenance says whether it is to be kept. A resumed pull begins only once.
    ///
    /// A length is only somebody's word, so nothing is evicted until the bytes come: see [`Self::reserve`].
    pub fn begin_body(
        &mut self,
        tag: FetchId,
        len: Option<u64>,
        expiry: Expiry,
    ) -> Option<Provenance> {
        let mut fetch = self.traffic.fetches.take(tag)?;
        fetch.begun = Some(expiry);
        let answer = Answer::unknown(expiry.time(), false).through(&fetch);
        self.answer_waiters(&mut fetch, &answer);
        fetch.role = self.role_for(&fetch, len);
        let takes_whole =
            self.config().delivery != Delivery::CutThrough && fetch.scope != Scope::Anywhere;
        let (wanted, fits) =
            (fetch.role.is_some() || takes_whole, self.cx.catalog().could_hold(len.unwrap_or(0)));
        self.cx.state.counters.add(Counter::NotAdmitted, u64::from(wanted && !fits));
        (fetch.reserved, fetch.bounded) = ((wanted && fits).then_some(0), len.is_some());
        let provenance = Provenance {
            stored: fetch.role.and(fetch.reserved).is_some(),
            ..fetch.provenance.clone()
        };
        self.park(fetch);
        Some(provenance)
    }

    /// Whether room is set aside for all of the item: to keep it, or to send it on only when whole.
    pub fn has_room_for(&self, tag: FetchId) -> bool {
        self.traffic.fetches.get(tag).is_some_and(|fetch| fetch.reserved.is_some())
    }

    /// The host cannot hold the whole item after all.
    pub fn cancel_reservation(&mut self, tag: FetchId) {
        self.reserve(tag, u64::MAX);
    }

    /// So many bytes of the item have arrived. Returns whether there is room still.
    pub fn reserve(&mut self, tag: FetchId, len: u64) -> bool {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return false };
        // It may never end, and should not empty the whole cache before that shows.
        let too_long = !fetch.bounded && len > self.cx.catalog().capacity().bytes / 2;
        self.reserve_for(&mut fetch, if too_long { u64::MAX } else { len });
        let kept = fetch.reserved.is_some();
        self.park(fetch);
        kept
    }

    fn reserve_for(&mut self, fetch: &mut Fetch, len: u64) {
        let Some(had) = fetch.reserved.filter(|&had| had < len) else { return };
        let to_primary = self.label(&fetch.provenance, fetch.primary).is_some();
        let yields = Yields { to_primary, to_used: len > 2 * MAX_WHOLE_BODY };
        let (catalog, mut dropped) = (&mut self.cx.state.catalog, Vec::new());
        if catalog.reserve(len - had, yields, self.cx.now, &mut dropped) {
            fetch.reserved = Some(len);
        } else {
            catalog.release(had);
            fetch.reserved = None;
            self.cx.count(Counter::NotAdmitted);
        }
        self.cx.state.counters.add(Counter::Evicted, dropped.len() as u64);
        self.catalog_changed(None, &dropped);
    }

    /// The transfer ended in a verified item. Returns whether the host is to store it.
    pub fn complete(&mut self, tag: FetchId, item: Descriptor) -> bool {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return false };
        let role = fetch.role.filter(|_| fetch.reserved.is_some());
        self.end(&mut fetch);
        role.is_some_and(|role| self.keep(fetch.id, item, role, &fetch.provenance, fetch.primary))
    }

    /// The origin gave an item that is small and whole.
    pub fn supply(&mut self, tag: FetchId, item: SmallItem, expiry: Expiry) {
        if let Some(fetch) = self.traffic.fetches.take(tag) {
            self.finish_small(fetch, item, expiry);
        }
    }

    /// The origin gave nothing that can be shared, or stopped half way.
    pub fn refuse(&mut self, tag: FetchId, refusal: Refusal) {
        match self.traffic.fetches.take(tag) {
            Some(fetch) if fetch.pieces.is_some() && fetch.scope == Scope::Anywhere => {
                self.origin_refused_run(fetch, refusal);
            }
            Some(fetch) => self.fail(fetch, Failure::Refused(refusal)),
            None => {}
        }
    }

    /// The sender is alive, but has got nowhere for a long time. If it is the holder, it would go on
    /// offering, and every segment would wait for it in turn.
    pub(crate) fn note_stall(&mut self, tag: FetchId) {
        if let Some(Fetch { stage: Stage::Pull(link), provenance, .. }) =
            self.traffic.fetches.get(tag)
            && link.from.addr == provenance.holder
        {
            self.traffic.distrusted.put(provenance.holder, self.cx.now + STALL_PENALTY);
        }
    }

    /// The fetch goes on from elsewhere if it can, with another [`Action::Pull`].
    pub fn handle_transfer_error(&mut self, tag: FetchId, breakage: TransferError) {
        let Some(mut fetch) = self.traffic.fetches.take(tag) else { return };
        let Stage::Pull(link) = fetch.stage.clone() else {
            self.park(fetch);
            return;
        };
        let holder = fetch.provenance.holder;
        if fetch.begun.is_some() {
            self.cx.count(Counter::Resumed);
            fetch.flags |= Flags::OFFER_ONLY;
        }
        let gained = fetch.pieces.as_ref().is_some_and(|pieces| pieces.gained);
        self.cx.state.counters.add(Counter::Resumed, gained.into());
        match breakage {
            // It had only some of the run.
            TransferError::Refused(Refusal::NotHeld) if gained => return self.look_again(fetch),
            // A relay verifies a piece before it sends the seal, so the fault is the sender's own.
            TransferError::Bad(error) if fetch.pieces.is_some() => {
                self.reject(&mut fetch, link.from.addr, error);
                fetch.lookup.start_over(self.cx.now);
                if link.from.addr != holder {
                    let flags = link.flags.without(Flags::RELAY);
                    let direct = Link { from: self.peer(holder), chain: Vec::new(), flags, ..link };
                    fetch.lookup.plan.push_front(Stage::Pull(direct));
                }
            }
            TransferError::Refused(refusal @ (Refusal::NotShareable | Refusal::OriginFailed)) => {
                return self.on_refusal(fetch, refusal);
            }
            TransferError::Refused(refusal @ Refusal::Forbidden) if link.chain.is_empty() => {
                return self.on_refusal(fetch, refusal);
            }
            TransferError::Refused(refusal @ Refusal::Busy)
                if link.chain.is_empty() && fetch.provenance.via == Via::Server =>
            {
                return self.on_refusal(fetch, refusal);
            }
            TransferError::BadMixture => {
                self.count_rejected(ItemError::WrongDigest);
                return self.fail(fetch, Failure::Refused(Refusal::NotHeld));
            }
            TransferError::Bad(error) => {
                self.reject(&mut fetch, holder, error);
                // Readers have had some of it, and cannot be given another in its place.
                if fetch.begun.is_some() {
                    return self.fail(fetch, Failure::Refused(Refusal::NotHeld));
                }
            }
            TransferError::Lost { progressed: true }
                if link.chain.is_empty() || link.flags.any(Flags::RELAY) =>
            {
                fetch.lookup.progressed = self.cx.now;
                fetch.lookup.plan.push_front(Stage::Pull(link));
            }
            // One of the routers between has failed, so go round them all.
            _ if !link.chain.is_empty() && link.from.addr != holder => {
                if breakage == (TransferError::Lost { progressed: true }) {
                    fetch.lookup.progressed = self.cx.now;
                }
                let flags = link.flags.without(Flags::RELAY);
                let direct = Link { from: self.peer(holder), chain: Vec::new(), flags, ..link };
                fetch.lookup.plan.push_front(Stage::Pull(direct));
            }
            _ if fetch.provenance.via == Via::Server => {
                let server = fetch.lookup.server.unwrap_or(holder);
                self.cx.state.servers.set_silent(&server, true, self.cx.now);
                let unconnected =
                    fetch.begun.is_none() && matches!(breakage, TransferError::Lost { .. });
                // Behind a firewall it would go on making offers that come to nothing.
                if !unconnected
                    || fetch.lookup.trouble.replace(Failure::Unconnected(holder)).is_none()
                {
                    fetch.lookup.start_over(self.cx.now);
                }
            }
            _ => {
                self.forget_holder(&fetch.id, &holder);
                if matches!(breakage, TransferError::Lost { .. }) {
                    self.traffic.holdings.forget_router(&holder);
                    self.holdings_changed();
                }
                // The server may have been asked as a holder, and is still the last resort.
                if fetch.lookup.server != Some(holder) {
                    fetch.lookup.exclude_peer(holder);
                }
                fetch.lookup.start_over(self.cx.now);
            }
        }
        self.advance(fetch);
    }
}
