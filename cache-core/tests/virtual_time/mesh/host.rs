//! What a daemon would do for its node: origins, pulls and the store.

use cache_common::wire::{INITIAL_TTL, MAX_SMALL_ITEM};
use cache_core::*;

use super::{Ended, Event, HOP, Mesh, View, node_at};

impl Mesh {
    pub(super) fn handle(&mut self, event: Event) {
        match event {
            Event::Datagram { at, from, source, to, ttl, bytes } => {
                self.arrive(at, from, source, to, ttl, bytes)
            }
            Event::Supply { at, fetch, key } => {
                let body = vec![self.serial as u8; self.body_len];
                let head = Head::new(key, 200, self.lifetime, b"").unwrap();
                let item = SmallItem::new(head, &body, self.signer.as_ref());
                let expiry = Remaining::from(self.lifetime).from_now(self.now);
                if item.encoded().len() <= MAX_SMALL_ITEM {
                    self.turn(at, |turn| turn.supply(fetch, item, expiry));
                } else {
                    self.handle(Event::Pulled { at, fetch, result: Ok((item, expiry)) });
                }
            }
            Event::Pull { at, puller, pull } => {
                let offered =
                    self.offered[at].get(&pull.id).filter(|_| pull.version == Version::UNKNOWN);
                let result = match offered.cloned().filter(|(_, expiry)| expiry.is_fresh(self.now))
                {
                    Some(offered) => Ok(offered),
                    None => match self.turn(at, |turn| turn.handle_pull(&pull)) {
                        PullAnswer::Held => Ok(self.shelves[at][&pull.id].clone()),
                        PullAnswer::Refused(refusal) => Err(Breakage::Refused(refusal)),
                        PullAnswer::Fetch(fetch) if !self.ended.contains_key(&(at, fetch)) => {
                            return self.pullers.entry((at, fetch)).or_default().push(puller);
                        }
                        PullAnswer::Fetch(_) => Err(Breakage::Refused(Refusal::NotHeld)),
                    },
                };
                self.answer_pull(at, puller, result);
            }
            Event::Pulled { at, fetch, result: Err(breakage) } => {
                self.turn(at, |turn| turn.handle_breakage(fetch, breakage));
            }
            Event::Pulled { at, fetch, result: Ok((item, expiry)) } => {
                let (descriptor, id) = (item.descriptor(expiry), item.head.key().id());
                let mut provenance = self
                    .turn(at, |turn| turn.begin(fetch, Some(descriptor.len), descriptor.expiry))
                    .unwrap();
                provenance.stored = self.turn(at, |turn| turn.complete(fetch, descriptor));
                self.offered[at].insert(id, (item.clone(), expiry));
                self.carry_out(
                    at,
                    Action::Arrived { fetch: Some(fetch), item, expiry, provenance },
                );
            }
        }
    }

    fn answer_pull(
        &mut self,
        at: usize,
        puller: (usize, FetchId),
        result: Result<(SmallItem, Expiry), Breakage>,
    ) {
        self.pulls.extend(result.is_ok().then_some((at, puller.0)));
        self.after(HOP, Event::Pulled { at: puller.0, fetch: puller.1, result });
    }

    fn end(
        &mut self,
        node: usize,
        fetch: FetchId,
        outcome: Result<(Provenance, SmallItem, Expiry), Failure>,
    ) {
        for puller in self.pullers.remove(&(node, fetch)).unwrap_or_default() {
            let result = outcome.clone().map(|(_, item, expiry)| (item, expiry));
            self.answer_pull(
                node,
                puller,
                result.map_err(|_| Breakage::Refused(Refusal::Unreachable)),
            );
        }
        self.ended.entry((node, fetch)).or_default().push(Ended { outcome, at: self.now });
    }

    pub(super) fn carry_out(&mut self, node: usize, action: Action) {
        let first_hop = |mesh: &Self, to: &Endpoint| match to.link {
            Some(_) => {
                Some(node_at(to.addr)).filter(|&to| mesh.routing.links.contains(&(node, to)))
            }
            None => mesh.routing.next_hop(node, node_at(to.addr)),
        };
        match action {
            Action::Send { to, datagram, fetch } => match (first_hop(self, &to), fetch) {
                (Some(hop), _) => self.transmit(
                    node,
                    vec![hop],
                    node,
                    Some(node_at(to.addr)),
                    INITIAL_TTL,
                    datagram,
                ),
                (None, Some(fetch)) => self.turn(node, |turn| turn.handle_unreachable(fetch)),
                (None, None) => {}
            },
            Action::Broadcast(datagram) => {
                let neighbours = self.routing.neighbours(node).collect();
                self.transmit(node, neighbours, node, None, INITIAL_TTL, datagram);
            }
            Action::Origin { fetch, key } => {
                self.after(HOP, Event::Supply { at: node, fetch, key })
            }
            Action::Pull { fetch, from, pull, .. } => {
                let lost = Event::Pulled {
                    at: node,
                    fetch,
                    result: Err(Breakage::Lost { progressed: false }),
                };
                let pull = Event::Pull { at: node_at(from.addr), puller: (node, fetch), pull };
                self.after(HOP, if first_hop(self, &from).is_some() { pull } else { lost });
            }
            Action::Arrived { fetch, item, expiry, provenance } => {
                let shelf = if provenance.stored { &mut self.shelves } else { &mut self.offered };
                shelf[node].insert(item.head.key().id(), (item.clone(), expiry));
                if let Some(fetch) = fetch {
                    self.end(node, fetch, Ok((provenance, item, expiry)));
                }
            }
            Action::Failed { fetch, failure } => self.end(node, fetch, Err(failure)),
            Action::Evict(id) => _ = self.shelves[node].remove(&id),
            Action::Hint(item) => {
                let mut view = View(node, &self.routing, &self.shelves[node]);
                match self.nodes[node].at(self.now, &mut view).hint(&item) {
                    Some(_) => self.hints[node].insert(item),
                    None => self.hints[node].remove(&item),
                };
            }
        }
    }
}
