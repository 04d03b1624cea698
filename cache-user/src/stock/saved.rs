//! The pins and shares across a restart: `pins.json` in the store's folder.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use cache_core::ItemId;
use cache_core::catalog::Pin;
use cache_core::pieces::SegmentRanges;
use cache_core::stock::{Assignment, ContentId, Instruction, Order};
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::context::Context;
use super::holding::{Holding, Record};
use super::index::{Hash, Listed};
use super::options::PinSpec;
use super::pins::Pins;
use super::release::{Part, Release};
use super::shares::Shares;
use super::whereabouts::pairs;
use crate::http::Url;
use crate::throttle::Throttle;

/// What the last daemon left.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    #[serde(skip)]
    path: Option<PathBuf>,
    pins: Vec<SavedPin>,
    shares: Vec<SavedShare>,
}

#[derive(Serialize, Deserialize)]
struct SavedPin {
    pin: PinSpec,
    in_config: bool,
    /// Of the release that was whole.
    spread: bool,
    files: Vec<SavedFile>,
}

#[derive(Serialize, Deserialize)]
struct SavedFile {
    listed: Url,
    hash: Option<String>,
    holding: SavedHolding,
}

#[derive(Serialize, Deserialize)]
struct SavedHolding {
    url: Url,
    len: u64,
    in_pieces: bool,
    must_revalidate: bool,
    /// Id, length and content.
    items: Vec<(Hex, u64, Hex)>,
}

#[derive(Serialize, Deserialize)]
struct SavedShare {
    order: Hex,
    own: bool,
    share: Vec<[u32; 2]>,
    holding: Option<SavedHolding>,
}

#[derive(Serialize, Deserialize)]
struct Hex(String);

