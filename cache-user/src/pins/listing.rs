//! `pins`: the state of each pin and share. These structs are the JSON, so their fields only ever grow.

use std::rc::Rc;

use cache_core::pieces::SegmentRanges;
use serde::{Deserialize, Serialize};

use super::Pins;
use super::context::PinContext;
use super::error::PinError;
use super::pin::PinState;
use super::pinned_url::bytes_in;
use super::replication::locate::pairs;
use super::replication::shares::Shares;
use super::snapshot::SnapshotFile;
use crate::json::JsonStream;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PinListing {
    /// What this router keeps of files that were spread.
    pub shares: Vec<FileStatus>,
    /// The bytes that pins and shares have set aside, and the most that they may.
    pub bytes: u64,
    pub limit: u64,
    /// The same for shares alone.
    pub share_bytes: u64,
    pub share_limit: u64,
    /// Set while nothing is fetched because it is outside these hours.
    pub waiting_for_hours: Option<String>,
    /// Whether pins outlast a restart.
    pub on_disk: bool,
    /// The last field, because it is streamed.
    pub pins: Vec<PinStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum PinCondition {
    /// For its turn, or for its hours.
    Waiting,
    Fetching,
    Held,
    /// The last attempt failed, and there will be another. An earlier snapshot may still be whole.
    Failed,
    /// It was turned down, and nothing of it is pinned.
    Refused,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct PinStatus {
    pub url: String,
    /// The URL is an index's.
    pub index: bool,
    /// It is a page's, whose links were followed.
    #[serde(default)]
    pub site: bool,
    /// The portal shows it.
    #[serde(default)]
    pub listed: bool,
    #[serde(rename = "match")]
    pub patterns: Vec<String>,
    pub spread: bool,
    pub in_config: bool,
    pub state: PinCondition,
    /// All of one snapshot is held now, though a newer one may be on its way.
    pub complete: bool,
    pub error: Option<String>,
    /// Of the snapshot that is being fetched, or else of the one that is held.
    pub bytes: u64,
    pub held_bytes: u64,
    pub file_count: usize,
    /// Of a spread pin: how many routers kept the rarest segment at the last survey, up to 2.
    pub copies: Option<u8>,
    /// The origin forbids serving some of it once that has expired, which the pin overrules.
    pub must_revalidate: bool,
    /// The time since an attempt last succeeded.
    pub checked_s: Option<u64>,
    /// What some clients of the index ask for, or the site links to, and is not pinned.
    #[serde(default)]
    pub left_out: Vec<String>,
    /// The last field, because it is streamed.
    pub files: Vec<FileStatus>,
}

impl PinStatus {
    /// Its state, for a person. A spread pin is held while each part is kept at all.
    pub(crate) fn label(&self) -> &'static str {
        match (self.state, self.copies) {
            (PinCondition::Held, Some(..2)) => "at risk",
            (state, _) => state.label(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FileStatus {
    pub url: String,
    pub bytes: u64,
    /// A segment of a spread file counts in full only once it is kept twice.
    pub held_bytes: u64,
    /// How many segments of 256 KiB the file has.
    pub segments: u32,
    /// Ranges of them, each without its end.
    pub held: Vec<[u32; 2]>,
}

impl PinCondition {
    pub(crate) const ALL: [Self; 5] =
        [Self::Waiting, Self::Fetching, Self::Held, Self::Failed, Self::Refused];

    pub(crate) fn label(self) -> &'static str {
        ["waiting", "fetching", "held", "failed", "refused"][self as usize]
    }
}

impl Pins {
    /// All but the pins, of which there may be thousands.
    pub(crate) fn listing_without_pins(&self) -> PinListing {
        let (cx, shares) = (&self.0.cx, &self.0.shares);
        let (options, spread) = (cx.options(), shares.files.borrow());
        let own_shares = spread.values().filter(|file| !file.share.is_empty()).map(|file| {
            let held = file.held(cx);
            FileStatus {
                url: file.url.to_string(),
                bytes: bytes_in(&file.share, file.len),
                held_bytes: bytes_in(&held, file.len),
                segments: SegmentRanges::all_of(file.len).len(),
                held: pairs(&held),
            }
        });
        PinListing {
            shares: own_shares.collect(),
            bytes: cx.cache.bytes_for_pins(),
            limit: options.limit(),
            share_bytes: shares.bytes(),
            share_limit: options.allowance(),
            waiting_for_hours: options.hours.filter(|_| cx.is_off_hours()).map(|it| it.to_string()),
            on_disk: self.0.saver.has_disk(),
            pins: Vec::new(),
        }
    }

    /// Each without its files.
    pub(crate) fn statuses(&self) -> impl Iterator<Item = PinStatus> {
        self.0
            .pins
            .all()
            .into_iter()
            .filter(|pin| !pin.is_removed())
            .map(|pin| describe(self, &pin))
    }

    /// The [`PinListing`] of the pins whose URLs have this `prefix`, each with at most so many `files`.
    pub(crate) fn listing(&self, prefix: &str, files: usize) -> JsonStream {
        let (mut pins, handle) = (self.0.pins.all(), self.clone());
        pins.retain(|pin| pin.spec.borrow().url.as_str().starts_with(prefix));
        let pins = pins.into_iter().filter(|pin| !pin.is_removed()).map(move |pin| {
            // A slow reader must not keep a snapshot pinned.
            let shown = Rc::downgrade(&pin.next().unwrap_or_else(|| pin.current()));
            let (status, handle) = (describe(&handle, &pin), handle.clone());
            let file = move |at: usize| {
                let shown = shown.upgrade()?;
                let part = shown.parts.get(at)?;
                Some(part.exists().then(|| describe_file(&handle, part, shown.spread)))
            };
            let files = (0..).map_while(file).flatten().take(files);
            JsonStream::with_list(&status, files.map(|file| JsonStream::of(&file)))
        });
        JsonStream::with_list(&self.listing_without_pins(), pins)
    }
}

/// The segments of `part` that are kept at all, and those that are kept as often as they should be.
fn kept(cx: &PinContext, shares: &Shares, part: &SnapshotFile, spread: bool) -> [SegmentRanges; 2] {
    let Some(pinned_url) = part.pinned_url() else { return Default::default() };
    match spread {
        true => shares
            .files
            .borrow()
            .get(&pinned_url.content())
            .and_then(|it| it.coverage.clone())
            .unwrap_or_default(),
        false => {
            let held = pinned_url.held(cx);
            [held.clone(), held]
        }
    }
}

fn held_bytes([once, twice]: &[SegmentRanges; 2], len: u64) -> u64 {
    bytes_in(once, len).midpoint(bytes_in(twice, len))
}

fn describe_file(handle: &Pins, part: &SnapshotFile, spread: bool) -> FileStatus {
    let (len, kept) = (part.len(), kept(&handle.0.cx, &handle.0.shares, part, spread));
    FileStatus {
        url: part.listed.url.to_string(),
        bytes: len,
        held_bytes: held_bytes(&kept, len),
        segments: SegmentRanges::all_of(len).len(),
        held: pairs(&kept[0]),
    }
}

fn describe(handle: &Pins, pin: &PinState) -> PinStatus {
    let (cx, shares, saver) = (&handle.0.cx, &handle.0.shares, &handle.0.saver);
    let (spec, current, failure) = (pin.spec.borrow(), pin.current(), pin.failure.borrow());
    let shown = pin.next().unwrap_or_else(|| pin.current());
    let (bytes, held_bytes) = shown.files().fold((0, 0), |sum, part| {
        let held = held_bytes(&kept(cx, shares, part, shown.spread), part.len());
        (part.len().saturating_add(sum.0), sum.1 + held)
    });
    let copies_of = |part: &SnapshotFile| {
        let all = SegmentRanges::all_of(part.len());
        kept(cx, shares, part, true).iter().filter(|kept| **kept == all).count() as u8
    };
    let copies = current.files().filter(|_| current.spread).map(copies_of).min();
    let complete =
        !pin.is_new() && copies.map_or_else(|| current.is_intact(cx), |copies| copies > 0);
    let is_unsynced = pin.unsynced.get() > 0 && saver.is_wanted();
    // Its attempt may be waiting for the same disk, and would never end.
    let is_stuck = pin.requested.get() && saver.has_stalled();
    let unsaved = saver.fault().filter(|_| is_unsynced || is_stuck);
    let unsaved = unsaved.map(|it| PinError::NotWritten(it).to_string());
    let error = failure.as_ref().filter(|_| !is_stuck).map(|it| it.reason.clone()).or(unsaved);
    let state = match () {
        _ if is_stuck => PinCondition::Failed,
        _ if pin.is_fetching() && (held_bytes < bytes || pin.requested.get() || !complete) => {
            PinCondition::Fetching
        }
        _ if pin.requested.get() => PinCondition::Waiting,
        _ if pin.is_refused() => PinCondition::Refused,
        _ if error.is_some() => PinCondition::Failed,
        _ if is_unsynced => PinCondition::Fetching,
        _ if complete && current.is_written(cx) => PinCondition::Held,
        _ => PinCondition::Waiting,
    };
    PinStatus {
        url: spec.url.to_string(),
        index: spec.is_index,
        site: spec.site.is_some(),
        listed: spec.listed.is_some(),
        patterns: spec.patterns.clone(),
        spread: spec.spread,
        in_config: pin.in_config.get(),
        state,
        complete,
        error: error.filter(|_| is_stuck || !pin.requested.get()),
        bytes,
        held_bytes,
        file_count: shown.files().count(),
        copies,
        must_revalidate: shown.pinned_urls().any(|pinned_url| pinned_url.record.must_revalidate),
        checked_s: pin.succeeded.get().map(|at| at.elapsed().as_secs()),
        left_out: shown.left_out.clone(),
        files: Vec::new(),
    }
}
