//! The pins and shares across a restart: `pins.json` in the store's folder. This file takes them
//! back at the start.

mod format;
mod journal;
mod replay;
pub(crate) mod saver;

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::Path;
use std::rc::Rc;

use cache_core::catalog::Pin;
use cache_core::quantity::Size;
use cache_core::replication::Assignment;
use log::warn;

use super::context::PinContext;
use super::limits;
use super::pin::LineDigest;
use super::pinned_url::PinnedUrl;
use super::replication::shares::Shares;
use super::snapshot::Snapshot;
use super::table::PinTable;
use crate::store::Folder;
use format::{SavedFile, SavedPin, SavedUrl};
use journal::Journal;
use replay::Replay;
use saver::PinSaver;

/// What the last daemon left.
#[derive(Default)]
pub(crate) struct SavedPins {
    journal: Option<Journal>,
    fault: Option<String>,
    found: Replay,
}

/// `None` if it no longer fits.
fn restore_url(cx: &PinContext, saved: &SavedUrl, whole: bool) -> Option<Rc<PinnedUrl>> {
    let pinned_url = PinnedUrl::new(cx, saved.record(), saved.len).ok()?;
    (!whole || pinned_url.pin_whole(cx).is_ok()).then(|| Rc::new(pinned_url))
}

impl SavedPins {
    /// Reads the file in the store's folder, for a daemon with this `--memory`. Of one that is
    /// damaged, a copy is kept under another name.
    pub(crate) fn load(folder: &Path, memory: Size) -> Self {
        let Ok(opened) = Folder::open(folder) else { return Self::unopened(folder) };
        let path = folder.join(journal::NAME);
        let len = fs::metadata(&path).map_or(0, |it| it.len());
        let limit = limits::saved_list(memory.0);
        if len > limit {
            let (name, limit) = (path.display(), Size(limit));
            let fault =
                format!("{name} is over the limit of {limit}: raise --memory, or delete it");
            warn!("cannot read the pins, because {fault}");
            return Self { fault: Some(fault), ..Self::default() };
        }
        let read = || {
            let found = Replay::read(BufReader::new(File::open(&path)?.take(len)))?;
            io::Result::Ok((Some(journal::hash_of(&path, found.len)?), found))
        };
        let (mut written, mut found) = Default::default();
        if len > 0 {
            (written, found) = read().unwrap_or_else(|error| {
                let mut nothing = Replay::default();
                nothing.damage = Some(error.to_string());
                (None, nothing)
            });
        }
        if let Some(damage) = &found.damage {
            let aside = crate::os::with_suffix(&path, ".damaged");
            _ = fs::copy(&path, &aside).map(drop).or_else(|_| fs::rename(&path, &aside));
            warn!(
                "cannot read all of the pins, which are now in {}: {damage}; pin again what `pins` lacks",
                aside.display()
            );
            written = None;
        }
        Self { journal: Some(Journal::new(opened, written, found.live_len())), fault: None, found }
    }

    /// For a store that cannot be opened, so that no pin is taken to outlast a restart.
    pub(crate) fn unopened(folder: &Path) -> Self {
        Self { fault: Some(format!("{} cannot be opened", folder.display())), ..Self::default() }
    }

    /// What must outlast the opening of a store that has shrunk.
    pub(crate) fn catalog_pins(&self) -> Vec<Pin> {
        let mut all = Vec::with_capacity(self.found.pins.values().map(|it| it.files.len()).sum());
        for pin in self.found.pins.values() {
            for SavedFile { pinned_url, .. } in &pin.files {
                let record = pinned_url.record();
                all.extend(
                    record
                        .item_pins()
                        .chain(record.whole_pin(pinned_url.len).filter(|_| !pin.spread)),
                );
            }
        }
        for share in self.found.shares.values() {
            share
                .pinned_url
                .iter()
                .for_each(|pinned_url| all.extend(pinned_url.record().item_pins()));
            all.extend(share.pin());
        }
        all
    }

    pub(super) fn restore(self, cx: &PinContext, pins: &PinTable, shares: &Shares) -> PinSaver {
        for SavedPin { pin, in_config, spread, format, files } in self.found.pins.into_values() {
            let restore = |file: SavedFile| {
                let pinned_url = restore_url(cx, &file.pinned_url, !spread)?;
                Some(file.into_part(pinned_url))
            };
            let parts = files.into_iter().map(restore).collect::<Option<_>>().unwrap_or_default();
            let pin = pins.insert(pin);
            pin.in_config.set(in_config);
            pin.saved.set(Some(LineDigest::UNKNOWN));
            pin.hold(Snapshot::new(parts, spread, format).shared());
        }
        for saved in self.found.shares.values() {
            let Some(order) = saved.order() else { continue };
            let Some(content) = shares.admit(cx, &order) else { continue };
            shares.assign(cx, Assignment { content, fetching: 1, share: saved.segments() });
            if let Some(file) = shares.files.borrow_mut().get_mut(&content) {
                let pinned_url = saved.pinned_url.as_ref().filter(|_| !file.share.is_empty());
                (file.is_own, file.pinned_url) =
                    (saved.own, pinned_url.and_then(|it| restore_url(cx, it, false)));
            }
            // Other routers may be starting too, and would be taken for dead.
            shares.postpone_survey(cx, &content);
            if saved.own {
                cx.serial.set(cx.serial.get().max(order.serial()));
            }
        }
        cx.unsaved.set(self.found.damage.is_some());
        PinSaver::new(self.journal, self.fault, &Vec::from_iter(self.found.shares.into_keys()))
    }
}
