//! What one attempt at a pin works with, and getting the files that it has planned.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::StatusCode;

use super::context::{PinContext, id_of};
use super::error::PinError;
use super::index::checker::Checker;
use super::index::hash::Hash;
use super::index::selection::Listed;
use super::pin::PinState;
use super::pinned_url::PinnedUrl;
use super::replication::shares::Shares;
use super::replication::spread;
use super::scrub;
use super::snapshot::{SNAPSHOT_FILE_MEMORY, Snapshot, SnapshotFile};
use crate::proxy::pinning::ObtainError;
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Permit, Use};

pub(super) struct PinAttempt<'a> {
    pub cx: &'a PinContext,
    pub shares: &'a Shares,
    /// The snapshot that was whole last. It stays pinned throughout.
    pub current: Rc<Snapshot>,
    /// The operator has just asked for it.
    pub requested: bool,
    pub spread: bool,
    /// The memory of the current snapshot's list, which the new one will take over.
    inherited: usize,
    /// What the new one has taken, and how much more than `inherited` it may.
    spent: Cell<usize>,
    list_room: usize,
    growth: RefCell<Permit>,
}

impl<'a> PinAttempt<'a> {
    pub(super) fn new(
        cx: &'a PinContext,
        shares: &'a Shares,
        pin: &PinState,
        spread: bool,
    ) -> Self {
        let (current, requested) = (pin.current(), pin.requested.get());
        let inherited =
            current.memory(&pin.spec.borrow().url, None).saturating_sub(SNAPSHOT_FILE_MEMORY);
        let (spent, list_room, growth) =
            (0.into(), cx.list_room(), BUDGET.charge(Use::Pins, 0).into());
        Self { cx, shares, current, requested, spread, inherited, spent, list_room, growth }
    }

    /// Fails if the lists of pins have no room for so many more bytes.
    pub(super) fn spend(&self, memory: usize) -> Result<(), PinError> {
        self.spent.update(|spent| spent + memory);
        let growth = self.spent.get().saturating_sub(self.inherited);
        if growth > self.list_room {
            return Err(self.cx.lists_are_full());
        }
        self.growth.borrow_mut().set(growth);
        Ok(())
    }

    /// About how much more room `part` takes than is set aside already.
    pub(super) fn cost(&self, part: &SnapshotFile, spread: bool) -> u64 {
        let is_kept = part.pinned_url().is_some_and(|pinned_url| match spread {
            true => {
                self.shares.files.borrow().get(&pinned_url.content()).is_some_and(|it| it.is_kept())
            }
            false => !self.current.spread && self.current.has(&pinned_url.content()),
        });
        match part.len() {
            _ if is_kept || !part.exists() => 0,
            len if spread => spread::cost_of(len),
            len => len.saturating_add(len / 64),
        }
    }

    /// What the current snapshot has of this very entry, so that nobody need be asked.
    pub(super) fn kept(&self, listed: &Listed) -> Option<Rc<PinnedUrl>> {
        let pinned_url = self.current.checked(listed)?;
        (pinned_url.has_items(self.cx) && self.current.spread == self.spread).then_some(pinned_url)
    }

    /// The file, or the 404 that stands for it.
    pub(super) async fn obtain_any(
        &self,
        url: &Rc<Url>,
        reload: bool,
    ) -> Result<Rc<PinnedUrl>, PinError> {
        let pinned_url = Box::pin(PinnedUrl::obtain(self.cx, url, reload, 1)).await?;
        if !self.cx.may_pin(&pinned_url.content(), self.requested || pinned_url.record.is_absent) {
            self.discard(&pinned_url);
            return Err(PinError::Withdrawn);
        }
        self.spend(pinned_url.extra_memory(url))?;
        Ok(Rc::new(pinned_url))
    }

