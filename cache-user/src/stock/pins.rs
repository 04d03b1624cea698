//! The operator's pins, and the two tasks that keep them whole.
//!
//! One task plans, and the other fetches. So a pin that cannot fit is refused at once, even while
//! another takes hours.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use cache_core::stock::ContentId;
use foldhash::HashMap;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::attempt::Attempt;
use super::context::Context;
use super::error::StockError;
use super::options::PinSpec;
use super::pin::{Phase, PinState};
use super::release::Release;
use super::shares::Shares;
use super::spread;
use crate::http::Url;

const MAX_PINS: usize = 4096;

#[derive(Default)]
pub(super) struct Pins {
    all: RefCell<Vec<Rc<PinState>>>,
    batches: Cell<u64>,
    to_plan: Notify,
    to_fetch: Notify,
}

impl Pins {
    pub(super) fn all(&self) -> Vec<Rc<PinState>> {
        self.all.borrow().clone()
    }

    fn find(&self, test: impl Fn(&PinState) -> bool) -> Option<Rc<PinState>> {
        self.all.borrow().iter().find(|pin| test(pin)).cloned()
    }

    /// The pin for the files of `spec`, which is added if there is none.
    pub(super) fn entry(&self, spec: PinSpec) -> Rc<PinState> {
        let pin = self.find(|pin| pin.spec.borrow().is_for(&spec)).unwrap_or_else(|| {
            let pin = Rc::new(PinState::new(spec.clone()));
            self.all.borrow_mut().push(Rc::clone(&pin));
            pin
        });
        if pin.spec.replace(spec.clone()) != spec || pin.is_refused() {
            pin.due.set(Some(Instant::now()));
        }
        self.to_plan.notify_one();
        pin
    }

    pub(super) fn add(&self, cx: &Context, specs: Vec<PinSpec>) -> Result<(), String> {
        self.retain(cx, |pin| !pin.is_refused());
        let is_new = |spec: &&PinSpec| self.find(|pin| pin.spec.borrow().is_for(spec)).is_none();
        if specs.len() > MAX_PINS
            || self.all.borrow().len() + specs.iter().filter(is_new).count() > MAX_PINS
        {
            return Err(format!("a router takes at most {MAX_PINS} pins"));
        }
        self.batches.update(|batches| batches + 1);
        for pin in specs.into_iter().map(|spec| self.entry(spec)) {
            pin.batch.set(self.batches.get());
            pin.requested.set(true);
            pin.due.set(Some(Instant::now()));
        }
        cx.note_change();
        Ok(())
    }

    /// Follows the pins of the configuration.
    pub(super) fn configure(&self, cx: &Context) {
        let options = cx.options();
        let is_listed =
            |pin: &PinState| options.pins.iter().any(|it| it.is_for(&pin.spec.borrow()));
        self.retain(cx, |pin| !pin.in_config.get() || is_listed(pin));
        options.pins.iter().for_each(|spec| self.entry(spec.clone()).in_config.set(true));
    }

    /// With no `urls`, it removes all but those of the configuration.
    pub(super) fn remove(&self, cx: &Context, urls: Option<&[Url]>) -> Result<usize, String> {
        for url in urls.unwrap_or_default() {
            let lists = |pin: &PinState| pin.current().parts.iter().any(|it| it.listed.url == *url);
            match (
                self.find(|pin| pin.spec.borrow().url == *url && !pin.in_config.get()),
                self.find(lists),
            ) {
                (Some(_), _) => {}
                _ if cx.options().pins.iter().any(|spec| spec.url == *url) => {
                    return Err(format!(
                        "{url} is pinned by the configuration: remove it there, and reload"
                    ));
                }
                (None, Some(index)) => {
                    let index = &index.spec.borrow().url;
                    return Err(format!("{url} is pinned through its index: unpin {index}"));
                }
                (None, None) => {
                    return Err(format!("{url} is not pinned here; `pins` lists what is"));
                }
            }
        }
        let is_named =
            |pin: &PinState| urls.is_none_or(|urls| urls.contains(&pin.spec.borrow().url));
        Ok(self.retain(cx, |pin| pin.in_config.get() || !is_named(pin)))
    }

    /// Returns how many it removed.
    fn retain(&self, cx: &Context, stays: impl Fn(&PinState) -> bool) -> usize {
        let gone: Vec<_> = self.all.borrow_mut().extract_if(.., |pin| !stays(pin)).collect();
        for pin in &gone {
            pin.current.take();
            pin.phase.take();
            pin.removed.notify_one();
            cx.note_change();
        }
        self.to_fetch.notify_one();
        gone.len()
    }

