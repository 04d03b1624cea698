//! The spread files that this router knows of, and fetching its share of each.

use std::cell::RefCell;
use std::rc::Rc;

use cache_core::LruMap;
use cache_core::catalog::Pin;
use cache_core::pieces::SegmentRanges;
use cache_core::replication::{Assignment, ContentId, Instruction, Member, Order};
use log::debug;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::engine::PinGuard;
use crate::pins::context::PinContext;
use crate::pins::error::PinError;
use crate::pins::pinned_url::{PINNED_URL_MEMORY, PinnedUrl, url_memory};
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::sorted::SortedMap;
use crate::timers::{SHARE_RETRY, SURVEY_EVERY};

/// The most files, and the most released ones that are remembered.
pub(in crate::pins) const MAX_SPREAD: usize = 256;

/// So many ranges of a share always fit in a report.
const MAX_RANGES: usize = 69;

/// What a manifest, a marker and an index entry take beside a share.
const OVERHEAD: u64 = 8 << 10;

pub(in crate::pins) struct SpreadFile {
    pub order: Order,
    pub url: Rc<Url>,
    pub len: u64,
    /// One of this router's own pins has ordered it.
    pub is_own: bool,
    pub share: SegmentRanges,
    guard: Option<PinGuard>,
    pub pinned_url: Option<Rc<PinnedUrl>>,
    /// How many routers fetch their shares at once.
    fetching: u8,
    retry_at: Instant,
    /// Segments before this one have had their turn.
    cursor: u32,
    pub survey_at: Instant,
    /// What the last survey from here found: the segments that are kept at all, and twice.
    pub coverage: Option<[SegmentRanges; 2]>,
    /// Another router has said that it should give up some of its share.
    pub is_disputed: bool,
    _memory: Permit,
}

#[derive(Default)]
pub(in crate::pins) struct Shares {
    pub files: RefCell<SortedMap<ContentId, SpreadFile>>,
    /// The orders that ended a spread, for routers that missed them.
    released: RefCell<LruMap<ContentId, Order>>,
    assigned: Notify,
}

impl SpreadFile {
    pub(in crate::pins) fn bytes(&self) -> u64 {
        u64::from(self.share.len()) * Member::segment_cost(self.len)
    }

    /// Whether this router looks after it. Otherwise it has only been asked for room.
    pub(in crate::pins) fn is_kept(&self) -> bool {
        self.is_own || !self.share.is_empty()
    }

    /// The part of the share that is stored.
    pub(in crate::pins) fn held(&self, cx: &PinContext) -> SegmentRanges {
        let pinned_url = self.pinned_url.as_ref().filter(|it| it.has_items(cx));
        pinned_url.map(|it| it.held(cx).intersection(&self.share)).unwrap_or_default()
    }
}

impl Shares {
    /// The later order that has ended the spread which `order` asks for, if there is one.
    pub(in crate::pins) fn release_of(&self, order: &Order) -> Option<Order> {
        let Instruction::Spread { content, .. } = order.instruction() else { return None };
        self.released.borrow().get(content).filter(|it| it.serial() >= order.serial()).cloned()
    }

    /// Takes note of an order to spread, unless it is out of date or there are too many.
    pub(in crate::pins) fn admit(&self, cx: &PinContext, order: &Order) -> Option<ContentId> {
        let Instruction::Spread { content, len, url } = order.instruction() else { return None };
        let (files, now) = (&mut *self.files.borrow_mut(), Instant::now());
        if files.len() >= MAX_SPREAD && !files.contains_key(content) {
            files.retain(|_, file| file.is_kept());
        }
        let is_full = files.len() >= MAX_SPREAD && !files.contains_key(content);
        let is_purged = cx.purged_by(content).is_some_and(|serial| serial >= order.serial());
        if is_full || is_purged || self.release_of(order).is_some() {
            return None;
        }
        let url = Rc::new(url.parse().ok()?);
        let file = files.get_or_insert_with(*content, || SpreadFile {
            order: order.clone(),
            _memory: BUDGET.charge(
                Use::Pins,
                size_of::<SpreadFile>() + PINNED_URL_MEMORY + 3 * url_memory(&url),
            ),
            url,
            len: *len,
            is_own: false,
            share: SegmentRanges::default(),
            guard: None,
            pinned_url: None,
            fetching: 1,
            retry_at: now,
            cursor: 0,
            survey_at: now,
            coverage: None,
            is_disputed: false,
        });
        if file.order.serial() < order.serial() {
            file.order = order.clone();
        }
        Some(*content)
    }

    /// Somebody has just surveyed `content`. The router that ordered it is the first to do so
    /// again, and if it has gone, whichever other router's timer runs out first.
    pub(in crate::pins) fn postpone_survey(&self, cx: &PinContext, content: &ContentId) {
        let files = &mut *self.files.borrow_mut();
        let kept = files.values().filter(|file| file.is_kept()).count() as u32;
        let period =
            SURVEY_EVERY.0.min(cx.options().interval).max(SURVEY_EVERY.1 * kept.saturating_sub(1));
        if let Some(file) = files.get_mut(content) {
            let factor = if file.is_own { 1.0 } else { rand::random_range(1.5..2.5) };
            file.survey_at = Instant::now() + period.mul_f32(factor);
        }
    }

    /// Drops the share of `content`, unless it was ordered after `serial`.
    pub(in crate::pins) fn drop_share(&self, cx: &PinContext, content: &ContentId, serial: u64) {
        let files = &mut *self.files.borrow_mut();
        if files.get(content).is_some_and(|file| file.order.serial() <= serial) {
            files.remove(content);
            cx.note_change();
        }
    }

