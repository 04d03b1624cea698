//! The applications: they ask their own router for items, and record what came of it.

use cache_core::{FetchId, FetchRequest, Provenance, Refusal, Time, Version, Via};

use super::packet::node_at;
use super::{Event, World};
use crate::NodeId;
use crate::item::WholeItem;
use crate::metrics::{Answer, Record};
use crate::scenario::Order;

/// A request that has not ended.
pub(crate) struct Asking {
    pub asked: Time,
    pub item: usize,
    /// The origin's version at that time.
    version: Version,
    /// Its place in the outcome, unless it was made in the warm-up.
    record: Option<usize>,
}

impl World<'_> {
    /// Schedules the client's next random request.
    pub(super) fn think(&mut self, client: NodeId) {
        let (pause, item) = self.demand.next(client);
        if self.now + pause < self.end {
            self.agenda.push(self.now + pause, Event::Ask { client, item });
        }
    }

    /// Schedules the trace's next request.
    pub(super) fn cue(&mut self) {
        if let Some(cue) = self.script.next().filter(|cue| cue.at <= self.end) {
            self.agenda.push(cue.at, Event::Ask { client: cue.client, item: cue.item });
        }
    }

    /// Schedules the roll-out's next request, or at once all of them.
    pub(super) fn roll_out(&mut self, at: Time) {
        let count = if self.scenario.order == Order::AtOnce { usize::MAX } else { 1 };
        if at <= self.end {
            for (client, item) in self.rollout.by_ref().take(count) {
                self.agenda.push(at, Event::Ask { client, item });
            }
        }
        if self.rollout.len() == 0 {
            self.end = self.end.min(at);
        }
    }

    pub(super) fn ask(&mut self, client: NodeId, item: usize) {
        if self.scenario.trace.is_some() {
            self.cue();
        } else if !self.scenario.wait && !self.scenario.is_rollout() {
            self.think(client);
        }
        let (asked, key) = (self.now, self.library.key(item).clone());
        let record = self.is_measured(asked).then(|| {
            self.outcome.records.push(Record {
                asked,
                client,
                item,
                reached_server: false,
                answer: None,
            });
            self.outcome.records.len() - 1
        });
        let version = self.library.current(item, asked).descriptor.version;
        let asking = Asking { asked, item, version, record };

        let held = self.routers[client].node.catalog().get(&key.id()).map(|entry| entry.item);
        if let Some(held) = held.filter(|held| held.expiry.is_fresh(asked)) {
            self.with_node(client, |cx| cx.touch(&key.id()));
            let local = Provenance::here(Via::Local);
            if self.library.is_large_file(item) {
                let manifest = self.routers[client].store.item(&key.id());
                let manifest = manifest.expect("the store has what the catalog lists");
                self.start_reading(client, asking, &manifest, &local);
            } else {
                self.end_request(client, asking, Some((&local, held.version)));
            }
            return self.settle(client);
        }
        let fetch = self.with_node(client, |cx| cx.fetch(FetchRequest::new(key)));
        self.asking.entry((client, fetch)).or_default().push(asking);
        self.agenda.push(asked + self.scenario.timeout, Event::Deadline { client, fetch });
        self.settle(client);
    }

    /// The oldest request that waits for `fetch` gives up, and the last one ends the fetch.
    pub(super) fn deadline(&mut self, client: NodeId, fetch: FetchId) {
        let Some(waiting) = self.asking.get_mut(&(client, fetch)) else { return };
        let asking = waiting.remove(0);
        if waiting.is_empty() {
            self.asking.remove(&(client, fetch));
            self.tell(client, |cx| cx.cancel_fetch(fetch));
            self.end_fetch(client, fetch, Err(Refusal::Unreachable));
        }
        self.end_request(client, asking, None);
    }

    pub(super) fn end_requests(
        &mut self,
        client: NodeId,
        fetch: FetchId,
        item: Option<(&Provenance, &WholeItem)>,
    ) {
        for asking in self.asking.remove(&(client, fetch)).unwrap_or_default() {
            match item {
                Some((provenance, manifest)) if self.library.is_large_file(asking.item) => {
                    self.start_reading(client, asking, manifest, provenance);
                }
                _ => {
                    let item = item.map(|(provenance, item)| (provenance, item.seal.version()));
                    self.end_request(client, asking, item);
                }
            }
        }
    }

    pub(super) fn end_request(
        &mut self,
        client: NodeId,
        asking: Asking,
        item: Option<(&Provenance, Version)>,
    ) {
        if let Some(record) = asking.record.map(|at| &mut self.outcome.records[at]) {
            let seen = self.at_server.get(&(client, self.library.key(record.item).id()));
            // A relay asks in its own name, so then only the answer tells.
            record.reached_server = seen.is_some_and(|&at| at >= asking.asked)
                || item.is_some_and(|(it, _)| matches!(it.via, Via::Server | Via::Origin));
        }
        if let Some((record, (provenance, version))) = asking.record.zip(item) {
            let record = &mut self.outcome.records[record];
            let current = self.library.current(record.item, self.now).descriptor.version;
            record.answer = Some(Answer {
                via: provenance.via,
                holder: node_at(&provenance.holder).unwrap_or(client),
                hops: provenance.hops,
                delay: self.now.since(asking.asked),
                outdated: version != asking.version && version != current,
            });
        }
        if self.scenario.is_rollout() {
            self.roll_out(self.now + self.scenario.interval);
        } else if self.scenario.wait && self.scenario.trace.is_none() {
            self.think(client);
        }
    }
}