impl Hex {
    fn of(bytes: &[u8]) -> Self {
        Self(bytes.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    fn bytes(&self) -> Vec<u8> {
        let byte = |at| u8::from_str_radix(self.0.get(at..at + 2)?, 16).ok();
        (0..).step_by(2).map_while(byte).collect()
    }

    fn id(&self) -> ItemId {
        ItemId(self.bytes().try_into().unwrap_or_default())
    }
}

impl SavedHolding {
    fn of(holding: &Holding) -> Self {
        let Record { url, items, in_pieces, must_revalidate } = holding.record.clone();
        let items =
            items.iter().map(|(id, len, content)| (Hex::of(&id.0), *len, Hex::of(&content.0.0)));
        Self { url, len: holding.len(), in_pieces, must_revalidate, items: items.collect() }
    }

    fn record(&self) -> Record {
        let items =
            self.items.iter().map(|(id, len, content)| (id.id(), *len, ContentId(content.id())));
        let Self { in_pieces, must_revalidate, .. } = *self;
        Record { url: self.url.clone(), items: items.collect(), in_pieces, must_revalidate }
    }

    /// `None` if it no longer fits.
    fn restore(&self, cx: &Context, whole: bool) -> Option<Rc<Holding>> {
        let holding = Holding::new(cx, self.record(), self.len).ok()?;
        (!whole || holding.pin_whole(cx).is_ok()).then(|| Rc::new(holding))
    }
}

impl SavedShare {
    fn order(&self) -> Option<Order> {
        Order::parse(&mut &*self.order.bytes()).ok()
    }

    fn segments(&self) -> SegmentRanges {
        self.share
            .iter()
            .fold(SegmentRanges::default(), |all, &[start, end]| all.union(&(start..end).into()))
    }

    fn pin(&self) -> Option<Pin> {
        let &Instruction::Spread { content, len, .. } = self.order()?.instruction() else {
            return None;
        };
        Some(Pin::Segments { file: content.as_file(), len, segments: self.segments() })
    }
}

impl Saved {
    /// Reads the file in the store's folder. One that is damaged is kept under another name.
    pub(crate) fn load(folder: &Path) -> Self {
        let path = folder.join("pins.json");
        let read = fs::read(&path).and_then(|text| Ok(serde_json::from_slice::<Self>(&text)?));
        let saved = read.unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                let aside = path.with_added_extension("damaged");
                _ = fs::rename(&path, &aside);
                warn!(
                    "cannot read the pins, which are now in {}: {error}; pin them again",
                    aside.display()
                );
            }
            Self::default()
        });
        Self { path: Some(path), ..saved }
    }

    /// What must outlast the opening of a store that has shrunk.
    pub(crate) fn catalog_pins(&self) -> Vec<Pin> {
        let mut all = Vec::new();
        for pin in &self.pins {
            for SavedFile { holding, .. } in &pin.files {
                let record = holding.record();
                all.extend(
                    record.item_pins().chain(record.whole_pin(holding.len).filter(|_| !pin.spread)),
                );
            }
        }
        for share in &self.shares {
            share.holding.iter().for_each(|holding| all.extend(holding.record().item_pins()));
            all.extend(share.pin());
        }
        all
    }

    pub(super) fn restore(self, cx: &Context, pins: &Pins, shares: &Shares) -> SaveFile {
        for SavedPin { pin, in_config, spread, files } in self.pins {
            let restore = |file: SavedFile| {
                let holding = file.holding.restore(cx, !spread)?;
                let listed = Listed { url: file.listed, len: None, hash: file.hash.map(Hash) };
                Some(Part::new(listed, Some(holding)))
            };
            let parts = files.into_iter().map(restore).collect::<Option<_>>().unwrap_or_default();
            let pin = pins.entry(pin);
            pin.in_config.set(in_config);
            pin.current.replace(Rc::new(Release::whole(parts, spread)));
        }
        for saved in &self.shares {
            let Some(order) = saved.order() else { continue };
            let Some(content) = shares.admit(cx, &order) else { continue };
            shares.assign(cx, Assignment { content, fetching: 1, share: saved.segments() });
            shares.files.borrow_mut().entry(content).and_modify(|file| {
                let holding = saved.holding.as_ref().filter(|_| !file.share.is_empty());
                (file.is_own, file.holding) =
                    (saved.own, holding.and_then(|it| it.restore(cx, false)));
            });
            // Other routers may be starting too, and would be taken for dead.
            shares.postpone_survey(cx, &content);
            if saved.own {
                cx.serial.set(cx.serial.get().max(order.serial()));
            }
        }
        cx.unsaved.set(false);
        SaveFile { path: self.path, written: None.into(), warnings: Throttle::default() }
    }

    fn take(pins: &Pins, shares: &Shares) -> Self {
        let save_part = |part: &Part| {
            let (listed, hash) = (part.listed.url.clone(), part.listed.hash.clone().map(|it| it.0));
            Some(SavedFile { listed, hash, holding: SavedHolding::of(&*part.holding()?) })
        };
        let pins = pins.all().into_iter().filter(|pin| !pin.is_refused()).map(|pin| SavedPin {
            pin: pin.spec.borrow().clone(),
            in_config: pin.in_config.get(),
            spread: pin.current().spread,
            files: pin.current().parts.iter().filter_map(save_part).collect(),
        });
        let files = shares.files.borrow();
        let shares = files.values().filter(|file| file.is_kept()).map(|file| {
            let mut order = Vec::new();
            file.order.emit(&mut order);
            let holding = file.holding.as_deref().map(SavedHolding::of);
            SavedShare {
                order: Hex::of(&order),
                own: file.is_own,
                share: pairs(&file.share),
                holding,
            }
        });
        Self { path: None, pins: pins.collect(), shares: shares.collect() }
    }
}

pub(super) struct SaveFile {
    /// `None` with no `--store`.
    path: Option<PathBuf>,
    written: Cell<Option<blake3::Hash>>,
    warnings: Throttle,
}

impl SaveFile {
    pub(super) fn exists(&self) -> bool {
        self.path.is_some()
    }

    /// Writes the file if anything in it has changed. Flash wears out.
    pub(super) fn save(&self, cx: &Context, pins: &Pins, shares: &Shares) {
        let Some(path) = self.path.as_ref().filter(|_| cx.unsaved.get()) else { return };
        let write = || {
            let text = serde_json::to_vec(&Saved::take(pins, shares))?;
            if self.written.get() != Some(blake3::hash(&text)) {
                let draft = path.with_added_extension("part");
                let mut file = File::create(&draft)?;
                file.write_all(&text)?;
                file.sync_all()?;
                fs::rename(draft, path)?;
                self.written.set(Some(blake3::hash(&text)));
            }
            io::Result::Ok(())
        };
        match write() {
            Ok(()) => cx.unsaved.set(false),
            Err(error) if self.warnings.permits() => {
                warn!("cannot save the pins in {}: {error}", path.display())
            }
            Err(_) => {}
        }
    }
}
