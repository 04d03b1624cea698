//! The task that saves what has changed of the pins and shares. Flash wears out, so it writes only
//! the changes, and syncs many at once.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cache_core::replication::ContentId;
use log::warn;
use tokio::sync::watch;
use tokio::time::timeout;

use super::format::Line;
use super::journal::Journal;
use crate::pins::context::PinContext;
use crate::pins::options::PinSpec;
use crate::pins::pin::{LineDigest, PinState};
use crate::pins::replication::shares::Shares;
use crate::pins::table::PinTable;
use crate::runtime::throttle::Throttle;
use crate::sorted::SortedMap;
use crate::timers::{JOURNAL_PATIENCE, SAVE_FIRST_RETRY, SAVE_GATHER};

const STALLED: &str = "the disk does not answer";

#[derive(Default)]
pub(in crate::pins) struct PinSaver {
    /// `None` with no `--store`, or one that is of no use.
    journal: Option<Journal>,
    /// Why the disk has not got the list as it is now.
    fault: RefCell<Option<String>>,
    /// The shares that the file has.
    shares: RefCell<SortedMap<ContentId, LineDigest>>,
    /// The next round reads the file back.
    doubts: Cell<bool>,
    /// How many rounds have begun, and how many have ended.
    begun: Cell<u64>,
    ended: watch::Sender<u64>,
    warnings: Throttle,
}

impl PinSaver {
    pub(super) fn new(
        journal: Option<Journal>,
        fault: Option<String>,
        shares: &[ContentId],
    ) -> Self {
        let shares = RefCell::new(shares.iter().map(|&it| (it, LineDigest::UNKNOWN)).collect());
        Self { journal, fault: fault.into(), shares, ..Self::default() }
    }

    pub(in crate::pins) fn has_disk(&self) -> bool {
        self.journal.is_some()
    }

    /// Whether there is a `--store`, be it of use or not.
    pub(in crate::pins) fn is_wanted(&self) -> bool {
        self.has_disk() || self.fault.borrow().is_some()
    }

