//! Keeping one version of one URL: its items, and some or all of its segments.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::time::SystemTime;

use bytes::Bytes;
use cache_core::ItemId;
use cache_core::catalog::Pin;
use cache_core::pieces::{File, PIECE_LEN, SEGMENT_LEN, SegmentRanges};
use cache_core::replication::ContentId;
use http::StatusCode;

use super::context::PinContext;
use super::error::PinError;
use crate::engine::PinGuard;
use crate::proxy::pinning::ItemSummary;
use crate::rules::url::Url;
use crate::timers::BURST_RETRIES;

/// What a pinned item takes here, in the catalog, and in the tables that the store does not count.
const PIN_MEMORY: usize = 536;

/// What a pinned URL of one item takes.
pub(super) const PINNED_URL_MEMORY: usize = size_of::<PinnedUrl>() + 32 + PIN_MEMORY;

pub(super) fn url_memory(url: &Url) -> usize {
    size_of::<Url>() + 48 + url.as_str().len() * (1 + usize::from(url.is_respelt()))
}

/// Takes a body, a chunk at a time.
type Sink<'a> = dyn FnMut(&[u8]) -> Result<(), PinError> + 'a;

/// All that is remembered of a pinned URL across a restart.
#[derive(Clone, PartialEq)]
pub(super) struct UrlRecord {
    /// What it is stored under.
    pub url: Rc<Url>,
    /// Each item's id, length and content: markers and redirects, and last the URL's own.
    pub items: Box<[(ItemId, u64, ContentId)]>,
    pub in_pieces: bool,
    pub must_revalidate: bool,
    /// The origin has no such file, and this is its 404.
    pub is_absent: bool,
}

pub(super) struct PinnedUrl {
    pub record: UrlRecord,
    /// The body's. It grows as a body of unannounced length arrives.
    len: Cell<u64>,
    _items: Box<[PinGuard]>,
    segments: RefCell<Option<Box<PinGuard>>>,
    /// Another pin has moved one of its items on to a new version.
    pub is_outdated: Cell<bool>,
}

impl UrlRecord {
    pub(super) fn item_pins(&self) -> impl Iterator<Item = Pin> {
        self.items.iter().map(|&(id, len, _)| Pin::Item { id, len })
    }

    fn own_item(&self) -> (ItemId, ContentId) {
        self.items
            .last()
            .map_or((ItemId::default(), ContentId(ItemId::default())), |it| (it.0, it.2))
    }

    pub(super) fn content(&self) -> ContentId {
        self.own_item().1
    }

    /// The pin of every piece, if the body has `len` bytes.
    pub(super) fn whole_pin(&self, len: u64) -> Option<Pin> {
        // A body of unannounced length may end in an empty piece.
        let (file, segments) = (self.content().as_file(), SegmentRanges::all_of(len + 1));
        self.in_pieces.then_some(Pin::Segments { file, len, segments })
    }
}

/// How many bytes of a body of `len` are in these segments.
pub(super) fn bytes_in(segments: &SegmentRanges, len: u64) -> u64 {
    let offset = |segment: u32| (u64::from(segment) * SEGMENT_LEN).min(len);
    segments.ranges().iter().map(|range| offset(range.end) - offset(range.start)).sum()
}

impl PinnedUrl {
    /// Pins the items, and no segment yet.
    pub(super) fn new(cx: &PinContext, record: UrlRecord, len: u64) -> Result<Self, PinError> {
        let mut items = Vec::with_capacity(record.items.len());
        for pin in record.item_pins() {
            items.push(cx.pin(pin)?);
        }
        Ok(Self {
            record,
            len: len.into(),
            _items: items.into(),
            segments: None.into(),
            is_outdated: false.into(),
        })
    }

    /// Gets and pins the items of `url`, as fresh as a client would get them. With `reload`, the
    /// origin is asked in any case.
    pub(super) async fn obtain(
        cx: &PinContext,
        url: &Rc<Url>,
        reload: bool,
        routers: u8,
    ) -> Result<Self, PinError> {
        let began = cx.wait_for_turn().await;
        let mut asked: Vec<(ItemId, Option<ContentId>, PinGuard)> = Vec::new();
        let pin = |id| {
            if asked.iter().all(|(other, ..)| *other != id) {
                let before = cx.cache.stored(&id).and_then(|item| item.content());
                asked.push((id, before, cx.pin(Pin::Item { id, len: 0 })?));
            }
            Ok::<_, PinError>(())
        };
        let ItemSummary { url: stored_as, item, file, must_revalidate, status, .. } =
            cx.proxy.obtain(url, reload, pin).await?;
        let describe =
            |id: ItemId| Some((id, cx.cache.stored_len(&id)?, cx.cache.stored(&id)?.content()?));
        let own = describe(item.head().key().id()).ok_or_else(|| cx.not_kept())?;
        let leading = asked.iter().filter(|it| it.0 != own.0).filter_map(|it| describe(it.0));
        let items: Box<[_]> = Box::from(&*Vec::from_iter(leading.chain([own])));
        let new =
            items.iter().filter(|it| asked.iter().all(|(_, before, _)| *before != Some(it.2)));
        cx.end_turn(began, new.map(|it| it.1).sum(), routers);

        let len = file.as_ref().map_or(item.body_len(), File::body_len).unwrap_or(0);
        let (in_pieces, is_absent) = (file.is_some(), status != StatusCode::OK);
        let url = if stored_as == **url { Rc::clone(url) } else { stored_as.into() };
        Self::new(cx, UrlRecord { url, items, in_pieces, must_revalidate, is_absent }, len)
    }