    pub(in crate::pins) fn release(&self, cx: &PinContext, content: ContentId, order: &Order) {
        self.drop_share(cx, &content, order.serial());
        let released = &mut *self.released.borrow_mut();
        if released.get(&content).is_none_or(|known| known.serial() < order.serial()) {
            released.insert(content, order.clone());
        }
        if let Some(oldest) = released.oldest().filter(|_| released.len() > MAX_SPREAD) {
            released.remove(&oldest);
        }
    }

    /// The bytes that all shares take.
    pub(in crate::pins) fn bytes(&self) -> u64 {
        self.files.borrow().values().map(SpreadFile::bytes).sum()
    }

    /// The bytes by which they may grow.
    pub(in crate::pins) fn room(&self, cx: &PinContext) -> u64 {
        cx.options()
            .allowance()
            .saturating_sub(self.bytes())
            .min(cx.room().saturating_sub(OVERHEAD))
    }

    /// Follows another router's assignment. Nobody has signed that, so it can only add to a share.
    /// If segments must make room for others, this router looks for itself which can be spared.
    pub(in crate::pins) fn extend(&self, cx: &PinContext, assignment: Assignment) {
        let content = assignment.content;
        let share = || self.files.borrow().get(&content).map(|file| file.share.clone());
        let Some(before) = share() else { return };
        let (is_swap, both) = (
            !before.without(&assignment.share).is_empty(),
            before.clone().union(&assignment.share),
        );
        if both != before && both.ranges().len() <= MAX_RANGES {
            self.assign(cx, Assignment { share: both.clone(), ..assignment });
        }
        if is_swap
            && share() != Some(both)
            && let Some(file) = self.files.borrow_mut().get_mut(&content)
        {
            file.is_disputed = true;
        }
    }

    /// Takes a new share of a file that has been admitted, if that is within the owner's allowance.
    pub(in crate::pins) fn assign(
        &self,
        cx: &PinContext,
        Assignment { content, fetching, share }: Assignment,
    ) {
        let room = cx.options().allowance().saturating_sub(self.bytes());
        let mut files = self.files.borrow_mut();
        let Some(file) = files.get_mut(&content) else { return };
        let share = share.intersection(&SegmentRanges::all_of(file.len));
        if u64::from(share.len()) * Member::segment_cost(file.len) > room + file.bytes() {
            return;
        }
        // For a whole item this only sets its room aside.
        let pin = Pin::Segments { file: content.as_file(), len: file.len, segments: share.clone() };
        let Ok(guard) = cx.pin(pin) else { return };
        file.pinned_url.take_if(|_| share.is_empty());
        (file.share, file.guard, file.fetching) = (share, Some(guard), fetching);
        file.retry_at = Instant::now();
        cx.note_change();
        self.assigned.notify_one();
    }

    /// Gives up shares until the rest are within an allowance that has been lowered.
    fn keep_to_allowance(&self, cx: &PinContext) {
        while self.bytes() > cx.options().allowance() {
            let files = &mut *self.files.borrow_mut();
            let Some(largest) = files.values_mut().max_by_key(|file| file.bytes()) else { return };
            (largest.share, largest.guard, largest.pinned_url) = Default::default();
            cx.note_change();
        }
    }

    pub(in crate::pins) async fn fetch_forever(&self, cx: &PinContext) {
        loop {
            self.keep_to_allowance(cx);
            let is_due =
                |file: &SpreadFile| file.retry_at <= Instant::now() && file.held(cx) != file.share;
            let due = self.files.borrow().iter().find(|(_, file)| is_due(file)).map(|(id, _)| *id);
            let Some(content) = due else {
                _ = tokio::time::timeout(SHARE_RETRY, self.assigned.notified()).await;
                continue;
            };
            let fetched = Box::pin(self.fetch_some(cx, content)).await;
            if let (Err(error), Some(file)) = (fetched, self.files.borrow_mut().get_mut(&content)) {
                debug!("cannot fetch a share of {}: {error}", file.url);
                file.pinned_url.iter().for_each(|pinned_url| pinned_url.put_back(cx));
                (file.retry_at, file.cursor) = (Instant::now() + SHARE_RETRY, file.cursor + 1);
            }
            tokio::task::yield_now().await;
        }
    }

    /// Gets the file's items, or else a few pieces.
    async fn fetch_some(&self, cx: &PinContext, content: ContentId) -> Result<(), PinError> {
        let next = self.files.borrow_mut().get_mut(&content).map(|file| {
            let missing = file.share.without(&file.held(cx));
            let segment = missing.iter().find(|&it| it >= file.cursor).or(missing.iter().next());
            file.cursor = segment.unwrap_or(0);
            (file.url.clone(), file.pinned_url.clone(), file.cursor, file.fetching)
        });
        let Some((url, pinned_url, segment, routers)) = next else { return Ok(()) };
        pinned_url.iter().for_each(|pinned_url| pinned_url.put_back(cx));
        if let Some(pinned_url) = pinned_url.filter(|pinned_url| pinned_url.has_items(cx)) {
            return pinned_url.fetch_part(cx, segment, routers).await;
        }
        let pinned_url = PinnedUrl::obtain(cx, &url, false, routers).await?;
        if pinned_url.content() != content {
            return Err(PinError::Unfit("the origin has another version now".into()));
        }
        pinned_url.accept(cx);
        let is_there = pinned_url.has_items(cx);
        if let Some(file) =
            self.files.borrow_mut().get_mut(&content).filter(|it| !it.share.is_empty())
        {
            file.pinned_url = Some(Rc::new(pinned_url));
            cx.note_change();
        }
        is_there.then_some(()).ok_or(PinError::NotKept)
    }
}
