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
use super::journal::{Journal, PATIENCE};
use crate::json::JsonStream;
use crate::sorted::SortedMap;
use crate::stock::context::Context;
use crate::stock::options::PinSpec;
use crate::stock::pin::PinState;
use crate::stock::pins::Pins;
use crate::stock::shares::Shares;
use crate::throttle::Throttle;

/// The longest that a change waits for others.
const GATHER: Duration = Duration::from_secs(15);

/// The wait after a first failure. It doubles with each, up to [`GATHER`].
const FIRST_RETRY: Duration = Duration::from_secs(1);

const STALLED: &str = "the disk does not answer";

/// Stands for a line of the file, so that the same one is not written again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::stock) struct Digest([u8; 8]);

impl Digest {
    /// Of a line that may be in the file, and is not known.
    pub(super) const UNKNOWN: Self = Self([0; 8]);

    async fn of(line: JsonStream) -> Self {
        let (mut hasher, mut digest) = (blake3::Hasher::new(), [0; 8]);
        for chunk in line {
            hasher.update(&chunk);
            tokio::task::consume_budget().await;
        }
        hasher.finalize_xof().fill(&mut digest);
        Self(digest)
    }
}

#[derive(Default)]
pub(in crate::stock) struct Saver {
    /// `None` with no `--store`, or one that is of no use.
    journal: Option<Journal>,
    /// Why the disk has not got the list as it is now.
    fault: RefCell<Option<String>>,
    /// The shares that the file has.
    shares: RefCell<SortedMap<ContentId, Digest>>,
    /// The next round reads the file back.
    doubts: Cell<bool>,
    /// How many rounds have begun, and how many have ended.
    begun: Cell<u64>,
    ended: watch::Sender<u64>,
    warnings: Throttle,
}

impl Saver {
    pub(super) fn new(
        journal: Option<Journal>,
        fault: Option<String>,
        shares: &[ContentId],
    ) -> Self {
        let shares = RefCell::new(shares.iter().map(|&it| (it, Digest::UNKNOWN)).collect());
        Self { journal, fault: fault.into(), shares, ..Self::default() }
    }

    pub(in crate::stock) fn has_disk(&self) -> bool {
        self.journal.is_some()
    }

    /// Whether there is a `--store`, be it of use or not.
    pub(in crate::stock) fn is_wanted(&self) -> bool {
        self.has_disk() || self.fault.borrow().is_some()
    }

    pub(in crate::stock) fn has_stalled(&self) -> bool {
        self.journal.as_ref().is_some_and(Journal::has_stalled)
    }

    pub(in crate::stock) fn fault(&self) -> Option<String> {
        self.has_stalled().then(|| STALLED.into()).or_else(|| self.fault.borrow().clone())
    }

    /// Has the file read back, and written anew if it is no longer what was written.
    pub(in crate::stock) fn doubt(&self, cx: &Context) {
        self.doubts.set(true);
        cx.unsaved.set(true);
    }

    /// Returns once all changes so far are on the disk. For `gather`, it waits for more to come.
    pub(in crate::stock) async fn save(
        &self,
        cx: &Context,
        gather: Duration,
    ) -> Result<(), String> {
        let (round, mut ended) = (self.begun.get() + 1, self.ended.subscribe());
        let mut ends_within =
            async |time| timeout(time, ended.wait_for(|&it| it >= round)).await.is_ok();
        if self.has_disk() && !ends_within(gather).await {
            cx.note_change();
            if self.has_stalled() || !ends_within(PATIENCE).await {
                return Err(STALLED.into());
            }
        }
        self.fault().map_or(Ok(()), Err)
    }

    pub(in crate::stock) async fn save_forever(&self, cx: &Context, pins: &Pins, shares: &Shares) {
        let Some(journal) = &self.journal else { return };
        let mut retry: Option<Duration> = None;
        loop {
            _ = timeout(retry.unwrap_or(GATHER), cx.to_save.notified()).await;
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
                retry = fault.as_ref().map(|_| retry.map_or(FIRST_RETRY, |it| GATHER.min(2 * it)));
                cx.unsaved.update(|unsaved| unsaved || fault.is_some());
                self.fault.replace(fault);
            }
            self.ended.send_replace(self.begun.get());
        }
    }

    async fn save_changes(
        &self,
        journal: &Journal,
        pins: &Pins,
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
        pins: &Pins,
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
                    pin.saved.update(|saved| saved.and(Some(Digest::UNKNOWN)));
                }
                self.shares.borrow_mut().values_mut().for_each(|it| *it = Digest::UNKNOWN);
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
            let before = pin.saved.replace(Some(Digest::UNKNOWN));
            let (line, copy) = (Line::of_pin(pin), Line::of_pin(pin));
            let digest = Some(Digest::of(copy).await);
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
                let digest = Digest::of(copy).await;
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