    pub(super) fn content(&self) -> ContentId {
        self.record.content()
    }

    pub(super) fn len(&self) -> u64 {
        self.len.get()
    }

    /// The memory that it takes beyond that of one item, which is stored under the URL `asked`.
    pub(super) fn extra_memory(&self, asked: &Rc<Url>) -> usize {
        let UrlRecord { url, items, in_pieces, .. } = &self.record;
        let pins = items.len().saturating_sub(1) + 2 * usize::from(*in_pieces);
        pins * PIN_MEMORY + if Rc::ptr_eq(url, asked) { 0 } else { url_memory(url) }
    }

    /// Pins every segment, if it has any.
    pub(super) fn pin_whole(&self, cx: &PinContext) -> Result<(), PinError> {
        let guard = self.record.whole_pin(self.len()).map(|pin| cx.pin(pin)).transpose()?;
        self.segments.replace(guard.map(Box::new));
        Ok(())
    }

    /// The segments that are stored here.
    pub(super) fn held(&self, cx: &PinContext) -> SegmentRanges {
        let ((id, content), all) = (self.record.own_item(), SegmentRanges::all_of(self.len()));
        match self.record.in_pieces {
            true => cx.cache.segments_of(&id, content.as_file()).intersection(&all),
            false if cx.cache.is_unchanged(&id) => all,
            false => SegmentRanges::default(),
        }
    }

    /// Whether the store has its items, and no other version has taken their place.
    pub(super) fn has_items(&self, cx: &PinContext) -> bool {
        !self.is_outdated.get()
            && self.record.items.iter().all(|(id, ..)| cx.cache.is_unchanged(id))
    }

    /// Whether the store has some version of each of its items.
    pub(super) fn is_stored(&self, cx: &PinContext) -> bool {
        self.record.items.iter().all(|(id, ..)| cx.cache.stored_len(id).is_some())
    }

    /// Whether none of it is in memory for want of room on the disk.
    pub(super) fn is_written(&self, cx: &PinContext) -> bool {
        let UrlRecord { items, in_pieces, .. } = &self.record;
        !(items.iter().any(|(id, ..)| cx.cache.is_unwritten(id))
            || *in_pieces && cx.cache.has_unwritten_pieces(self.content().as_file()))
    }

    /// Returns once all that is here of it is on the disk, if there is one.
    pub(super) async fn write(&self, cx: &PinContext) -> Result<(), PinError> {
        for (id, ..) in &self.record.items {
            cx.cache.write_item(id).await;
        }
        if self.record.in_pieces {
            cx.cache.write_pieces(self.content().as_file()).await;
        }
        let fault =
            || PinError::NotWritten(cx.cache.disk_fault().unwrap_or("a write failed".into()));
        self.is_written(cx).then_some(()).ok_or_else(fault)
    }

    pub(super) fn has_segments(&self, cx: &PinContext) -> bool {
        !self.record.in_pieces || self.held(cx) == SegmentRanges::all_of(self.len())
    }

    /// From now on this is the version that is put back if another one fails.
    pub(super) fn accept(&self, cx: &PinContext) {
        self.record.items.iter().for_each(|(id, _, content)| cx.cache.accept_change(id, *content));
    }

    /// Puts back its items where another version has replaced them.
    pub(super) fn put_back(&self, cx: &PinContext) {
        self.record.items.iter().for_each(|(id, ..)| cx.cache.undo_change(id));
    }

    fn stored(&self, cx: &PinContext) -> Result<ItemSummary, PinError> {
        let (id, content) = self.record.own_item();
        cx.proxy.stored(&id).filter(|it| it.content == content).ok_or(PinError::NotKept)
    }

    pub(super) fn status(&self, cx: &PinContext) -> Option<StatusCode> {
        self.stored(cx).ok().map(|it| it.status)
    }

    /// Its response's header fields.
    #[cfg(any(feature = "portal", feature = "registries"))]
    pub(super) fn fields(&self, cx: &PinContext) -> http::HeaderMap {
        let decode = |it: ItemSummary| crate::rules::fields::decode(&it.item.head().fields());
        self.stored(cx).map(decode).unwrap_or_default()
    }

