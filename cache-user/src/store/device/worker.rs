//! A thread that does jobs in order, so that a slow disk does not hold up the daemon.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::timers::WORKER_LINGER;

const STACK: usize = 256 << 10;

/// The heap that a job takes besides the bytes that it writes.
const JOB_COST: usize = 384;

pub(in crate::store) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Job<S> {
    work: Box<dyn FnOnce(&mut S) + Send>,
    bytes: usize,
    _permit: Permit,
}

#[derive(Default)]
pub(in crate::store) struct Backlog {
    jobs: AtomicUsize,
    bytes: AtomicUsize,
    busy_since: Mutex<Option<Instant>>,
}

impl Backlog {
    pub(in crate::store) fn jobs(&self) -> usize {
        self.jobs.load(Relaxed)
    }

    pub(in crate::store) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// How long the present job has taken.
    pub(in crate::store) fn busy_for(&self) -> Duration {
        lock(&self.busy_since).map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn run<S>(&self, job: Job<S>, state: &mut S) {
        *lock(&self.busy_since) = Some(Instant::now());
        (job.work)(state);
        *lock(&self.busy_since) = None;
        self.bytes.fetch_sub(job.bytes, Relaxed);
        self.jobs.fetch_sub(1, Relaxed);
    }
}

/// Takes jobs for a worker whose state is `S`.
pub(in crate::store) struct Queue<S> {
    jobs: mpsc::Sender<Job<S>>,
    pub backlog: Arc<Backlog>,
}

impl<S> Clone for Queue<S> {
    fn clone(&self) -> Self {
        Self { jobs: self.jobs.clone(), backlog: Arc::clone(&self.backlog) }
    }
}

impl<S> Queue<S> {
    /// `bytes` is the memory that `work` holds.
    pub(in crate::store) fn send(&self, bytes: usize, work: impl FnOnce(&mut S) + Send + 'static) {
        self.push(bytes + JOB_COST, Box::new(work));
    }

    fn push(&self, bytes: usize, work: Box<dyn FnOnce(&mut S) + Send>) {
        self.backlog.jobs.fetch_add(1, Relaxed);
        self.backlog.bytes.fetch_add(bytes, Relaxed);
        _ = self.jobs.send(Job { work, bytes, _permit: BUDGET.charge(Use::Transfers, bytes) });
    }

    pub(in crate::store) fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut S) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        self.send(0, move |state| _ = reply.send(work(state)));
        answer
    }
}

pub(in crate::store) struct Worker<S> {
    pub queue: Queue<S>,
    desk: Arc<Mutex<(S, mpsc::Receiver<Job<S>>)>>,
    is_running: bool,
}

impl<S: Send + 'static> Worker<S> {
    /// It has no thread yet, because a thread keeps the capabilities that it began with.
    pub(in crate::store) fn new(state: S) -> Self {
        let (jobs, inbox) = mpsc::channel();
        let queue = Queue { jobs, backlog: Arc::default() };
        Self { queue, desk: Arc::new(Mutex::new((state, inbox))), is_running: false }
    }

    /// Gives it a thread unless it has one. That calls `tidy` whenever it runs out of jobs.
    pub(in crate::store) fn start(&mut self, name: &str, tidy: Option<fn(&mut S)>) {
        if self.is_running {
            return;
        }
        let (desk, backlog) = (Arc::clone(&self.desk), Arc::clone(&self.queue.backlog));
        let work = move || {
            let (state, inbox) = &mut *lock(&desk);
            loop {
                let soon = tidy.and_then(|tidy| {
                    inbox.recv_timeout(WORKER_LINGER).inspect_err(|_| tidy(state)).ok()
                });
                let Some(job) = soon.or_else(|| inbox.recv().ok()) else { return };
                backlog.run(job, state);
            }
        };
        let thread = thread::Builder::new().name(name.into()).stack_size(STACK).spawn(work);
        self.is_running = thread.is_ok();
        self.stand_in();
    }

    /// Blocks until `work` is done, or for `patience`.
    pub(in crate::store) fn wait<T: Send + 'static>(
        &self,
        patience: Duration,
        work: impl FnOnce(&mut S) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.queue.send(0, move |state| _ = reply.send(work(state)));
        self.stand_in();
        answer.recv_timeout(patience).ok()
    }

    /// Without a thread, the caller does the jobs.
    fn stand_in(&self) {
        if !self.is_running {
            let (state, inbox) = &mut *lock(&self.desk);
            inbox.try_iter().for_each(|job| self.queue.backlog.run(job, state));
        }
    }
}
