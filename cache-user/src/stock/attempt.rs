//! What one attempt at a pin works with, and getting the files that it has planned.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::StatusCode;

use super::context::{Context, id_of};
use super::error::StockError;
use super::holding::Holding;
use super::index::{Checker, Hash, Listed};
use super::pin::PinState;
use super::release::{PART_MEMORY, Part, Release};
use super::shares::Shares;
use super::{scrub, spread};
use crate::budget::{BUDGET, Permit, Use};
use crate::http::{ObtainError, Url};

pub(super) struct Attempt<'a> {
    pub cx: &'a Context,
    pub shares: &'a Shares,
    /// The release that was whole last. It stays pinned throughout.
    pub current: Rc<Release>,
    /// The operator has just asked for it.
    pub requested: bool,
    pub spread: bool,
    /// The memory of the current release's list, which the new one will take over.
    inherited: usize,
    /// What the new one has taken, and how much more than `inherited` it may.
    spent: Cell<usize>,
    list_room: usize,
    growth: RefCell<Permit>,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(cx: &'a Context, shares: &'a Shares, pin: &PinState, spread: bool) -> Self {
        let (current, requested) = (pin.current(), pin.requested.get());
        let inherited = current.memory(&pin.spec.borrow().url, None).saturating_sub(PART_MEMORY);
        let (spent, list_room, growth) =
            (0.into(), cx.list_room(), BUDGET.charge(Use::Pins, 0).into());
        Self { cx, shares, current, requested, spread, inherited, spent, list_room, growth }
    }

    /// Fails if the lists of pins have no room for so many more bytes.
    pub(super) fn spend(&self, memory: usize) -> Result<(), StockError> {
        self.spent.update(|spent| spent + memory);
        let growth = self.spent.get().saturating_sub(self.inherited);
        if growth > self.list_room {
            return Err(self.cx.lists_are_full());
        }
        self.growth.borrow_mut().set(growth);
        Ok(())
    }

    /// About how much more room `part` takes than is set aside already.
    pub(super) fn cost(&self, part: &Part, spread: bool) -> u64 {
        let is_kept = part.holding().is_some_and(|holding| match spread {
            true => {
                self.shares.files.borrow().get(&holding.content()).is_some_and(|it| it.is_kept())
            }
            false => !self.current.spread && self.current.has(&holding.content()),
        });
        match part.len() {
            _ if is_kept || !part.exists() => 0,
            len if spread => spread::cost_of(len),
            len => len.saturating_add(len / 64),
        }
    }

    /// What the current release has of this very entry, so that nobody need be asked.
    pub(super) fn kept(&self, listed: &Listed) -> Option<Rc<Holding>> {
        let holding = self.current.checked(listed)?;
        (holding.has_items(self.cx) && self.current.spread == self.spread).then_some(holding)
    }

    /// The file, or the 404 that stands for it.
    pub(super) async fn obtain_any(
        &self,
        url: &Rc<Url>,
        reload: bool,
    ) -> Result<Rc<Holding>, StockError> {
        let holding = Box::pin(Holding::obtain(self.cx, url, reload, 1)).await?;
        if !self.cx.may_pin(&holding.content(), self.requested || holding.record.is_absent) {
            self.discard(&holding);
            return Err(StockError::Withdrawn);
        }
        self.spend(holding.extra_memory(url))?;
        Ok(Rc::new(holding))
    }

    pub(super) async fn obtain(
        &self,
        url: &Rc<Url>,
        reload: bool,
    ) -> Result<Rc<Holding>, StockError> {
        let holding = self.obtain_any(url, reload).await?;
        match holding.record.is_absent {
            true => {
                Err(ObtainError::Status(holding.status(self.cx).unwrap_or(StatusCode::NOT_FOUND))
                    .into())
            }
            false => Ok(holding),
        }
    }

    fn discard(&self, holding: &Holding) {
        self.cx.proxy.withdraw(id_of(&holding.record.url), &[holding.content()]);
    }

    /// Returns once every file is whole, has passed its index's hashes, and is on the disk if there
    /// is one.
    pub(super) async fn fetch(&self, release: &Release) -> Result<(), StockError> {
        self.cx.cache.retry_disk();
        for part in &release.parts {
            tokio::task::consume_budget().await;
            let fetched = match self.fetch_part(part, false).await {
                // A cache on the way may have had the last release's file of that name.
                Err(StockError::WrongHash) => self.fetch_part(part, true).await,
                fetched => fetched,
            };
            fetched.map_err(|error| error.at(&part.listed.url))?;
        }
        let mut written = Ok(());
        for holding in release.holdings() {
            written = written.and(holding.write(self.cx).await);
        }
        let is_there =
            |it: Rc<Holding>| it.is_stored(self.cx) && (self.spread || it.has_segments(self.cx));
        if release.holdings().all(is_there) { written } else { Err(StockError::NotKept) }
    }

    async fn fetch_part(&self, part: &Part, reload: bool) -> Result<(), StockError> {
        let (cx, spread, Listed { url, len, hashes }) = (self.cx, self.spread, &part.listed);
        let mut holding = match part.holding().filter(|_| !reload) {
            Some(holding) => holding,
            None => self.obtain(url, reload).await?,
        };
        if self.requested && !scrub::check_now(cx, &holding).await {
            let again = self.obtain_any(url, false).await?;
            // The plan rests on what it said.
            if again.content() != holding.content() {
                return Err(StockError::Inconsistent("it has just changed".into()));
            }
            holding = again;
        }
        part.holding.replace(Some(Rc::clone(&holding)));
        if holding.record.is_absent {
            return Ok(());
        }
        let is_checked =
            self.current.checked(&part.listed).is_some_and(|it| it.content() == holding.content());
        let hashes = if is_checked { &[] } else { &hashes[..] };
        let fits = !holding.has_known_len(cx) || len.is_none_or(|len| len == holding.len());
        if fits && spread {
            spread::spread(cx, self.shares, &holding).await?;
        } else if fits {
            holding.pin_whole(cx)?;
        }
        if !fits || (!hashes.is_empty() || !spread) && !self.read(&holding, hashes).await? {
            // The version in use is left alone: the index may be what is wrong.
            if !self.current.has(&holding.content()) {
                self.discard(&holding);
            }
            return Err(StockError::WrongHash);
        }
        if !spread {
            holding.pin_whole(cx)?;
            holding.complete(cx).await?;
        }
        Ok(())
    }

    /// Fetches what is missing, and returns whether all of it has these `hashes`.
    pub(super) async fn read(
        &self,
        holding: &Holding,
        hashes: &[Hash],
    ) -> Result<bool, StockError> {
        if hashes.is_empty() {
            return holding.read(self.cx, None).await.map(|()| true);
        }
        let mut checker = Checker::new(hashes);
        let mut sink = |bytes: &[u8]| checker.update(bytes).map_err(StockError::Unreadable);
        holding.read(self.cx, Some(&mut sink)).await?;
        Ok(checker.matches())
    }
}