    pub(in crate::pins) fn has_stalled(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::has_stalled)
    }

    pub(in crate::pins) fn fault(&self) -> Option<String> {
        self.has_stalled().then(|| STALLED.into()).or_else(|| self.fault.borrow().clone())
    }

    /// Has the file read back, and written anew if it is no longer what was written.
    pub(in crate::pins) fn doubt(&self, cx: &PinContext) {
        self.doubts.set(true);
        cx.unsaved.set(true);
    }

    /// Returns once all changes so far are on the disk. For `gather`, it waits for more to come.
    pub(in crate::pins) async fn save(
        &self,
        cx: &PinContext,
        gather: Duration,
    ) -> Result<(), String> {
        let (round, mut ended) = (self.begun.get() + 1, self.ended.subscribe());
        let mut ends_within =
            async |time| timeout(time, ended.wait_for(|&it| it >= round)).await.is_ok();
        if self.has_disk() && !ends_within(gather).await {
            cx.note_change();
            if self.has_stalled() || !ends_within(JOURNAL_PATIENCE).await {
                return Err(STALLED.into());
            }
        }
        self.fault().map_or(Ok(()), Err)
    }

    pub(in crate::pins) async fn save_forever(
        &self,
        cx: &PinContext,
        pins: &PinTable,
        shares: &Shares,
    ) {
        let Some(journal) = &self.journal else { return };
        let mut retry: Option<Duration> = None;
        loop {
            _ = timeout(retry.unwrap_or(SAVE_GATHER), cx.to_save.notified()).await;
            self.begun.update(|rounds| rounds + 1);
            if cx.unsaved.take() {
                // Or a restart could bring back the version that a pin has just replaced.
                cx.cache.flush().await;
                let saved = self.save_changes(journal, pins, shares).await;
                let fault =
                    saved.err().map(|error| format!("{}: {error}", journal.path().display()));
                if let Some(fault) = fault.as_ref().filter(|_| self.warnings.permits()) {
                    warn!("cannot save the pins in {fault}");
                }
                retry = fault
                    .as_ref()
                    .map(|_| retry.map_or(SAVE_FIRST_RETRY, |it| SAVE_GATHER.min(2 * it)));
                cx.unsaved.update(|unsaved| unsaved || fault.is_some());
                self.fault.replace(fault);
            }
            self.ended.send_replace(self.begun.get());
        }
    }

    async fn save_changes(
        &self,
        journal: &Journal,
        pins: &PinTable,
        shares: &Shares,
    ) -> io::Result<()> {
        let is_sound = journal.is_sound(self.doubts.get()).await?;
        self.doubts.set(false);
        if !is_sound || journal.take_is_bloated() {
            let rewritten = self.write(journal, pins, shares, true).await;
            if rewritten.is_ok() {
                return Ok(());
            }
            journal.drop_draft().await;
            // A disk that is nearly full may still take the changes alone.
            if !journal.is_sound(false).await? {
                return rewritten;
            }
        }
        self.write(journal, pins, shares, false).await
    }

    /// Writes the changes, or all `anew`. If that fails, they are all still to be written.
    async fn write(
        &self,
        journal: &Journal,
        pins: &PinTable,
        shares: &Shares,
        anew: bool,
    ) -> io::Result<()> {
        let gone = pins.gone.take();
        let changed = pins.all().into_iter().filter(|pin| pin.is_changed.take() || anew);
        let changed: Vec<_> = changed.map(|pin| (pin.unsynced.get(), pin)).collect();
        let written = self.write_lines(journal, (&gone, &changed), shares, anew).await;
        match written {
            Ok(()) => changed.iter().for_each(|(count, pin)| pin.unsynced.update(|it| it - count)),
            Err(_) => {
                pins.gone.borrow_mut().extend(gone);
                for (_, pin) in changed {
                    pin.is_changed.set(true);
                    pin.saved.update(|saved| saved.and(Some(LineDigest::UNKNOWN)));
                }
                self.shares.borrow_mut().values_mut().for_each(|it| *it = LineDigest::UNKNOWN);
            }
        }
        written
    }

    async fn write_lines(
        &self,
        journal: &Journal,
        (gone, changed): (&[PinSpec], &[(u32, Rc<PinState>)]),
        shares: &Shares,
        anew: bool,
    ) -> io::Result<()> {
        let mut out = journal.writer(anew);
        for spec in gone.iter().filter(|_| !anew) {
            out.add(Line::unpinned(spec.clone())).await?;
        }
        for (_, pin) in changed {
            if pin.is_removed() || pin.is_refused() && pin.saved.get().is_none() {
                continue;
            }
            // From here on, its removal must be written too.
            let before = pin.saved.replace(Some(LineDigest::UNKNOWN));
            let (line, copy) = (Line::of_pin(pin), Line::of_pin(pin));
            let digest = Some(LineDigest::of(copy).await);
            pin.saved.set(digest);
            if anew || digest != before {
                out.add(line).await?;
            }
        }
        let known = Vec::from_iter(self.shares.borrow().keys().copied());
        let new =
            Vec::from_iter(shares.files.borrow().keys().filter(|it| !known.contains(it)).copied());
        let mut released = Vec::new();
        for content in known.iter().chain(&new) {
            let line =
                || shares.files.borrow().get(content).filter(|it| it.is_kept()).map(Line::of_share);
            if let Some((line, copy)) = line().zip(line()) {
                let digest = LineDigest::of(copy).await;
                if self.shares.borrow_mut().insert(*content, digest) != Some(digest) || anew {
                    out.add(line).await?;
                }
            } else if known.contains(content) {
                released.push(content);
                out.add(Line::released(*content)).await?;
            }
        }
        out.finish(changed.iter().any(|(unsynced, _)| *unsynced > 0)).await?;
        self.shares.borrow_mut().retain(|content, _| !released.contains(&content));
        Ok(())
    }
}
