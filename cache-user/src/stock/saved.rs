//! The pins and shares across a restart: `pins.json` in the store's folder.

use std::cell::{Cell, RefCell};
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
use super::index::{Format, Hash, Listed};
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
    #[serde(skip)]
    fault: Option<String>,
    #[serde(skip)]
    hash: Option<blake3::Hash>,
    pins: Vec<SavedPin>,
    shares: Vec<SavedShare>,
}

#[derive(Serialize, Deserialize)]
struct SavedPin {
    pin: PinSpec,
    in_config: bool,
    /// Of the release that was whole.
    spread: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    format: Option<Format>,
    files: Vec<SavedFile>,
}

#[derive(Serialize, Deserialize)]
struct SavedFile {
    listed: Url,
    hash: Option<Hash>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    more_hashes: Vec<Hash>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    companion: bool,
    holding: SavedHolding,
}

#[derive(Serialize, Deserialize)]
struct SavedHolding {
    url: Url,
    len: u64,
    in_pieces: bool,
    must_revalidate: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    absent: bool,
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
        let Record { url, items, in_pieces, must_revalidate, is_absent: absent } =
            holding.record.clone();
        let items =
            items.iter().map(|(id, len, content)| (Hex::of(&id.0), *len, Hex::of(&content.0.0)));
        Self { url, len: holding.len(), in_pieces, must_revalidate, absent, items: items.collect() }
    }

    fn record(&self) -> Record {
        let items =
            self.items.iter().map(|(id, len, content)| (id.id(), *len, ContentId(content.id())));
        let Self { in_pieces, must_revalidate, absent: is_absent, .. } = *self;
        Record {
            url: self.url.clone(),
            items: items.collect(),
            in_pieces,
            must_revalidate,
            is_absent,
        }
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
        let read = fs::read(&path).and_then(|text| {
            Ok(Self { hash: Some(blake3::hash(&text)), ..serde_json::from_slice(&text)? })
        });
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

    /// For a store that cannot be opened, so that no pin is taken to outlast a restart.
    pub(crate) fn unopened(folder: &Path) -> Self {
        Self { fault: Some(format!("{} cannot be opened", folder.display())), ..Self::default() }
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
        for SavedPin { pin, in_config, spread, format, files } in self.pins {
            let restore = |file: SavedFile| {
                let holding = file.holding.restore(cx, !spread)?;
                let hashes = file.hash.into_iter().chain(file.more_hashes).collect();
                let listed = Listed { url: file.listed, len: None, hashes };
                Some(Part { is_companion: file.companion, ..Part::new(listed, Some(holding)) })
            };
            let parts = files.into_iter().map(restore).collect::<Option<_>>().unwrap_or_default();
            let pin = pins.entry(pin);
            pin.in_config.set(in_config);
            pin.current.replace(Rc::new(Release::new(parts, spread, format).whole()));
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
        let (path, fault) = (self.path, self.fault.into());
        SaveFile { path, fault, written: self.hash.into(), warnings: Throttle::default() }
    }

    fn take(pins: &Pins, shares: &Shares) -> Self {
        let save_part = |part: &Part| {
            let mut hashes = part.listed.hashes.iter().cloned();
            Some(SavedFile {
                listed: part.listed.url.clone(),
                hash: hashes.next(),
                more_hashes: hashes.collect(),
                companion: part.is_companion,
                holding: SavedHolding::of(&*part.holding()?),
            })
        };
        let pins = pins.all().into_iter().filter(|pin| !pin.is_refused()).map(|pin| SavedPin {
            pin: pin.spec.borrow().clone(),
            in_config: pin.in_config.get(),
            spread: pin.current().spread,
            format: pin.current().format,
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
        Self { pins: pins.collect(), shares: shares.collect(), ..Self::default() }
    }
}

pub(super) struct SaveFile {
    /// `None` with no `--store`.
    path: Option<PathBuf>,
    /// Why the disk has not got the list as it is now.
    fault: RefCell<Option<String>>,
    written: Cell<Option<blake3::Hash>>,
    warnings: Throttle,
}

impl SaveFile {
    pub(super) fn exists(&self) -> bool {
        self.path.is_some()
    }

    pub(super) fn fault(&self) -> Option<String> {
        self.fault.borrow().clone()
    }

    /// Whether there is a `--store`, be it of use or not.
    pub(super) fn is_wanted(&self) -> bool {
        self.exists() || self.fault.borrow().is_some()
    }

    /// Has the file written again if it is no longer what was written.
    pub(super) fn check(&self, cx: &Context) {
        let read = || Some(blake3::hash(&fs::read(self.path.as_ref()?).ok()?));
        if self.written.get().is_some() && read() != self.written.get() {
            self.written.take();
            cx.note_change();
        }
    }

    /// Saves, and sees to it that the pins which have just become whole would outlast a power cut.
    pub(super) async fn save_and_sync(&self, cx: &Context, pins: &Pins, shares: &Shares) {
        self.save(cx, pins, shares);
        let waiting = pins.all().into_iter().map(|pin| (pin.unsynced.get(), pin));
        let waiting: Vec<_> = waiting.filter(|(count, _)| *count > 0).collect();
        let Some(path) = self.path.clone().filter(|_| !cx.unsaved.get() && !waiting.is_empty())
        else {
            return;
        };
        let sync = move || Ok(nix::unistd::syncfs(File::open(path)?)?);
        match tokio::task::spawn_blocking(sync).await.unwrap_or_else(|it| Err(io::Error::other(it)))
        {
            Ok(()) => {
                waiting.iter().for_each(|(count, pin)| pin.unsynced.update(|now| now - count))
            }
            Err(error) => {
                self.fault.replace(Some(error.to_string()));
                self.written.take();
                cx.unsaved.set(true);
            }
        }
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
        let written = write();
        self.fault.replace(written.as_ref().err().map(|it| format!("{}: {it}", path.display())));
        match written {
            Ok(()) => cx.unsaved.set(false),
            Err(error) if self.warnings.permits() => {
                warn!("cannot save the pins in {}: {error}", path.display())
            }
            Err(_) => {}
        }
    }
}