    /// Has each pin that is due or damaged tried again, and ends the spreads that no pin wants.
    pub(super) fn audit(&self, cx: &Context, shares: &Shares) {
        let mut wanted = BTreeSet::<ContentId>::new();
        for pin in self.all() {
            let current = pin.current();
            if pin.is_idle() && !(current.is_intact(cx) && current.is_written(cx)) {
                match &*pin.failure.borrow() {
                    None => pin.due.set(Some(Instant::now())),
                    Some(_) => current.holdings().for_each(|holding| holding.put_back(cx)),
                }
            }
            for release in pin.next().into_iter().chain([current]).filter(|it| it.spread) {
                wanted.extend(release.holdings().map(|holding| holding.content()));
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
        if self.find(may_go_on).is_none() {
            let files = shares.files.borrow();
            let unwanted =
                files.iter().filter(|(content, it)| it.is_own && !wanted.contains(content));
            let unwanted: Vec<_> =
                unwanted.map(|(content, it)| (it.order.url(), *content)).collect();
            drop(files);
            _ = unwanted
                .into_iter()
                .all(|(url, content)| spread::release(cx, shares, url, content));
        }
    }

    pub(super) async fn plan_forever(&self, cx: &Context, shares: &Shares) {
        loop {
            let is_due = |pin: &PinState| {
                pin.is_idle() && pin.due.get().is_some_and(|at| at <= Instant::now())
            };
            let Some(pin) =
                self.find(|pin| pin.requested.get() && is_due(pin)).or_else(|| self.find(is_due))
            else {
                self.to_plan.notified().await;
                continue;
            };
            pin.phase.replace(Phase::Planning);
            let (spec, current) = (pin.spec.borrow().clone(), &pin.current());
            let attempt = Attempt {
                cx,
                shares,
                current,
                requested: pin.requested.get(),
                spread: spec.spread,
            };
            tokio::select! {
                biased;
                () = pin.removed.notified() => {}
                planned = Box::pin(attempt.plan(&spec)) => match planned {
                    Ok(release) => _ = pin.phase.replace(Phase::Planned(Rc::new(release))),
                    Err(error) => {
                        pin.fail(cx, &error);
                        let is_along = |other: &&Rc<PinState>| {
                            other.batch == pin.batch && other.requested.get() && other.is_new()
                        };
                        if error.is_about_room() && pin.batch.get() != 0 {
                            let error = StockError::Unfit(format!("it was to be pinned with {}", spec.url));
                            self.all().iter().filter(is_along).for_each(|other| other.refuse(cx, &error));
                        }
                    }
                },
            }
            self.to_fetch.notify_one();
            tokio::task::yield_now().await;
        }
    }

    /// The pins of one repository share its signature, so when one has a `new` release, all must follow.
    fn outdate_others(&self, pin: &Rc<PinState>, new: &Release) {
        // One that has only followed another must not lead, or two could take turns for ever.
        if new.format.is_none() || pin.current().holdings().any(|it| it.is_outdated.get()) {
            return;
        }
        let versions: HashMap<_, _> = new
            .holdings()
            .map(|it| (it.record.url.hash(), (it.content(), it.record.is_absent)))
            .collect();
        for other in self.all().iter().filter(|other| !Rc::ptr_eq(other, pin)) {
            for holding in other.current().holdings() {
                let differs = |&(content, is_absent): &(ContentId, bool)| {
                    content != holding.content() && !(is_absent && holding.record.is_absent)
                };
                if versions.get(&holding.record.url.hash()).is_some_and(differs) {
                    holding.is_outdated.set(true);
                }
            }
        }
    }

    pub(super) async fn fetch_forever(&self, cx: &Context, shares: &Shares) {
        loop {
            // Nothing is evicted for a command's pins until all of them are known to fit.
            let is_unplanned = |pin: &PinState| pin.requested.get() && pin.next().is_none();
            let unplanned = self.find(is_unplanned).map(|pin| pin.batch.get());
            let next = self.find(|pin| pin.next().is_some() && Some(pin.batch.get()) != unplanned);
            let Some((release, pin)) = next.and_then(|pin| Some((pin.next()?, pin))) else {
                self.to_fetch.notified().await;
                continue;
            };
            pin.phase.replace(Phase::Fetching(Rc::clone(&release)));
            let (current, requested) = (&pin.current(), pin.requested.get());
            let attempt = Attempt { cx, shares, current, requested, spread: release.spread };
            tokio::select! {
                biased;
                () = pin.removed.notified() => {}
                fetched = Box::pin(attempt.fetch(&release)) => match fetched {
                    Ok(()) => {
                        self.outdate_others(&pin, &release);
                        pin.succeed(cx, &release);
                    }
                    // It can serve from memory meanwhile.
                    Err(error @ StockError::NotWritten(_)) if pin.is_new() => {
                        pin.succeed(cx, &release);
                        pin.fail(cx, &error);
                    }
                    Err(error) => pin.fail(cx, &error),
                },
            }
            // The pin was changed while it was being fetched.
            if pin.spec.borrow().spread != release.spread {
                pin.due.set(Some(Instant::now()));
                pin.requested.set(true);
            }
            tokio::task::yield_now().await;
        }
    }
}
