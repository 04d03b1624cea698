//! One pin: the snapshot that it holds, and how its latest attempt went.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use log::{info, warn};
use tokio::time::Instant;

use super::context::PinContext;
use super::error::PinError;
use super::options::PinSpec;
use super::pinned_url::url_memory;
use super::snapshot::{SNAPSHOT_FILE_MEMORY, Snapshot};
use crate::json::JsonStream;
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::timers::PIN_FIRST_RETRY;

#[derive(Clone, Default)]
pub(super) enum Phase {
    #[default]
    Idle,
    Planning,
    /// It fits, and waits for its turn.
    Planned(Rc<Snapshot>),
    Fetching(Rc<Snapshot>),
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
    current: RefCell<Rc<Snapshot>>,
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
    pub saved: Cell<Option<LineDigest>>,
    memory: RefCell<Permit>,
}

/// The memory that a pin takes if it has one file.
pub(super) fn least_memory(spec: &PinSpec) -> usize {
    let patterns: usize = spec.patterns.iter().map(|pattern| pattern.len() + 48).sum();
    size_of::<PinState>()
        + size_of::<Snapshot>()
        + 64
        + url_memory(&spec.url)
        + patterns
        + spec.listed.as_ref().map_or(0, |title| title.len())
        + SNAPSHOT_FILE_MEMORY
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
            current: Snapshot::none().into(),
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

    pub(super) fn current(&self) -> Rc<Snapshot> {
        Rc::clone(&self.current.borrow())
    }

    /// The snapshot that an attempt is getting.
    pub(super) fn next(&self) -> Option<Rc<Snapshot>> {
        match &*self.phase.borrow() {
            Phase::Planned(snapshot) | Phase::Fetching(snapshot) => Some(Rc::clone(snapshot)),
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

    /// Moves on to `phase`, and counts the memory of its snapshots anew.
    pub(super) fn enter(&self, phase: Phase) {
        self.phase.replace(phase);
        let (spec, current) = (self.spec.borrow(), self.current());
        let next = self.next().filter(|next| !Rc::ptr_eq(next, &current));
        let snapshots = current.memory(&spec.url, None)
            + next.map_or(0, |next| next.memory(&spec.url, Some(&current)));
        self.memory
            .borrow_mut()
            .set(least_memory(&spec) + snapshots.saturating_sub(SNAPSHOT_FILE_MEMORY));
    }

    /// Takes a `snapshot` that is whole in place of the last.
    pub(super) fn hold(&self, snapshot: Rc<Snapshot>) {
        self.current.replace(snapshot);
        self.enter(Phase::Idle);
    }

    /// Has it saved along with the next changes.
    pub(super) fn note_change(&self, cx: &PinContext) {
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

    /// Only now is the snapshot before it unpinned.
    pub(super) fn succeed(&self, cx: &PinContext, snapshot: &Rc<Snapshot>) {
        let old = self.current();
        snapshot.pinned_urls().for_each(|pinned_url| pinned_url.accept(cx));
        let is_same = (snapshot.spread, snapshot.format) == (old.spread, old.format)
            && snapshot.parts.len() == old.parts.len()
            && snapshot.pinned_urls().all(|pinned_url| old.has(&pinned_url.content()));
        if !is_same {
            info!("{} is pinned", self.spec.borrow().url);
        }
        if !is_same || self.requested.get() || self.failure.borrow().is_some() {
            self.unsynced.update(|count| count.saturating_add(1));
            self.note_change(cx);
        }
        self.current.replace(Rc::clone(snapshot));
        self.succeeded.set(Some(Instant::now()));
        self.failures.set(0);
        self.end(None, Some(cx.options().interval));
    }

    pub(super) fn fail(&self, cx: &PinContext, error: &PinError) {
        let (reason, is_final) = (error.to_string(), error.is_final());
        if self.failure.borrow().as_ref().is_none_or(|last| last.reason != reason) {
            warn!("cannot pin {}: {reason}", self.spec.borrow().url);
        }
        let failures = self.failures.replace(self.failures.get().saturating_add(1));
        let wait = (PIN_FIRST_RETRY * (1 << failures.min(16))).min(cx.options().interval);
        let is_refused = is_final && self.is_new() && !self.in_config.get();
        self.end(Some(Failure { reason, is_final }), (!is_refused).then_some(wait));
        self.current().pinned_urls().for_each(|pinned_url| pinned_url.put_back(cx));
        if is_refused {
            self.note_change(cx);
        }
    }

    /// Turns it down for the sake of another pin, unless it is being fetched.
    pub(super) fn refuse(&self, cx: &PinContext, error: &PinError) {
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

/// Stands for a line of the file, so that the same one is not written again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LineDigest([u8; 8]);

impl LineDigest {
    /// Of a line that may be in the file, and is not known.
    pub(super) const UNKNOWN: Self = Self([0; 8]);

    pub(super) async fn of(line: JsonStream) -> Self {
        let (mut hasher, mut digest) = (blake3::Hasher::new(), [0; 8]);
        for chunk in line {
            hasher.update(&chunk);
            tokio::task::consume_budget().await;
        }
        hasher.finalize_xof().fill(&mut digest);
        Self(digest)
    }
}
