//! Opening the store, and taking back what the last daemon left in it.

use std::io;

use anyhow::{Result, anyhow};
use cache_core::{Addresses, Node, Trust};
use tracing::warn;

use crate::config::Config;
use crate::os::now;
use crate::stock::Saved;
use crate::store::{SegmentFiles, Store, warn_if_in_ram};

/// The store, a node whose catalog has what was on the disk, and the pins of that.
pub(super) fn open(config: &Config, with_kernel: bool) -> Result<(Node, Store, Saved)> {
    let mut store = Store::new(config.store_budget(with_kernel), Trust(config.flags.trust.clone()));
    let mut found = Vec::new();
    if let Some(dir) = &config.flags.store {
        match store.open_disk(dir, now()) {
            Ok(items) => found = items,
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Err(anyhow!(
                    "cannot open the store {}: {error}; give each its own --store",
                    dir.display()
                ));
            }
            Err(error) => {
                warn!("cannot open the store {}: {error}; running from memory", dir.display())
            }
        }
        warn_if_in_ram(dir);
    }
    let capacity = config.capacity(with_kernel, store.has_disk());
    let mut node = Node::new(config.node(Addresses::default(), capacity, !with_kernel));
    node.set_folders(config.flags.serve.iter().map(|site| site.name()).collect());
    let folder = config.flags.store.as_deref().filter(|_| store.has_disk());
    let unopened = || config.flags.store.as_deref().map(Saved::unopened);
    let saved = folder.map(Saved::load).or_else(unopened).unwrap_or_default();
    let mut pins = saved.catalog_pins();
    pins.retain(|pin| node.pin(pin, capacity.bytes));
    let total = found.len();
    for (id, item, distance) in found {
        if !node.restore(id, item, distance, now()) {
            store.remove(&id);
        }
    }
    if node.catalog().len() < total {
        let dropped = total - node.catalog().len();
        warn!(
            "dropped {dropped} of {total} stored items, to keep within --store-size and --memory"
        );
    }
    if let Some(dir) = folder {
        let mut dropped = 0;
        store.open_pieces(SegmentFiles::open(dir), |extent| {
            let restored = node.restore_extent(extent, now());
            dropped += if restored { 0 } else { extent.pieces.iter().map(|it| it.len()).sum() };
            restored
        });
        if dropped > 0 {
            warn!("dropped {dropped} stored pieces, to keep within --store-size and --memory");
        }
    }
    // The stock pins them for good, before anything can be evicted.
    pins.iter().for_each(|pin| node.unpin(pin));
    Ok((node, store, saved))
}
