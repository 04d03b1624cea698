//! The lines of `pins.json`. Each replaces what earlier ones say of its pins and shares. The second
//! release wrote them all as one line.

use std::rc::Rc;

use cache_core::ItemId;
use cache_core::catalog::Pin;
use cache_core::pieces::SegmentRanges;
use cache_core::replication::{ContentId, Instruction, Order};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::http::Url;
use crate::json::JsonStream;
use crate::stock::holding::{Holding, Record};
use crate::stock::index::{Format, Hash, Listed, hex};
use crate::stock::options::PinSpec;
use crate::stock::pin::PinState;
use crate::stock::release::Part;
use crate::stock::shares::SpreadFile;
use crate::stock::whereabouts::pairs;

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
    /// Of the release that was whole.
    pub spread: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,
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
    pub holding: SavedHolding,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedHolding {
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
    pub holding: Option<SavedHolding>,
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
        let (spec, release) = (pin.spec.borrow().clone(), pin.current());
        if pin.is_refused() {
            return Self::unpinned(spec);
        }
        let (in_config, spread, format) = (pin.in_config.get(), release.spread, release.format);
        let pin = SavedPin { pin: spec, in_config, spread, format, files: Box::default() };
        let files =
            (0..release.parts.len()).filter_map(move |at| SavedFile::of(&release.parts[at]));
        let line = Self { pins: vec![pin], ..Self::default() };
        JsonStream::with_list(&line, files.map(|file| JsonStream::of(&file)))
    }

    pub(super) fn of_share(file: &SpreadFile) -> JsonStream {
        let mut order = Vec::new();
        file.order.emit(&mut order);
        let (own, holding) = (file.is_own, file.holding.as_deref().map(SavedHolding::of));
        let share = SavedShare { order: hex(&order), own, share: pairs(&file.share), holding };
        JsonStream::of(&Self { shares: vec![share], ..Self::default() })
    }
}

impl SavedPin {
    /// Keeps one copy of each URL that it repeats.
    pub(super) fn share_urls(&mut self) {
        for file in &mut self.files {
            file.listed.share_with(&self.pin.url);
            file.holding.url.share_with(&file.listed.0);
        }
    }
}

impl SavedFile {
    fn of(part: &Part) -> Option<Self> {
        let mut hashes = part.listed.hashes.iter().cloned();
        Some(Self {
            listed: SharedUrl(Rc::clone(&part.listed.url)),
            hash: hashes.next(),
            more_hashes: hashes.collect(),
            companion: part.is_companion,
            holding: SavedHolding::of(&*part.holding()?),
        })
    }

    pub(super) fn into_part(self, holding: Rc<Holding>) -> Part {
        let hashes = self.hash.into_iter().chain(self.more_hashes).collect();
        let listed = Listed { url: self.listed.0, len: None, hashes };
        Part { is_companion: self.companion, ..Part::new(listed, Some(holding)) }
    }
}

impl SavedHolding {
    fn of(holding: &Holding) -> Self {
        let Record { url, items, in_pieces, must_revalidate, is_absent: absent } =
            holding.record.clone();
        let items = items.iter().map(|&(id, len, content)| (Id(id), len, Id(content.0))).collect();
        Self { url: SharedUrl(url), len: holding.len(), in_pieces, must_revalidate, absent, items }
    }

    pub(super) fn record(&self) -> Record {
        let items = self.items.iter().map(|&(id, len, content)| (id.0, len, ContentId(content.0)));
        let Self { in_pieces, must_revalidate, absent: is_absent, .. } = *self;
        let url = Rc::clone(&self.url.0);
        Record { url, items: items.collect(), in_pieces, must_revalidate, is_absent }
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
