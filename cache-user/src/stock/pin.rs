//! One pin: the release that it holds, and how its latest attempt went.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;
use tracing::{info, warn};

use super::context::Context;
use super::error::StockError;
use super::options::PinSpec;
use super::release::Release;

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
    /// Empty until an attempt has succeeded.
    pub current: RefCell<Rc<Release>>,
    pub phase: RefCell<Phase>,
    pub failure: RefCell<Option<Failure>>,
    failures: Cell<u32>,
    /// When the next attempt is; `None` if there is to be none.
    pub due: Cell<Option<Instant>>,
    pub succeeded: Cell<Option<Instant>>,
    /// How many of its changes the disk has yet to confirm.
    pub unsynced: Cell<u32>,
    pub removed: Notify,
}

impl PinState {
    pub(super) fn new(spec: PinSpec) -> Self {
        Self {
            spec: spec.into(),
            in_config: false.into(),
            batch: 0.into(),
            requested: false.into(),
            current: Default::default(),
            phase: Default::default(),
            failure: None.into(),
            failures: 0.into(),
            due: Some(Instant::now()).into(),
            succeeded: None.into(),
            unsynced: 0.into(),
            removed: Notify::new(),
        }
    }

    pub(super) fn current(&self) -> Rc<Release> {
        Rc::clone(&self.current.borrow())
    }

    /// The release that an attempt is getting.
    pub(super) fn next(&self) -> Option<Rc<Release>> {
        match &*self.phase.borrow() {
            Phase::Planned(release) | Phase::Fetching(release) => Some(Rc::clone(release)),
            Phase::Idle | Phase::Planning => None,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(*self.phase.borrow(), Phase::Idle)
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
    pub(super) fn succeed(&self, cx: &Context, release: &Release) {
        let (release, old) = (release.clone().whole(), self.current());
        release.holdings().for_each(|holding| holding.accept(cx));
        let is_same = (release.spread, release.format) == (old.spread, old.format)
            && release.parts.len() == old.parts.len()
            && release.holdings().all(|holding| old.has(&holding.content()));
        if !is_same {
            info!("{} is pinned", self.spec.borrow().url);
        }
        if !is_same || self.requested.get() || self.failure.borrow().is_some() {
            self.unsynced.update(|count| count.saturating_add(1));
            cx.note_change();
        }
        self.current.replace(Rc::new(release));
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
            cx.note_change();
        }
    }

    /// Turns it down for the sake of another pin, unless it is being fetched.
    pub(super) fn refuse(&self, cx: &Context, error: &StockError) {
        if !matches!(*self.phase.borrow(), Phase::Fetching(_)) && !self.in_config.get() {
            self.end(Some(Failure { reason: error.to_string(), is_final: true }), None);
            cx.note_change();
        }
    }

    fn end(&self, failure: Option<Failure>, wait: Option<Duration>) {
        self.phase.take();
        self.failure.replace(failure);
        self.requested.set(false);
        self.due.set(wait.map(|wait| Instant::now() + wait));
    }
}
