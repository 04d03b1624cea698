//! The queue in which a request waits, holding only its connection, until there is memory for it.
//!
//! How much a request needs shows only with its response. So each that has just begun counts as a
//! whole item, for a while. Clients take turns, and one that asks for little passes the queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::rc::{Rc, Weak};
use std::time::Duration;

use cache_core::Refusal;
use cache_core::pieces::MAX_WHOLE_BODY;
use lru::LruCache;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::budget::{BUDGET, Permit, Use};

/// How long a request waits at most.
const DEADLINE: Duration = Duration::from_secs(300);

/// The memory of a request whose response is only passed on, or read from pieces.
const COST: usize = 14 << 10;
/// The same at a gateway, until the origin has answered another router's request.
const COST_FOR_OTHERS: usize = 12 << 10;

/// What the queue leaves for those that pass it.
const RESERVE: usize = 512 << 10;

/// So many requests run whatever the memory, or the waiting ones could take all of it.
const LEAST_RUNNING: usize = 4;

/// How long a request counts as a whole item: while few bodies arrive, so that it is probably its
/// origin that is slow; and while many do.
const STARTING: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// The queue moves this often even while bodies fill their share. They may have stalled.
const STANDSTILL: Duration = Duration::from_millis(500);

/// How often one client may pass the queue, and all together, after a first few.
const PASS_EVERY: (Duration, Duration) = (Duration::from_millis(250), Duration::from_millis(100));
const PASS_BURST: u32 = 6;
const CLIENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

const TICK: Duration = Duration::from_millis(10);

/// A gateway's memory for a request of another router, which waits itself if there is none.
pub(super) fn for_other_router() -> Result<Permit, Refusal> {
    let has_room = BUDGET.room() >= RESERVE / 2;
    has_room.then(|| BUDGET.charge(Use::Connections, COST_FOR_OTHERS)).ok_or(Refusal::Busy)
}

#[derive(Clone)]
pub(super) struct Admission(Rc<RefCell<Queue>>);

/// A request's leave to run.
pub(super) struct Place {
    _memory: Permit,
    _running: Rc<()>,
    starting: RefCell<Option<Rc<Instant>>>,
}

impl Place {
    /// Its response has begun, so its memory is counted as it is.
    pub(super) fn end_start(&self) {
        self.starting.take();
    }
}

struct Queue {
    /// Each client's requests, and since when they wait. The first client is the next.
    lanes: VecDeque<(IpAddr, VecDeque<(oneshot::Sender<Place>, Instant)>)>,
    /// Shared with each place.
    running: Rc<()>,
    starting: Vec<Weak<Instant>>,
    moved: Instant,
    is_ticking: bool,
    /// When each client, and all of them, would have used up no pass.
    passes: (LruCache<IpAddr, Instant>, Instant),
}

impl Default for Admission {
    fn default() -> Self {
        let (lanes, running, starting, is_ticking) = Default::default();
        let (moved, passes) = (Instant::now(), (LruCache::new(CLIENTS), Instant::now()));
        Self(Rc::new(Queue { lanes, running, starting, moved, is_ticking, passes }.into()))
    }
}

impl Admission {
    /// A place now, or what gives one later. That is closed at the [`DEADLINE`].
    pub(super) fn enter(&self, client: IpAddr) -> Result<Place, oneshot::Receiver<Place>> {
        let (queue, now) = (&mut *self.0.borrow_mut(), Instant::now());
        if queue.lanes.is_empty() && queue.has_room(now) || queue.may_pass(client, now) {
            return Ok(queue.place(now));
        }
        if !std::mem::replace(&mut queue.is_ticking, true) {
            queue.moved = now;
            let shared = Rc::clone(&self.0);
            tokio::task::spawn_local(async move {
                while shared.borrow_mut().advance(Instant::now()) {
                    tokio::time::sleep(TICK).await;
                }
            });
        }
        let (sender, place) = oneshot::channel();
        match queue.lanes.iter_mut().find(|(other, _)| *other == client) {
            Some((_, lane)) => lane.push_back((sender, now)),
            None => queue.lanes.push_back((client, [(sender, now)].into())),
        }
        Err(place)
    }

    /// Gives up a place, and lets the next request have it at once.
    pub(super) fn leave(&self, place: Place) {
        drop(place);
        self.0.borrow_mut().admit_waiting(Instant::now());
    }
}

impl Queue {
    fn place(&mut self, now: Instant) -> Place {
        let began = Rc::new(now);
        self.starting.push(Rc::downgrade(&began));
        let (_memory, _running) = (BUDGET.charge(Use::Connections, COST), Rc::clone(&self.running));
        Place { _memory, _running, starting: Some(began).into() }
    }

    fn has_room(&mut self, now: Instant) -> bool {
        let (arriving, share) = (BUDGET.used_for(Use::Transfers), BUDGET.limit() / 2);
        let lasts = if arriving < share / 8 { STARTING.0 } else { STARTING.1 };
        self.starting.retain(|began| began.upgrade().is_some_and(|began| now < *began + lasts));
        let starting = self.starting.len();
        let has_stood = !self.lanes.is_empty() && now >= self.moved + STANDSTILL;
        Rc::strong_count(&self.running) <= LEAST_RUNNING
            || BUDGET.room() >= RESERVE + (starting + 1) * 2 * COST
                && (arriving + starting * (MAX_WHOLE_BODY as usize) < share || has_stood)
    }

    fn may_pass(&mut self, client: IpAddr, now: Instant) -> bool {
        let (by_client, of_all) = &mut self.passes;
        let own = by_client.get(&client).map_or(now, |own| now.max(*own)) + PASS_EVERY.0;
        let all = now.max(*of_all) + PASS_EVERY.1;
        let passes = own <= now + PASS_EVERY.0 * PASS_BURST
            && all <= now + PASS_EVERY.1 * 2 * PASS_BURST
            && BUDGET.room() >= 2 * COST;
        if passes {
            by_client.put(client, own);
            *of_all = all;
        }
        passes
    }

    fn admit_waiting(&mut self, now: Instant) {
        while !self.lanes.is_empty()
            && self.has_room(now)
            && let Some((client, mut lane)) = self.lanes.pop_front()
        {
            if let Some((sender, _)) = lane.pop_front()
                && sender.send(self.place(now)).is_ok()
            {
                self.moved = now;
            }
            self.lanes.extend((!lane.is_empty()).then_some((client, lane)));
        }
    }

    /// Returns whether any request still waits.
    fn advance(&mut self, now: Instant) -> bool {
        self.admit_waiting(now);
        self.lanes.retain_mut(|(_, lane)| {
            while lane
                .pop_front_if(|(it, since)| it.is_closed() || now > *since + DEADLINE)
                .is_some()
            {}
            !lane.is_empty()
        });
        self.is_ticking = !self.lanes.is_empty();
        self.is_ticking
    }
}
