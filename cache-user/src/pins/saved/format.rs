//! The lines of `pins.json`. Each replaces what earlier ones say of its pins and shares. The second
//! release wrote them all as one line.

use std::rc::Rc;

use cache_core::ItemId;
use cache_core::catalog::Pin;
use cache_core::pieces::SegmentRanges;
use cache_core::replication::{ContentId, Instruction, Order};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::json::JsonStream;
use crate::pins::index::hash::{Hash, hex};
use crate::pins::index::selection::{IndexFormat, Listed};
use crate::pins::options::PinSpec;
use crate::pins::pin::PinState;
use crate::pins::pinned_url::{PinnedUrl, UrlRecord};
use crate::pins::replication::locate::pairs;
use crate::pins::replication::shares::SpreadFile;
use crate::pins::snapshot::SnapshotFile;
use crate::rules::url::Url;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unpinned: Option<PinSpec>,
    /// The content of a share that is kept no longer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub released: Option<Id>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub shares: Vec<SavedShare>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<SavedPin>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedPin {
    pub pin: PinSpec,
    pub in_config: bool,
    /// Of the snapshot that was whole.
    pub spread: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<IndexFormat>,
    /// The last field, because it is streamed.
    pub files: Box<[SavedFile]>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedFile {
    listed: SharedUrl,
    hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    more_hashes: Vec<Hash>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    companion: bool,
    #[serde(rename = "holding")]
    pub pinned_url: SavedUrl,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedUrl {
    url: SharedUrl,
    pub len: u64,
    in_pieces: bool,
    must_revalidate: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    absent: bool,
    /// Id, length and content.
    items: Box<[(Id, u64, Id)]>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedShare {
    /// In hex.
    order: String,
    pub own: bool,
    share: Vec<[u32; 2]>,
    #[serde(rename = "holding")]
    pub pinned_url: Option<SavedUrl>,
}

struct SharedUrl(Rc<Url>);

impl Serialize for SharedUrl {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.0.as_str())
    }
}

impl<'de> Deserialize<'de> for SharedUrl {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Url::deserialize(from).map(|url| Self(url.into()))
    }
}

impl SharedUrl {
    fn share_with(&mut self, other: &Rc<Url>) {
        if self.0 == *other {
            self.0 = Rc::clone(other);
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(super) struct Id(pub ItemId);

impl From<String> for Id {
    fn from(text: String) -> Self {
        Self(ItemId(unhex(&text).try_into().unwrap_or_default()))
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        hex(&id.0.0)
    }
}

fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..).step_by(2).map_while(byte).collect()
}

impl Line {
    pub(super) fn unpinned(spec: PinSpec) -> JsonStream {
        JsonStream::of(&Self { unpinned: Some(spec), ..Self::default() })
    }

    pub(super) fn released(content: ContentId) -> JsonStream {
        JsonStream::of(&Self { released: Some(Id(content.0)), ..Self::default() })
    }

    pub(super) fn of_pin(pin: &PinState) -> JsonStream {
        let (spec, snapshot) = (pin.spec.borrow().clone(), pin.current());
        if pin.is_refused() {
            return Self::unpinned(spec);
        }
        let (in_config, spread, format) = (pin.in_config.get(), snapshot.spread, snapshot.format);
        let pin = SavedPin { pin: spec, in_config, spread, format, files: Box::default() };
        let files =
            (0..snapshot.parts.len()).filter_map(move |at| SavedFile::of(&snapshot.parts[at]));
        let line = Self { pins: vec![pin], ..Self::default() };
        JsonStream::with_list(&line, files.map(|file| JsonStream::of(&file)))
    }

    pub(super) fn of_share(file: &SpreadFile) -> JsonStream {
        let mut order = Vec::new();
        file.order.emit(&mut order);
        let (own, pinned_url) = (file.is_own, file.pinned_url.as_deref().map(SavedUrl::of));
        let share = SavedShare { order: hex(&order), own, share: pairs(&file.share), pinned_url };
        JsonStream::of(&Self { shares: vec![share], ..Self::default() })
    }
}

impl SavedPin {
    /// Keeps one copy of each URL that it repeats.
    pub(super) fn share_urls(&mut self) {
        for file in &mut self.files {
            file.listed.share_with(&self.pin.url);
            file.pinned_url.url.share_with(&file.listed.0);
        }
    }
}

impl SavedFile {
    fn of(part: &SnapshotFile) -> Option<Self> {
        let mut hashes = part.listed.hashes.iter().cloned();
        Some(Self {
            listed: SharedUrl(Rc::clone(&part.listed.url)),
            hash: hashes.next(),
            more_hashes: hashes.collect(),
            companion: part.is_companion,
            pinned_url: SavedUrl::of(&*part.pinned_url()?),
        })
    }

    pub(super) fn into_part(self, pinned_url: Rc<PinnedUrl>) -> SnapshotFile {
        let hashes = self.hash.into_iter().chain(self.more_hashes).collect();
        let listed = Listed { url: self.listed.0, len: None, hashes };
        SnapshotFile { is_companion: self.companion, ..SnapshotFile::new(listed, Some(pinned_url)) }
    }
}

impl SavedUrl {
    fn of(pinned_url: &PinnedUrl) -> Self {
        let UrlRecord { url, items, in_pieces, must_revalidate, is_absent: absent } =
            pinned_url.record.clone();
        let items = items.iter().map(|&(id, len, content)| (Id(id), len, Id(content.0))).collect();
        Self {
            url: SharedUrl(url),
            len: pinned_url.len(),
            in_pieces,
            must_revalidate,
            absent,
            items,
        }
    }

    pub(super) fn record(&self) -> UrlRecord {
        let items = self.items.iter().map(|&(id, len, content)| (id.0, len, ContentId(content.0)));
        let Self { in_pieces, must_revalidate, absent: is_absent, .. } = *self;
        let url = Rc::clone(&self.url.0);
        UrlRecord { url, items: items.collect(), in_pieces, must_revalidate, is_absent }
    }
}

impl SavedShare {
    pub(super) fn order(&self) -> Option<Order> {
        Order::parse(&mut &*unhex(&self.order)).ok()
    }

    /// The content and the length of its file.
    pub(super) fn file(&self) -> Option<(ContentId, u64)> {
        match *self.order()?.instruction() {
            Instruction::Spread { content, len, .. } => Some((content, len)),
            _ => None,
        }
    }

    pub(super) fn segments(&self) -> SegmentRanges {
        self.share
            .iter()
            .fold(SegmentRanges::default(), |all, &[start, end]| all.union(&(start..end).into()))
    }

    pub(super) fn pin(&self) -> Option<Pin> {
        let (content, len) = self.file()?;
        Some(Pin::Segments { file: content.as_file(), len, segments: self.segments() })
    }
}