    pub(super) async fn obtain(
        &self,
        url: &Rc<Url>,
        reload: bool,
    ) -> Result<Rc<PinnedUrl>, PinError> {
        let pinned_url = self.obtain_any(url, reload).await?;
        match pinned_url.record.is_absent {
            true => Err(ObtainError::Status(
                pinned_url.status(self.cx).unwrap_or(StatusCode::NOT_FOUND),
            )
            .into()),
            false => Ok(pinned_url),
        }
    }

    fn discard(&self, pinned_url: &PinnedUrl) {
        self.cx.proxy.withdraw(id_of(&pinned_url.record.url), &[pinned_url.content()]);
    }

    /// Returns once every file is whole, has passed its index's hashes, and is on the disk if there
    /// is one.
    pub(super) async fn fetch(&self, snapshot: &Snapshot) -> Result<(), PinError> {
        self.cx.cache.retry_disk();
        for part in &snapshot.parts {
            tokio::task::consume_budget().await;
            let fetched = match self.fetch_part(part, false).await {
                // A cache on the way may have had the last snapshot's file of that name.
                Err(PinError::WrongHash) => self.fetch_part(part, true).await,
                fetched => fetched,
            };
            fetched.map_err(|error| error.at(&part.listed.url))?;
        }
        let mut written = Ok(());
        for pinned_url in snapshot.pinned_urls() {
            written = written.and(pinned_url.write(self.cx).await);
        }
        let is_there =
            |it: Rc<PinnedUrl>| it.is_stored(self.cx) && (self.spread || it.has_segments(self.cx));
        if snapshot.pinned_urls().all(is_there) { written } else { Err(PinError::NotKept) }
    }

    async fn fetch_part(&self, part: &SnapshotFile, reload: bool) -> Result<(), PinError> {
        let (cx, spread, Listed { url, len, hashes }) = (self.cx, self.spread, &part.listed);
        let mut pinned_url = match part.pinned_url().filter(|_| !reload) {
            Some(pinned_url) => pinned_url,
            None => self.obtain(url, reload).await?,
        };
        if self.requested && !scrub::check_now(cx, &pinned_url).await {
            let again = self.obtain_any(url, false).await?;
            // The plan rests on what it said.
            if again.content() != pinned_url.content() {
                return Err(PinError::Inconsistent("it has just changed".into()));
            }
            pinned_url = again;
        }
        part.pinned_url.replace(Some(Rc::clone(&pinned_url)));
        if pinned_url.record.is_absent {
            return Ok(());
        }
        let is_checked = self
            .current
            .checked(&part.listed)
            .is_some_and(|it| it.content() == pinned_url.content());
        let hashes = if is_checked { &[] } else { &hashes[..] };
        let fits = !pinned_url.has_known_len(cx) || len.is_none_or(|len| len == pinned_url.len());
        if fits && spread {
            spread::spread(cx, self.shares, &pinned_url).await?;
        } else if fits {
            pinned_url.pin_whole(cx)?;
        }
        if !fits || (!hashes.is_empty() || !spread) && !self.read(&pinned_url, hashes).await? {
            // The version in use is left alone: the index may be what is wrong.
            if !self.current.has(&pinned_url.content()) {
                self.discard(&pinned_url);
            }
            return Err(PinError::WrongHash);
        }
        if !spread {
            pinned_url.pin_whole(cx)?;
            pinned_url.complete(cx).await?;
        }
        Ok(())
    }

    /// Fetches what is missing, and returns whether all of it has these `hashes`.
    pub(super) async fn read(
        &self,
        pinned_url: &PinnedUrl,
        hashes: &[Hash],
    ) -> Result<bool, PinError> {
        if hashes.is_empty() {
            return pinned_url.read(self.cx, None).await.map(|()| true);
        }
        let mut checker = Checker::new(hashes);
        let mut sink = |bytes: &[u8]| checker.update(bytes).map_err(PinError::Unreadable);
        pinned_url.read(self.cx, Some(&mut sink)).await?;
        Ok(checker.matches())
    }
}
