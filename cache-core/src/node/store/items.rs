//! Putting items into the catalog, answering from it, and taking them out.

use cache_common::wire::{Flags, Header};
use cache_common::{Addr, Hops, ItemId};

use super::{Store, admission};
use crate::catalog::Entry;
use crate::node::answer::Answer;
use crate::node::env::Env;
use crate::schemes::Role;
use crate::{Counter, Descriptor, Provenance};

impl Store {
    /// Stores an admitted item, and returns whether there was room.
    pub(crate) fn keep(
        &mut self,
        env: &mut Env,
        id: ItemId,
        mut item: Descriptor,
        role: Role,
        provenance: &Provenance,
        holders_primary: Option<(Addr, Hops)>,
    ) -> bool {
        item.primary = admission::primary_copy(env, provenance, holders_primary);
        let (entry, mut dropped) = (Entry::new(item, provenance.hops, env.now), Vec::new());
        let stored = env.cx.state.catalog.insert(id, entry, &mut dropped);
        if stored {
            let secondary = item.primary.map(|_| Counter::SecondaryCopies);
            for counter in [Some(Counter::Stored), role.counter(), secondary].into_iter().flatten()
            {
                env.count(counter);
            }
        } else {
            env.count(Counter::NotAdmitted);
        }
        env.add(Counter::Evicted, dropped.len() as u64);
        self.catalog_changed(env, stored.then_some(&id), &dropped);
        stored
    }

    pub(crate) fn remove(&mut self, env: &mut Env, id: &ItemId) {
        if env.cx.state.catalog.remove(id).is_some() {
            self.catalog_changed(env, None, &[*id]);
        }
    }

    /// The answer that the store has for `request`.
    pub(crate) fn answer(
        &mut self,
        env: &mut Env,
        request: &Header,
        stale_ok: bool,
    ) -> Option<Answer> {
        if request.flags.any(Flags::PIECES) {
            return self.offer_run(env, request);
        }
        let id = &request.id;
        let entry = env.catalog().get(id)?;
        if !stale_ok && !entry.item.expiry.is_fresh(env.now) {
            return None;
        }
        let mut answer = Answer::of(&entry.item, admission::is_own(env, entry));
        if answer.entry.is_small() {
            answer.bytes = env.cx.host.small_item(id);
            if answer.bytes.is_none() {
                if env.cx.host.has_lost(id) {
                    self.remove(env, id);
                }
                return None;
            }
        }
        Some(answer)
    }
}
