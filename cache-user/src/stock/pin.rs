//! One pin: the release that it holds, and how its latest attempt went.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use log::{info, warn};
use tokio::time::Instant;

use super::context::Context;
use super::error::StockError;
use super::holding::url_memory;
use super::options::PinSpec;
use super::release::{PART_MEMORY, Release};
use super::saved::Digest;
use crate::budget::{BUDGET, Permit, Use};

/// The wait after a first failure. It doubles with each, up to `--pin-interval`.
const FIRST_RETRY: Duration = Duration::from_secs(5);

#[derive(Clone, Default)]
pub(super) enum Phase {
    #[default]
    Idle,
    Planning,
    /// It fits, and waits for its turn.
    Planned(Rc<Release>),
    Fetching(Rc<Release>),
    Removed,
}

pub(super) struct Failure {
    pub reason: String,
    /// Trying again is of no use until somebody changes something.
    pub is_final: bool,
}

pub(super) struct PinState {
    pub spec: RefCell<PinSpec>,
    pub in_config: Cell<bool>,
    /// Pins that one command added have the same number, and are refused together.
    pub batch: Cell<u64>,
    /// A command waits for the next attempt.
    pub requested: Cell<bool>,
    /// That attempt waits for no turn, and goes before all others.
    pub is_urgent: Cell<bool>,
    /// Empty until an attempt has succeeded.
    current: RefCell<Rc<Release>>,
    phase: RefCell<Phase>,
    pub failure: RefCell<Option<Box<Failure>>>,
    failures: Cell<u32>,
    /// When the next attempt is; `None` if there is to be none.
    pub due: Cell<Option<Instant>>,
    pub succeeded: Cell<Option<Instant>>,
    /// How many of its changes the disk has yet to confirm.
    pub unsynced: Cell<u32>,
    /// What is saved of it may be out of date.
    pub is_changed: Cell<bool>,
    /// Its line in the saved list, if it has one.
    pub saved: Cell<Option<Digest>>,
    memory: RefCell<Permit>,
}

/// The memory that a pin takes if it has one file.
pub(super) fn least_memory(spec: &PinSpec) -> usize {
    let patterns: usize = spec.patterns.iter().map(|pattern| pattern.len() + 48).sum();
    size_of::<PinState>()
        + size_of::<Release>()
        + 64
        + url_memory(&spec.url)
        + patterns
        + spec.listed.as_ref().map_or(0, |title| title.len())
        + PART_MEMORY
}

impl PinState {
    pub(super) fn new(spec: PinSpec) -> Self {
        Self {
            memory: BUDGET.charge(Use::Pins, least_memory(&spec)).into(),
            spec: spec.into(),
            in_config: false.into(),
            batch: 0.into(),
            requested: false.into(),
            is_urgent: false.into(),
            current: Release::none().into(),
            phase: Default::default(),
            failure: None.into(),
            failures: 0.into(),
            due: Some(Instant::now()).into(),
            succeeded: None.into(),
            unsynced: 0.into(),
            is_changed: false.into(),
            saved: None.into(),
        }
    }

    pub(super) fn current(&self) -> Rc<Release> {
        Rc::clone(&self.current.borrow())
    }

    /// The release that an attempt is getting.
    pub(super) fn next(&self) -> Option<Rc<Release>> {
        match &*self.phase.borrow() {
            Phase::Planned(release) | Phase::Fetching(release) => Some(Rc::clone(release)),
            Phase::Idle | Phase::Planning | Phase::Removed => None,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Idle)
    }

    pub(super) fn is_fetching(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Fetching(_))
    }

    pub(super) fn is_removed(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Removed)
    }

    pub(super) fn is_due(&self) -> bool {
        self.is_idle() && self.due.get().is_some_and(|at| at <= Instant::now())
    }

    /// Moves on to `phase`, and counts the memory of its releases anew.
    pub(super) fn enter(&self, phase: Phase) {
        self.phase.replace(phase);
        let (spec, current) = (self.spec.borrow(), self.current());
        let next = self.next().filter(|next| !Rc::ptr_eq(next, &current));
        let releases = current.memory(&spec.url, None)
            + next.map_or(0, |next| next.memory(&spec.url, Some(&current)));
        self.memory.borrow_mut().set(least_memory(&spec) + releases.saturating_sub(PART_MEMORY));
    }

    /// Takes a `release` that is whole in place of the last.
    pub(super) fn hold(&self, release: Rc<Release>) {
        self.current.replace(release);
        self.enter(Phase::Idle);
    }

    /// Has it saved along with the next changes.
    pub(super) fn note_change(&self, cx: &Context) {
        self.is_changed.set(true);
        cx.unsaved.set(true);
    }

    /// Whether it has never been whole.
    pub(super) fn is_new(&self) -> bool {
        self.current.borrow().parts.is_empty()
    }

    /// It was turned down, and waits for the operator.
    pub(super) fn is_refused(&self) -> bool {
        self.due.get().is_none()
    }

    /// Only now is the release before it unpinned.
    pub(super) fn succeed(&self, cx: &Context, release: &Rc<Release>) {
        let old = self.current();
        release.holdings().for_each(|holding| holding.accept(cx));
        let is_same = (release.spread, release.format) == (old.spread, old.format)
            && release.parts.len() == old.parts.len()
            && release.holdings().all(|holding| old.has(&holding.content()));
        if !is_same {
            info!("{} is pinned", self.spec.borrow().url);
        }
        if !is_same || self.requested.get() || self.failure.borrow().is_some() {
            self.unsynced.update(|count| count.saturating_add(1));
            self.note_change(cx);
        }
        self.current.replace(Rc::clone(release));
        self.succeeded.set(Some(Instant::now()));
        self.failures.set(0);
        self.end(None, Some(cx.options().interval));
    }

    pub(super) fn fail(&self, cx: &Context, error: &StockError) {
        let (reason, is_final) = (error.to_string(), error.is_final());
        if self.failure.borrow().as_ref().is_none_or(|last| last.reason != reason) {
            warn!("cannot pin {}: {reason}", self.spec.borrow().url);
        }
        let failures = self.failures.replace(self.failures.get().saturating_add(1));
        let wait = (FIRST_RETRY * (1 << failures.min(16))).min(cx.options().interval);
        let is_refused = is_final && self.is_new() && !self.in_config.get();
        self.end(Some(Failure { reason, is_final }), (!is_refused).then_some(wait));
        self.current().holdings().for_each(|holding| holding.put_back(cx));
        if is_refused {
            self.note_change(cx);
        }
    }

    /// Turns it down for the sake of another pin, unless it is being fetched.
    pub(super) fn refuse(&self, cx: &Context, error: &StockError) {
        if !self.is_fetching() && !self.in_config.get() {
            self.end(Some(Failure { reason: error.to_string(), is_final: true }), None);
            self.note_change(cx);
        }
    }

    fn end(&self, failure: Option<Failure>, wait: Option<Duration>) {
        self.enter(Phase::Idle);
        self.failure.replace(failure.map(Box::new));
        self.requested.set(false);
        self.is_urgent.set(false);
        self.due.set(wait.map(|wait| Instant::now() + wait));
    }
}
