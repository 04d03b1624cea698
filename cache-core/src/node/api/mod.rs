//! The node's public face. Each method gives its event to the part that it is for.

mod events;
mod for_health;
mod for_items;
mod for_kernel;
mod for_pieces;
mod for_stock;
mod for_transfers;

use super::env::Env;
use super::fetch::fetcher::Fetcher;
use super::fetch::table::Fetches;
use super::fetch::timing::Timing;
use super::observer::Observer;
use super::readers::Readers;
use super::requests::duplicates::SeenRequests;
use super::responder::Responder;
use super::store::Store;
use super::zone::Broadcasts;

/// The parts of a node. Each keeps its own state private.
pub(crate) struct Parts {
    pub fetches: Fetches,
    timing: Timing,
    pub store: Store,
    pub readers: Readers,
    responder: Responder,
    observer: Observer,
    pub broadcasts: Broadcasts,
    seen: SeenRequests,
}

impl Parts {
    pub(super) fn new() -> Self {
        Self {
            fetches: Fetches::default(),
            timing: Timing::default(),
            store: Store::default(),
            readers: Readers::default(),
            responder: Responder::new(),
            observer: Observer::new(),
            broadcasts: Broadcasts::new(),
            seen: SeenRequests::new(),
        }
    }
}

/// A node that is borrowed for one event, with the time and its host.
///
/// After each event the host takes every action from the [`Node`](crate::Node).
pub struct EventContext<'a> {
    env: Env<'a>,
    parts: &'a mut Parts,
}

impl<'a> EventContext<'a> {
    pub(super) fn new(env: Env<'a>, parts: &'a mut Parts) -> Self {
        Self { env, parts }
    }

    fn fetcher(&mut self) -> Fetcher<'_, 'a> {
        self.split().0
    }

    fn split(&mut self) -> (Fetcher<'_, 'a>, &mut SeenRequests) {
        let Parts { fetches, timing, store, readers, responder, observer, broadcasts, seen } =
            self.parts;
        let (env, paths) = (&mut self.env, &broadcasts.paths);
        (Fetcher { env, fetches, timing, store, readers, responder, observer, paths }, seen)
    }
}
