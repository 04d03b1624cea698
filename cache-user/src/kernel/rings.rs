//! The rings through which the programs speak to the daemon.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::task::Poll;

use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, sleep_until};
use zerocopy::FromBytes;

use super::error::Error;
use super::object::{Channel, take_map};
use super::queues::{BATCH, Queues, Record};
use crate::timers::BPF_QUEUE_POLL;

/// Notes of hits and joins come without a wake-up. So drain it on every tick, and before acting on a reply that
/// a note of a join may explain.
pub struct Rings {
    /// Registered on the first wait, so that loading needs no runtime. It is dropped first, while
    /// the descriptors are open.
    wakers: OnceCell<Vec<AsyncFd<RawFd>>>,
    /// The last drain stopped short.
    backlog: Cell<bool>,
    /// When to look again, if no wake-up can be expected.
    next_poll: Cell<Option<Instant>>,
    source: RefCell<RingSource>,
}

enum RingSource {
    Rings {
        events: RingBuf<MapData>,
        punts: RingBuf<MapData>,
        log: EbpfLogger<&'static dyn log::Log>,
    },
    Queues(Queues),
}

impl Rings {
    pub(super) fn take(ebpf: &mut Ebpf, channel: Channel) -> Result<Self, Error> {
        let source = match channel {
            Channel::Rings => RingSource::Rings {
                events: take_map(ebpf, "EVENTS")?,
                punts: take_map(ebpf, "PUNTS")?,
                log: EbpfLogger::init(ebpf)
                    .map_err(|error| Error::Map { name: "AYA_LOGS", cause: error.to_string() })?,
            },
            Channel::Queues => RingSource::Queues(Queues::take(ebpf)?),
        };
        Ok(Self {
            wakers: OnceCell::new(),
            backlog: Cell::new(false),
            next_poll: Cell::new(None),
            source: RefCell::new(source),
        })
    }

    /// Waits until a program asks for the daemon. It holds no borrow, and is safe to cancel.
    pub async fn readable(&self) -> io::Result<()> {
        if self.backlog.get() {
            tokio::task::yield_now().await;
            return Ok(());
        }
        if let Some(due) = self.next_poll.get() {
            sleep_until(due).await;
            return Ok(());
        }
        let wakers = self.wakers()?;
        poll_fn(|cx| {
            let mut woken = Poll::Pending;
            for waker in wakers {
                if let Poll::Ready(mut guard) = waker.poll_read_ready(cx)? {
                    guard.clear_ready();
                    woken = Poll::Ready(Ok(()));
                }
            }
            woken
        })
        .await
    }

    /// Gives `each` the waiting records, events first. On a 64-bit machine it makes no system call.
    /// `each` must not drain.
    pub fn drain(&self, mut each: impl FnMut(Record<'_>)) {
        match &mut *self.source.borrow_mut() {
            RingSource::Rings { events, punts, log } => {
                let notes_left = read(events, |note| each(Record::Note(note)));
                let hand_ups_left = read(punts, |hand_up| each(Record::HandUp(hand_up)));
                self.backlog.set(notes_left || hand_ups_left);
                log.flush();
            }
            RingSource::Queues(queues) => {
                self.backlog.set(queues.drain(each));
                self.next_poll.set(queues.need_polling().then(|| Instant::now() + BPF_QUEUE_POLL));
            }
        }
    }

    fn wakers(&self) -> io::Result<&[AsyncFd<RawFd>]> {
        if let Some(wakers) = self.wakers.get() {
            return Ok(wakers);
        }
        let descriptors = match &*self.source.borrow() {
            RingSource::Rings { events, punts, log } => {
                vec![events.as_raw_fd(), punts.as_raw_fd(), log.as_raw_fd()]
            }
            RingSource::Queues(queues) => vec![queues.descriptor()],
        };
        // SAFETY: the rings outlive `wakers`, and keep their descriptors.
        let watch = |ring| unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) };
        let wakers = descriptors.into_iter().map(watch).collect::<Result<_, _>>()?;
        Ok(self.wakers.get_or_init(|| wakers))
    }
}

/// True if it stopped before the ring was empty.
fn read<T: FromBytes>(ring: &mut RingBuf<MapData>, mut each: impl FnMut(&T)) -> bool {
    for _ in 0..BATCH {
        let Some(bytes) = ring.next() else { return false };
        if let Ok(record) = T::read_from_bytes(&bytes) {
            each(&record);
        }
    }
    true
}
