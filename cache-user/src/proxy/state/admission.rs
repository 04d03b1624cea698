//! The queue in which a request waits, holding only its connection, until there is memory for it.
//!
//! How much a request needs shows only with its response. So each that has just begun counts as
//! much as the last ones took. Clients take turns, and one that asks for little passes the queue.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::rc::{Rc, Weak};

use cache_core::Refusal;
use cache_core::pieces::{MAX_WHOLE_BODY, PIECE_LEN};
use lru::LruCache;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::engine::Cache;
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::runtime::task;
use crate::timers::{
    ADMISSION_DEADLINE, ADMISSION_HALF_LIFE, ADMISSION_PASS_EVERY, ADMISSION_POLL,
    ADMISSION_STANDSTILL, ADMISSION_STARTING,
};

/// The memory of a request whose response is only passed on, or read from pieces.
const COST: usize = 22 << 10;
/// The same at a gateway, for another router's request.
pub(crate) const COST_FOR_OTHERS: usize = 12 << 10;

/// What the queue leaves for those that pass it.
const RESERVE: usize = 512 << 10;

/// So many requests run whatever the memory, or the waiting ones could take all of it.
const LEAST_RUNNING: usize = 4;

/// How many requests may pass the queue before [`ADMISSION_PASS_EVERY`] holds.
const PASS_BURST: u32 = 6;
const CLIENTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A gateway's memory for a request of another router, which waits itself if there is none.
pub(crate) fn for_other_router(cache: &Cache) -> Result<Permit, Refusal> {
    if BUDGET.room() < RESERVE / 2 {
        cache.count_busy();
        return Err(Refusal::Busy);
    }
    Ok(BUDGET.charge(Use::Requests, COST_FOR_OTHERS))
}

#[derive(Clone)]
pub(crate) struct Admission(Rc<RefCell<AdmissionQueue>>);

/// A request's leave to run.
pub(crate) struct QueuePlace {
    _memory: Permit,
    _running: Rc<()>,
    starting: RefCell<Option<Rc<Instant>>>,
}

/// One client's requests, and since when they wait.
type Lane = VecDeque<(oneshot::Sender<QueuePlace>, Instant)>;

struct AdmissionQueue {
    /// The first client is the next.
    lanes: VecDeque<(IpAddr, Lane)>,
    /// Shared with each place.
    running: Rc<()>,
    starting: Vec<Weak<Instant>>,
    /// The mean bytes that the last responses gathered, and when the last began.
    usual: Option<(usize, Instant)>,
    moved: Instant,
    is_ticking: bool,
    /// When each client, and all of them, would have used up no pass.
    passes: (LruCache<IpAddr, Instant>, Instant),
}

impl Default for Admission {
    fn default() -> Self {
        let (lanes, running, starting, usual, is_ticking) = Default::default();
        let (moved, passes) = (Instant::now(), (LruCache::new(CLIENTS), Instant::now()));
        Self(Rc::new(
            AdmissionQueue { lanes, running, starting, usual, moved, is_ticking, passes }.into(),
        ))
    }
}

