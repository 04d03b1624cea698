//! The operator's pins, and the two tasks that keep them whole.
//!
//! One task plans, and the other fetches. So a pin that cannot fit is refused at once, even while
//! another takes hours.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use cache_core::replication::ContentId;
use foldhash::{HashMap, HashSet};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::attempt::PinAttempt;
use super::context::{IS_URGENT, PinContext};
use super::error::PinError;
use super::limits::MAX_PINS;
use super::options::{PinKey, PinSpec};
use super::pin::{Phase, PinState, least_memory};
use super::replication::shares::Shares;
use super::replication::spread;
use super::snapshot::Snapshot;
use crate::os::trim_heap;
use crate::rules::url::Url;

#[derive(Default)]
pub(super) struct PinTable {
    all: RefCell<Vec<Rc<PinState>>>,
    /// Those that have been removed, and are still in the saved list.
    pub gone: RefCell<Vec<PinSpec>>,
    /// Those that are to be fetched, in order.
    planned: RefCell<VecDeque<Rc<PinState>>>,
    batches: Cell<u64>,
    is_planning: Cell<bool>,
    to_plan: Notify,
    to_fetch: Notify,
    /// An attempt may have to end.
    interrupt: Notify,
}

fn too_many() -> String {
    format!("a router takes at most {MAX_PINS} pins")
}

impl PinTable {
    pub(super) fn all(&self) -> Vec<Rc<PinState>> {
        self.all.borrow().clone()
    }

    /// Adds a pin of files that no other pin names.
    pub(super) fn insert(&self, spec: PinSpec) -> Rc<PinState> {
        let pin = Rc::new(PinState::new(spec));
        self.all.borrow_mut().push(Rc::clone(&pin));
        pin
    }

    /// For the files that each of `specs` names, the pin that there is.
    fn existing(&self, specs: &[PinSpec]) -> HashMap<PinKey, Option<Rc<PinState>>> {
        let mut found: HashMap<_, _> = specs.iter().map(|spec| (spec.key(), None)).collect();
        for pin in &*self.all.borrow() {
            found.entry(pin.spec.borrow().key()).and_modify(|it| *it = Some(Rc::clone(pin)));
        }
        found
    }

    /// Gives `each` the pin for each of `specs`, which is added if there is none.
    fn enter(&self, cx: &PinContext, specs: &[PinSpec], each: impl Fn(&PinState)) {
        let mut existing = self.existing(specs);
        for spec in specs {
            let pin = existing.entry(spec.key()).or_default().get_or_insert_with(|| {
                let pin = self.insert(spec.clone());
                pin.note_change(cx);
                pin
            });
            if *pin.spec.borrow() != *spec || pin.is_refused() {
                let url = Rc::clone(&pin.spec.borrow().url);
                pin.spec.replace(PinSpec { url, ..spec.clone() });
                pin.due.set(Some(Instant::now()));
                pin.note_change(cx);
            }
            each(pin);
        }
        self.to_plan.notify_one();
    }

    /// Returns whether any of them was pinned already.
    pub(super) fn add(
        &self,
        cx: &PinContext,
        specs: &[PinSpec],
        is_urgent: bool,
    ) -> Result<bool, String> {
        self.retain(cx, |pin| !pin.is_refused());
        let existing = self.existing(specs);
        let new = || specs.iter().filter(|spec| existing[&spec.key()].is_none());
        let count = new().count();
        if count > 0 && self.all.borrow().len() + count > MAX_PINS {
            return Err(too_many());
        }
        if new().map(least_memory).sum::<usize>() > cx.list_room() {
            return Err(cx.lists_are_full().to_string());
        }
        drop(existing);
        self.batches.update(|batches| batches + 1);
        self.enter(cx, specs, |pin| {
            pin.batch.set(self.batches.get());
            pin.requested.set(true);
            pin.is_urgent.set(is_urgent);
            pin.due.set(Some(Instant::now()));
        });
        self.interrupt.notify_waiters();
        Ok(count < specs.len())
    }

