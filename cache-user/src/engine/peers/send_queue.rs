//! On a slow link, a router sends to each peer on one connection at a time.
//!
//! Each busy connection keeps a few packets in the interface's queue. Many of them fill it, and
//! short replies are then late or lost. One alone keeps the link just as busy.

use std::cell::{Cell, RefCell};
use std::os::fd::RawFd;
use std::rc::{Rc, Weak};

use cache_core::Addr;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::os::tcp;
use crate::timers::{LINK_FAST_FOR, SEND_QUEUE_LULL, SEND_QUEUE_PATIENCE, SEND_QUEUE_POLL};

/// A link is fast if it takes more than this at once, plus 2 Mbit/s.
const BURST: u64 = 6_000;
const BYTES_PER_MILLISECOND: u64 = 250;

/// Less than this is only a keep-alive, or the end of a corked write.
const PACKET: usize = 1500;

/// What a connection may have left to send when it adds to that.
const OWN: usize = 16 << 10;

#[derive(Default)]
pub(in crate::engine) struct SendQueues(RefCell<Vec<Weak<Sender>>>);

/// What the connections of one peer share.
#[derive(Default)]
struct SendQueue {
    line: Mutex<()>,
    senders: RefCell<Vec<Weak<Sender>>>,
    fast_until: Cell<Option<Instant>>,
    /// When data last waited in the interface's queue.
    queued: Cell<Option<Instant>>,
}

/// A connection's part in its peer's queue. It must not outlive the socket.
pub(super) struct Sender {
    peer: Addr,
    socket: RawFd,
    queue: Rc<SendQueue>,
    written: Cell<u64>,
    /// As last seen.
    sent: Cell<u64>,
    is_idle: Cell<bool>,
}

impl SendQueues {
    pub(super) fn join(&self, peer: Addr, socket: RawFd) -> Rc<Sender> {
        let all = &mut *self.0.borrow_mut();
        let known = all.iter().flat_map(Weak::upgrade).find(|other| other.peer == peer);
        let queue = known.map_or_else(Rc::default, |other| Rc::clone(&other.queue));
        let (written, sent, is_idle) = Default::default();
        let sender = Rc::new(Sender { peer, socket, queue, written, sent, is_idle });
        for list in [all, &mut sender.queue.senders.borrow_mut()] {
            list.retain(|other| other.strong_count() > 0);
            list.push(Rc::downgrade(&sender));
        }
        sender
    }
}

impl Sender {
    pub(super) fn count_written(&self, bytes: usize) {
        self.written.update(|written| written + bytes as u64);
        self.is_idle.set(false);
    }

    /// Returns when no other connection to the peer waits for a slow link.
    pub(super) async fn give_way(&self) {
        let queue = &self.queue;
        let is_fast = || queue.fast_until.get().is_some_and(|until| Instant::now() < until);
        if is_fast() {
            return;
        }
        let _first = queue.line.lock().await;
        let (began, mut before) = (Instant::now(), None);
        while !is_fast() && began.elapsed() < SEND_QUEUE_PATIENCE {
            let (sent, is_busy) = self.look();
            let slow = BURST + BYTES_PER_MILLISECOND * began.elapsed().as_millis() as u64;
            if sent > *before.get_or_insert(sent) + slow {
                queue.fast_until.set(Some(Instant::now() + LINK_FAST_FOR));
            } else if is_busy {
                sleep((began.elapsed() / 2).clamp(SEND_QUEUE_POLL.0, SEND_QUEUE_POLL.1)).await;
            } else {
                break;
            }
        }
    }

    /// The bytes that all have sent, and whether more wait for the link. A connection that waits for
    /// its peer has nothing in the interface's queue, and holds up nobody.
    fn look(&self) -> (u64, bool) {
        let (mut total, mut is_sending, mut has_more) = (0, false, false);
        for sender in self.queue.senders.borrow().iter().flat_map(Weak::upgrade) {
            let Self { socket, written, sent, is_idle, .. } = &*sender;
            if !is_idle.get() {
                let (unsent, is_own) = (tcp::unsent(socket).unwrap_or(0), *socket == self.socket);
                let is_queued = tcp::in_device_queue(socket) > PACKET;
                if is_queued {
                    self.queue.queued.set(Some(Instant::now()));
                }
                sent.set(written.get().saturating_sub(unsent as u64));
                is_idle.set(unsent == 0 && !is_queued);
                is_sending |= is_queued && !is_own;
                has_more |= unsent > if is_own { OWN } else { PACKET };
            }
            total += sent.get();
        }
        let is_limited = self.queue.queued.get().is_some_and(|at| at.elapsed() < SEND_QUEUE_LULL);
        (total, is_sending || has_more && is_limited)
    }
}