impl Admission {
    /// A place now, or what gives one later. That is closed at the [`ADMISSION_DEADLINE`].
    pub(crate) fn enter(
        &self,
        client: IpAddr,
    ) -> Result<QueuePlace, oneshot::Receiver<QueuePlace>> {
        let (queue, now) = (&mut *self.0.borrow_mut(), Instant::now());
        if queue.lanes.is_empty() && queue.has_room(now) || queue.may_pass(client, now) {
            return Ok(queue.place(now));
        }
        if !std::mem::replace(&mut queue.is_ticking, true) {
            queue.moved = now;
            let shared = Rc::clone(&self.0);
            task::spawn(async move {
                while shared.borrow_mut().advance(Instant::now()) {
                    tokio::time::sleep(ADMISSION_POLL).await;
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

    /// A response with a body of `len` has begun. A short one counts on until its client has it:
    /// if it is only passed on, the gateway has had no room for it.
    pub(crate) fn begin_response(&self, place: &QueuePlace, len: Option<u64>) {
        let (queue, now) = (&mut *self.0.borrow_mut(), Instant::now());
        let short = len.filter(|&len| len <= MAX_WHOLE_BODY);
        let bytes = short.map_or(PIECE_LEN, |len| len as usize);
        let usual = queue.usual(now).map_or(bytes, |usual| (3 * usual + bytes) / 4);
        queue.usual = Some((usual, now));
        place.starting.borrow_mut().take_if(|_| short.is_none());
    }

    /// Gives up a place, and lets the next request have it at once.
    pub(crate) fn leave(&self, place: QueuePlace) {
        drop(place);
        self.0.borrow_mut().admit_waiting(Instant::now());
    }
}

impl AdmissionQueue {
    fn place(&mut self, now: Instant) -> QueuePlace {
        let began = Rc::new(now);
        self.starting.push(Rc::downgrade(&began));
        let (_memory, _running) = (BUDGET.charge(Use::Requests, COST), Rc::clone(&self.running));
        QueuePlace { _memory, _running, starting: Some(began).into() }
    }

    fn usual(&self, now: Instant) -> Option<usize> {
        self.usual.filter(|&(_, at)| now < at + ADMISSION_STARTING).map(|(bytes, _)| bytes)
    }

    fn has_room(&mut self, now: Instant) -> bool {
        let (arriving, share) = (BUDGET.used_for(Use::Transfers), BUDGET.limit() / 2);
        self.starting
            .retain(|began| began.upgrade().is_some_and(|began| now < *began + ADMISSION_STARTING));
        let first = self.starting.first().and_then(Weak::upgrade).filter(|_| arriving == 0);
        let halvings =
            first.map_or(0, |began| (now - *began).div_duration_f32(ADMISSION_HALF_LIFE) as u32);
        let each = self.usual(now).unwrap_or(MAX_WHOLE_BODY as usize >> halvings.min(16));
        let starting = self.starting.len();
        let has_stood = !self.lanes.is_empty() && now >= self.moved + ADMISSION_STANDSTILL;
        Rc::strong_count(&self.running) <= LEAST_RUNNING
            || BUDGET.room() >= RESERVE + (starting + 3) * COST
                && (arriving + starting * each < share || has_stood)
    }

    fn may_pass(&mut self, client: IpAddr, now: Instant) -> bool {
        let (by_client, of_all) = &mut self.passes;
        let own = by_client.get(&client).map_or(now, |own| now.max(*own)) + ADMISSION_PASS_EVERY.0;
        let all = now.max(*of_all) + ADMISSION_PASS_EVERY.1;
        let passes = own <= now + ADMISSION_PASS_EVERY.0 * PASS_BURST
            && all <= now + ADMISSION_PASS_EVERY.1 * 2 * PASS_BURST
            && BUDGET.room() >= 3 * COST;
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
                .front()
                .is_some_and(|(it, since)| it.is_closed() || now > *since + ADMISSION_DEADLINE)
            {
                lane.pop_front();
            }
            !lane.is_empty()
        });
        self.is_ticking = !self.lanes.is_empty();
        self.is_ticking
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MANAGER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 0, 1));
    const PHONE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 0, 2));

    #[test]
    fn clients_take_turns_however_many_requests_each_has() {
        let (admission, now) = (Admission::default(), Instant::now());
        let queue = &mut *admission.0.borrow_mut();
        let mut waiting = Vec::new();
        for (client, count) in [(MANAGER, 5), (PHONE, 2)] {
            let (lane, places): (Lane, Vec<_>) =
                (0..count).map(|_| oneshot::channel()).map(|(tx, rx)| ((tx, now), rx)).unzip();
            queue.lanes.push_back((client, lane));
            waiting.extend(places);
        }
        queue.admit_waiting(now);
        let places = Vec::from_iter(waiting.iter_mut().map(|it| it.try_recv().unwrap()));
        let turn = |place: &QueuePlace| {
            let own = Rc::downgrade(place.starting.borrow().as_ref().unwrap());
            queue.starting.iter().position(|other| other.ptr_eq(&own)).unwrap()
        };
        assert_eq!(Vec::from_iter(places.iter().map(turn)), [0, 2, 4, 5, 6, 1, 3]);
    }

    #[test]
    fn a_client_that_has_used_up_its_passes_leaves_some_for_another() {
        let admission = Admission::default();
        let (queue, now) = (&mut *admission.0.borrow_mut(), Instant::now());
        assert_eq!((0..100).filter(|_| queue.may_pass(MANAGER, now)).count(), 6);
        assert!(queue.may_pass(PHONE, now));
        assert!(queue.may_pass(MANAGER, now + ADMISSION_PASS_EVERY.0));
    }
}
