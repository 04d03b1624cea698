//! The node's side of the kernel: what goes into the maps, and the programs' work where there is
//! no kernel.

mod intercept;
mod maps;

use cache_common::ItemId;
use cache_common::maps::IndexEntry;

use super::env::Env;
use super::fetch::fetcher::Fetcher;
use super::fetch::table::Fetches;
use super::observer::Observer;
use super::readers::Readers;
use super::responder::Responder;
use super::store::{Store, admission};

pub use intercept::Interception;

/// The parts that the kernel's decision depends on. It can see fetches, but not move them.
pub(crate) struct Datapath<'a, 'e> {
    env: &'a mut Env<'e>,
    store: &'a mut Store,
    responder: &'a mut Responder,
    observer: &'a mut Observer,
    fetches: &'a Fetches,
    readers: &'a Readers,
}

impl<'a, 'e> Datapath<'a, 'e> {
    pub(crate) fn of(fetcher: &'a mut Fetcher<'_, 'e>) -> Self {
        let Fetcher { env, store, responder, observer, fetches, readers, .. } = fetcher;
        Self { env, store, responder, observer, fetches, readers }
    }
}

pub(crate) fn index_entry(env: &Env, id: &ItemId) -> Option<IndexEntry> {
    let catalog = env.catalog();
    let item = catalog.get(id).map(|entry| entry.item.index_entry(admission::is_own(env, entry)));
    item.or_else(|| catalog.files.index_entry(id, admission::is_own_extent(env, id)))
}