    /// The earliest and the latest that it can be now, by its origin's clock.
    pub(super) fn origin_time(&self, cx: &PinContext) -> Result<[SystemTime; 2], PinError> {
        self.stored(cx).map(|it| it.time)
    }

    /// Whether the origin has said how long it is.
    pub(super) fn has_known_len(&self, cx: &PinContext) -> bool {
        self.stored(cx).is_ok_and(|it| it.file.is_none_or(|file| file.announced_len().is_some()))
    }

    /// Reads the body from its start. With no `sink`, what is here already is skipped.
    pub(super) async fn read(
        &self,
        cx: &PinContext,
        mut sink: Option<&mut Sink<'_>>,
    ) -> Result<(), PinError> {
        let ItemSummary { item, file, .. } = self.stored(cx)?;
        let Some(file) = file else {
            let mut body = item.body(0, None);
            while let Some(sink) = &mut sink
                && let Some(chunk) = body.next().await?
            {
                sink(&chunk)?;
            }
            return Ok(());
        };
        let (direct, mut offset) = (cx.cache.is_from_origin(&item), 0);
        while file.body_len().is_none_or(|len| offset < len) {
            let wanted = next_burst(cx, offset);
            if file.body_len().is_none() {
                self.len.set(wanted.end);
                self.pin_whole(cx)?;
            }
            if sink.is_none() && file.body_len().is_some() && cx.cache.holds(&file, wanted.clone())
            {
                offset = wanted.end;
                continue;
            }
            for bytes in read_burst(cx, &file, wanted.clone(), direct, 1).await? {
                offset += bytes.len() as u64;
                sink.as_mut().map_or(Ok(()), |sink| sink(&bytes))?;
                // Hashing and unpacking take a router milliseconds for each piece.
                tokio::task::yield_now().await;
            }
            if offset < wanted.end {
                self.len.set(file.body_len().unwrap_or(offset));
                break;
            }
        }
        Ok(())
    }

    /// Fetches the segments that a read has left missing.
    pub(super) async fn complete(&self, cx: &PinContext) -> Result<(), PinError> {
        if !self.has_segments(cx) {
            cx.cache.drop_loose_pieces(&self.record.own_item().0);
            self.read(cx, None).await?;
        }
        self.has_segments(cx).then_some(()).ok_or_else(|| cx.not_kept())
    }

    /// Fetches the next few pieces that are missing of one segment, while so many `routers` do too.
    pub(super) async fn fetch_part(
        &self,
        cx: &PinContext,
        segment: u32,
        routers: u8,
    ) -> Result<(), PinError> {
        let ItemSummary { item, file: Some(file), .. } = self.stored(cx)? else { return Ok(()) };
        let start = u64::from(segment) * SEGMENT_LEN;
        let mut pieces = (start..self.len().min(start + SEGMENT_LEN)).step_by(PIECE_LEN);
        let missing =
            pieces.find(|&at| !cx.cache.holds(&file, at..at + 1)).ok_or(PinError::NotKept)?;
        let wanted = next_burst(cx, missing);
        read_burst(cx, &file, wanted.clone(), cx.cache.is_from_origin(&item), routers).await?;
        if cx.cache.holds(&file, wanted) {
            return Ok(());
        }
        cx.cache.drop_loose_pieces(&self.record.own_item().0);
        Err(PinError::NotKept)
    }
}

/// The bytes from `offset` that one burst takes. It ends with their segment at the latest.
fn next_burst(cx: &PinContext, offset: u64) -> Range<u64> {
    let end = offset + u64::from(cx.pacer.pieces()) * PIECE_LEN as u64;
    offset..end.min((offset + 1).next_multiple_of(SEGMENT_LEN))
}

/// Reads `wanted`, and waits for its turn unless all of that is here.
async fn read_burst(
    cx: &PinContext,
    file: &File,
    wanted: Range<u64>,
    direct: bool,
    routers: u8,
) -> Result<Vec<Bytes>, PinError> {
    let attempt = async || {
        let is_here = cx.cache.holds(file, wanted.clone());
        let began = if is_here { None } else { Some(cx.wait_for_turn().await) };
        let (mut reader, mut pieces) =
            (cx.cache.read_part(file, wanted.clone(), direct)?, Vec::new());
        while let Some(bytes) = reader.next().await? {
            pieces.push(bytes);
        }
        let bytes = pieces.iter().map(|it| it.len() as u64).sum();
        began.into_iter().for_each(|began| cx.end_turn(began, bytes, routers));
        Ok(pieces)
    };
    for pause in BURST_RETRIES {
        match attempt().await {
            Ok(pieces) => return Ok(pieces),
            Err(_) => tokio::time::sleep(pause).await,
        }
    }
    attempt().await
}
