//! Opening the store, and taking back what the last daemon left in it.

use std::io;

use anyhow::{Result, anyhow};
use cache_core::{Addresses, Node, Trust};
use log::warn;

use crate::config::Config;
use crate::os::now;
use crate::pins::SavedPins;
use crate::store::{FolderLock, Store, require_mounted, warn_if_in_ram};

/// The store, a node whose catalog has what was on the disk, and the pins of that.
pub(super) fn open(config: &Config, with_kernel: bool) -> Result<(Node, Store, SavedPins)> {
    let mut store = Store::new(config.store_budget(with_kernel), Trust(config.flags.trust.clone()));
    let mut claim = None;
    if let Some(dir) = &config.flags.store {
        match require_mounted(dir).and_then(|()| FolderLock::new(dir)) {
            Ok(it) => claim = Some(it),
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Err(anyhow!(
                    "cannot open the store {}: {error}; give each its own --store",
                    dir.display()
                ));
            }
            Err(error) => store.note_unopened(dir.clone(), error.to_string()),
        }
        warn_if_in_ram(dir);
    }
    let capacity = config.capacity(with_kernel, claim.is_some());
    let mut node = Node::new(config.node(Addresses::default(), capacity, !with_kernel));
    node.use_recipes(config.chunk_index());
    node.set_folders(config.flags.serve.iter().map(|site| site.name()).collect());
    let folder = config.flags.store.as_deref().filter(|_| claim.is_some());
    let unopened = || config.flags.store.as_deref().map(SavedPins::unopened);
    let saved =
        folder.map(|dir| SavedPins::load(dir, config.memory)).or_else(unopened).unwrap_or_default();
    let mut pins = saved.catalog_pins();
    pins.retain(|pin| node.pin(pin, capacity.bytes));
    if let Some(claim) = claim {
        restore(&mut node, &mut store, claim);
    }
    // `Pins` takes them over for good, before anything can be evicted.
    pins.iter().for_each(|pin| node.unpin(pin));
    Ok((node, store, saved))
}

/// What the catalog has no room for is deleted later, while the daemon serves.
fn restore(node: &mut Node, store: &mut Store, claim: FolderLock) {
    let catalog = node.catalog();
    let (found, left_out) =
        store.open_items(claim, now(), catalog.capacity().items, &|id| catalog.is_pinned(id));
    let total = found.len() + left_out;
    for (id, item, distance) in found {
        if !node.restore(id, item, distance, now()) {
            store.leave_out(&id);
        }
    }
    let (items, mut pieces) = (total - node.catalog().len(), 0);
    store.open_pieces(|extent| {
        let restored = node.restore_extent(extent, now());
        pieces += if restored { 0 } else { extent.pieces.iter().map(|it| it.len()).sum() };
        restored
    });
    if items > 0 {
        warn!("dropped {items} of {total} stored items, to keep within --store-size and --memory");
    }
    if pieces > 0 {
        warn!("dropped {pieces} stored pieces, to keep within --store-size and --memory");
    }
    if items > 0 || pieces > 0 {
        store.begin_sweep();
    }
}