    /// Whether a configuration may have these pins, beside those of commands.
    pub(super) fn check(&self, specs: &[PinSpec]) -> Result<(), String> {
        let (mut keys, all) =
            (HashSet::from_iter(specs.iter().map(PinSpec::key)), self.all.borrow());
        let others = all.iter().filter(|pin| !pin.in_config.get() && !pin.is_refused());
        keys.extend(others.map(|pin| pin.spec.borrow().key()));
        (keys.len() <= MAX_PINS.max(all.len())).then_some(()).ok_or_else(too_many)
    }

    /// Follows the pins of the configuration.
    pub(super) fn configure(&self, cx: &PinContext) {
        let options = cx.options();
        let listed: HashSet<_> = options.pins.iter().map(PinSpec::key).collect();
        self.retain(cx, |pin| !pin.in_config.get() || listed.contains(&pin.spec.borrow().key()));
        self.enter(cx, &options.pins, |pin| {
            if !pin.in_config.replace(true) {
                pin.note_change(cx);
            }
        });
        self.save_changes(cx);
    }

    /// With no `urls`, it removes all but those of the configuration.
    pub(super) fn remove(&self, cx: &PinContext, urls: Option<&[Url]>) -> Result<usize, String> {
        let named: HashSet<_> = urls.unwrap_or_default().iter().map(Url::as_str).collect();
        let (mut unknown, all) = (named.clone(), self.all());
        for pin in all.iter().filter(|pin| !pin.in_config.get()) {
            unknown.remove(pin.spec.borrow().url.as_str());
        }
        if let Some(url) = urls.unwrap_or_default().iter().find(|it| unknown.contains(it.as_str()))
        {
            return Err(match all.iter().find(|pin| pin.current().find(url).is_some()) {
                _ if cx.options().pins.iter().any(|spec| *spec.url == *url) => {
                    format!("{url} is pinned by the configuration: remove it there, and reload")
                }
                Some(index) => {
                    format!("{url} is pinned through its index: unpin {}", index.spec.borrow().url)
                }
                None => format!("{url} is not pinned here; `pins` lists what is"),
            });
        }
        let is_named =
            |pin: &PinState| urls.is_none() || named.contains(pin.spec.borrow().url.as_str());
        Ok(self.retain(cx, |pin| pin.in_config.get() || !is_named(pin)))
    }

    /// Returns how many it removed.
    fn retain(&self, cx: &PinContext, stays: impl Fn(&PinState) -> bool) -> usize {
        let gone: Vec<_> = self.all.borrow_mut().extract_if(.., |pin| !stays(pin)).collect();
        for pin in &gone {
            pin.hold(Snapshot::none());
            pin.enter(Phase::Removed);
            self.gone.borrow_mut().extend(pin.saved.get().map(|_| pin.spec.borrow().clone()));
        }
        if !gone.is_empty() {
            self.planned.borrow_mut().retain(|pin| !pin.is_removed());
            self.interrupt.notify_waiters();
            cx.note_change();
        }
        gone.len()
    }

    async fn until_removed(&self, pin: &PinState) {
        while !pin.is_removed() {
            self.interrupt.notified().await;
        }
    }

    /// Returns once an attempt that is not urgent stands in the way of a pin that is, and is `ready`.
    async fn until_overtaken(&self, is_urgent: bool, ready: impl Fn(&PinState) -> bool) {
        while is_urgent || !self.all.borrow().iter().any(|it| it.is_urgent.get() && ready(it)) {
            self.interrupt.notified().await;
        }
    }

    /// Ends the wait of changes for more to be saved with.
    fn save_changes(&self, cx: &PinContext) {
        if cx.unsaved.get() {
            cx.note_change();
        }
    }

