//! What every part of pinning works with.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::SystemTime;

use cache_core::catalog::Pin;
use cache_core::quantity::Size;
use cache_core::replication::{ContentId, Instruction, Order};
use cache_core::{ItemId, Key, LruMap};
use log::warn;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::error::PinError;
use super::limits;
use super::options::PinOptions;
use super::pacer::{Burst, Pacer};
use crate::engine::{Cache, PinGuard};
use crate::os::minute_of_day;
use crate::proxy::Proxy;
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Use};
use crate::timers::PACER_NAP;

const MAX_PURGED: usize = 256;

tokio::task_local! {
    /// Set during an attempt at a pin that is wanted now.
    pub(super) static IS_URGENT: bool;
}

fn is_urgent() -> bool {
    IS_URGENT.try_with(|it| *it) == Ok(true)
}

pub(super) struct PinContext {
    pub cache: Cache,
    pub proxy: Proxy,
    pub pacer: Pacer,
    options: RefCell<Rc<PinOptions>>,
    /// The highest serial of any order made or obeyed.
    pub serial: Cell<u64>,
    /// What the mesh has been ordered to drop, by which order, and whether that still keeps it from
    /// being pinned here.
    purged: RefCell<LruMap<ContentId, (u64, bool)>>,
    /// Something that is saved has changed.
    pub unsaved: Cell<bool>,
    pub to_save: Notify,
    pub to_audit: Notify,
}

pub(super) fn id_of(url: &Url) -> ItemId {
    Key::new(url.as_str(), "").id()
}

impl PinContext {
    pub(super) fn new(cache: Cache, proxy: Proxy, options: PinOptions) -> Self {
        let (serial, purged, unsaved, to_save, to_audit) = Default::default();
        options.fault().iter().for_each(|fault| warn!("{fault}"));
        let (pacer, options) = (Pacer::new(), Rc::new(options).into());
        Self { cache, proxy, pacer, options, serial, purged, unsaved, to_save, to_audit }
    }

    pub(super) fn options(&self) -> Rc<PinOptions> {
        Rc::clone(&self.options.borrow())
    }

    pub(super) fn set_options(&self, options: PinOptions) {
        options.fault().iter().for_each(|fault| warn!("{fault}"));
        self.options.replace(Rc::new(options));
    }

    /// Has all changes saved now.
    pub(super) fn note_change(&self) {
        self.unsaved.set(true);
        self.to_save.notify_one();
        self.to_audit.notify_one();
    }

    /// The memory by which the lists of pins may grow.
    pub(super) fn list_room(&self) -> usize {
        limits::lists(self.options().memory).saturating_sub(BUDGET.used_for(Use::Pins))
    }

    pub(super) fn lists_are_full(&self) -> PinError {
        PinError::ListsFull(Size(limits::lists(self.options().memory) as u64))
    }

    /// Whether it is outside `--pin-hours`.
    pub(super) fn is_off_hours(&self) -> bool {
        self.options().hours.is_some_and(|hours| !hours.contain(minute_of_day()))
    }

    /// Waits until pinning may use the links.
    pub(super) async fn wait_for_turn(&self) -> Instant {
        while !is_urgent() && (self.is_off_hours() || Instant::now() < self.pacer.ready()) {
            let rest = self.pacer.ready() - Instant::now();
            tokio::time::sleep(if rest.is_zero() { PACER_NAP } else { rest.min(PACER_NAP) }).await;
        }
        Instant::now()
    }

    /// The turn that `began` has moved so many bytes.
    pub(super) fn end_turn(&self, began: Instant, bytes: u64, routers: u8) {
        if !is_urgent() {
            self.pacer.record(&self.options(), &Burst { began, bytes, routers }, Instant::now());
        }
    }

    pub(super) fn pin(&self, pin: Pin) -> Result<PinGuard, PinError> {
        let needed = match &pin {
            Pin::Item { len, .. } | Pin::Segments { len, .. } => *len,
        };
        self.cache.pin(pin, self.options().limit()).ok_or_else(|| match self.room() {
            room if room > 2 * needed + (1 << 20) => PinError::NoEntries,
            _ => self.no_room(needed, self.cache.bytes_for_pins()),
        })
    }

    /// The bytes that pins may still take.
    pub(super) fn room(&self) -> u64 {
        self.options().limit().saturating_sub(self.cache.bytes_for_pins())
    }

    pub(super) fn no_room(&self, needed: u64, taken: u64) -> PinError {
        let options = self.options();
        let [needed, taken, limit, capacity] =
            [needed, taken, options.limit(), options.capacity].map(Size);
        PinError::NoRoom { needed, taken, limit, capacity }
    }

    /// Why something that was fetched is not in the store.
    pub(super) fn not_kept(&self) -> PinError {
        self.cache.disk_fault().map_or(PinError::NotKept, PinError::NotWritten)
    }

    /// A new order, which comes after all that this router knows of. Its clock may be far behind.
    pub(super) fn order(&self, url: ItemId, instruction: Instruction) -> Order {
        let clock = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        self.serial.set(clock.max(self.serial.get().saturating_add(1)));
        Order::new(url, self.serial.get(), instruction, self.options().signer.as_ref())
    }

    /// Notes that order `serial` purges `content`, and returns whether that is news.
    pub(super) fn note_purge(&self, content: ContentId, serial: u64) -> bool {
        let is_news = self.purged_by(&content).is_none_or(|known| known < serial);
        let purged = &mut *self.purged.borrow_mut();
        if is_news {
            purged.insert(content, (serial, true));
        }
        if let Some(oldest) = purged.oldest().filter(|_| purged.len() > MAX_PURGED) {
            purged.remove(&oldest);
        }
        is_news
    }

    /// The serial of the last order that purged `content`.
    pub(super) fn purged_by(&self, content: &ContentId) -> Option<u64> {
        Some(self.purged.borrow().get(content)?.0)
    }

    /// Whether `content` may be pinned. With `overrule`, the operator has asked for it since.
    pub(super) fn may_pin(&self, content: &ContentId, overrule: bool) -> bool {
        self.purged.borrow_mut().get_mut(content).is_none_or(|(_, barred)| {
            *barred &= !overrule;
            !*barred
        })
    }
}