    /// Has each pin that is due or damaged tried again, and ends the spreads that no pin wants.
    pub(super) fn audit(&self, cx: &PinContext, shares: &Shares) {
        let mut wanted = HashSet::<ContentId>::default();
        for pin in self.all() {
            let current = pin.current();
            if pin.is_idle() && !(current.is_intact(cx) && current.is_written(cx)) {
                match &*pin.failure.borrow() {
                    None => pin.due.set(Some(Instant::now())),
                    Some(_) => current.pinned_urls().for_each(|pinned_url| pinned_url.put_back(cx)),
                }
            }
            for snapshot in pin.next().into_iter().chain([current]).filter(|it| it.spread) {
                wanted.extend(snapshot.pinned_urls().map(|pinned_url| pinned_url.content()));
            }
        }
        self.to_plan.notify_one();
        // A pin that is going to be tried again goes on with the shares that it has.
        let may_go_on = |pin: &PinState| {
            let is_over = pin.is_idle()
                && pin
                    .failure
                    .borrow()
                    .as_ref()
                    .map_or(pin.succeeded.get().is_some(), |it| it.is_final);
            pin.spec.borrow().spread && !is_over
        };
        if !self.all.borrow().iter().any(|pin| may_go_on(pin)) {
            let files = shares.files.borrow();
            let unwanted =
                files.iter().filter(|(content, it)| it.is_own && !wanted.contains(content));
            let unwanted: Vec<_> =
                unwanted.map(|(content, it)| (it.order.url(), *content)).collect();
            drop(files);
            _ = unwanted
                .into_iter()
                .all(|(url, content)| spread::drop_shares(cx, shares, url, content));
        }
    }

    pub(super) async fn plan_forever(&self, cx: &PinContext, shares: &Shares) {
        let mut waiting = Vec::new();
        loop {
            let batches = self.batches.get();
            let mut due = self.all();
            due.retain(|pin| pin.is_due());
            due.sort_by_key(|pin| (!pin.is_urgent.get(), !pin.requested.get(), pin.batch.get()));
            self.is_planning.set(true);
            for pin in &due {
                // Nothing is evicted for a command's pins until all of them are known to fit.
                let is_along = |it: &Rc<PinState>| it.batch == pin.batch && pin.requested.get();
                if !waiting.first().is_some_and(is_along) {
                    self.pass_on(&mut waiting);
                }
                // A new command goes first.
                let is_urgent = |it: &Rc<PinState>| it.is_urgent.get() && it.is_due();
                let yields = || !pin.is_urgent.get() && self.all.borrow().iter().any(is_urgent);
                if self.batches.get() != batches && (!pin.requested.get() || yields()) {
                    break;
                }
                if pin.is_due() {
                    self.plan(cx, shares, pin).await;
                    waiting.extend(pin.next().map(|_| Rc::clone(pin)));
                    if pin.spec.borrow().is_index {
                        trim_heap();
                    }
                    tokio::task::yield_now().await;
                }
            }
            self.is_planning.set(false);
            self.pass_on(&mut waiting);
            if !due.is_empty() && self.planned.borrow().is_empty() {
                self.save_changes(cx);
            }
            drop(due);
            self.to_plan.notified().await;
        }
    }

    fn pass_on(&self, planned: &mut Vec<Rc<PinState>>) {
        if planned.iter().any(|pin| pin.is_urgent.get()) {
            self.interrupt.notify_waiters();
        }
        self.planned.borrow_mut().extend(std::mem::take(planned));
        self.to_fetch.notify_one();
    }

    async fn plan(&self, cx: &PinContext, shares: &Shares, pin: &PinState) {
        pin.enter(Phase::Planning);
        let spec = pin.spec.borrow().clone();
        let attempt = PinAttempt::new(cx, shares, pin, spec.spread);
        let is_urgent = pin.is_urgent.get();
        let planned = tokio::select! {
            biased;
            () = self.until_removed(pin) => return,
            () = self.until_overtaken(is_urgent, |it| it.is_due() || std::ptr::eq(it, pin)) => {
                return pin.enter(Phase::Idle);
            }
            planned = IS_URGENT.scope(is_urgent, Box::pin(attempt.plan(&spec))) => planned,
        };
        let error = match planned {
            Ok(snapshot) => return pin.enter(Phase::Planned(snapshot)),
            Err(error) => error,
        };
        pin.fail(cx, &error);
        let is_along = |other: &&Rc<PinState>| {
            other.batch == pin.batch && other.requested.get() && other.is_new()
        };
        if error.is_about_room() && pin.batch.get() != 0 {
            let error =
                PinError::Unfit(format!("it was to be pinned with {:.200}", spec.url.as_str()));
            self.all.borrow().iter().filter(is_along).for_each(|other| other.refuse(cx, &error));
        }
    }

    /// The pins of one repository share its signature, so when one has a `new` snapshot, all must follow.
    fn outdate_others(&self, pin: &Rc<PinState>, new: &Snapshot) {
        // One that has only followed another must not lead, or two could take turns for ever.
        if new.format.is_none() || pin.current().pinned_urls().any(|it| it.is_outdated.get()) {
            return;
        }
        let versions: HashMap<_, _> = new
            .pinned_urls()
            .map(|it| (it.record.url.hash(), (it.content(), it.record.is_absent)))
            .collect();
        for other in self.all().iter().filter(|other| !Rc::ptr_eq(other, pin)) {
            for pinned_url in other.current().pinned_urls() {
                let differs = |&(content, is_absent): &(ContentId, bool)| {
                    content != pinned_url.content() && !(is_absent && pinned_url.record.is_absent)
                };
                if versions.get(&pinned_url.record.url.hash()).is_some_and(differs) {
                    pinned_url.is_outdated.set(true);
                }
            }
        }
    }

    pub(super) async fn fetch_forever(&self, cx: &PinContext, shares: &Shares) {
        loop {
            let urgent = self.planned.borrow().iter().position(|pin| pin.is_urgent.get());
            let Some(pin) = self.planned.borrow_mut().remove(urgent.unwrap_or(0)) else {
                self.to_fetch.notified().await;
                continue;
            };
            let Some(snapshot) = pin.next() else { continue };
            pin.enter(Phase::Fetching(Rc::clone(&snapshot)));
            let attempt = PinAttempt::new(cx, shares, &pin, snapshot.spread);
            let is_urgent = pin.is_urgent.get();
            let is_ready = |it: &PinState| {
                it.is_fetching()
                    || self.planned.borrow().iter().any(|other| std::ptr::eq(&**other, it))
            };
            tokio::select! {
                biased;
                () = self.until_removed(&pin) => {}
                () = self.until_overtaken(is_urgent, is_ready) => {
                    pin.enter(Phase::Planned(Rc::clone(&snapshot)));
                    self.planned.borrow_mut().push_front(Rc::clone(&pin));
                    continue;
                }
                fetched = IS_URGENT.scope(is_urgent, Box::pin(attempt.fetch(&snapshot))) => match fetched {
                    Ok(()) => {
                        self.outdate_others(&pin, &snapshot);
                        pin.succeed(cx, &snapshot);
                    }
                    // It can serve from memory meanwhile.
                    Err(error @ PinError::NotWritten(_)) if pin.is_new() => {
                        pin.succeed(cx, &snapshot);
                        pin.fail(cx, &error);
                    }
                    Err(error) => pin.fail(cx, &error),
                },
            }
            // The pin was changed while it was being fetched.
            if pin.spec.borrow().spread != snapshot.spread {
                pin.due.set(Some(Instant::now()));
                pin.requested.set(true);
                self.to_plan.notify_one();
            }
            // Each sync wears the flash, so the pins of one command share theirs.
            let is_last = match self.planned.borrow().front() {
                Some(next) => attempt.requested && next.batch != pin.batch,
                None => attempt.requested || !self.is_planning.get(),
            };
            if is_last {
                self.save_changes(cx);
            }
            drop((attempt, snapshot));
            tokio::task::yield_now().await;
        }
    }
}
