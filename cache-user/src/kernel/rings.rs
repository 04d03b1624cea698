//! The rings through which the programs speak to the daemon.

use std::cell::{Cell, OnceCell, RefCell};
use std::future::poll_fn;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::task::Poll;

use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use cache_common::maps::{Event, Punt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use zerocopy::FromBytes;

use super::Error;
use super::object::take_map;

/// More than a ring holds of either record. Only a flood that keeps refilling one reaches it.
const BATCH: usize = 1024;

/// What the programs send to the daemon.
#[derive(Clone, Copy)]
pub enum Record<'a> {
    /// A request or reply that they have dealt with.
    Note(&'a Event),
    /// A request that they leave to the daemon.
    HandUp(&'a Punt),
}

/// Notes of hits and joins come without a wake-up. So drain it on every tick, and before acting on a reply that
/// a note of a join may explain.
pub struct Rings {
    /// Registered on the first wait, so that loading needs no runtime. It is dropped first, while
    /// the descriptors are open.
    wakers: OnceCell<[AsyncFd<RawFd>; 3]>,
    /// The last drain stopped short.
    backlog: Cell<bool>,
    events: RefCell<RingBuf<MapData>>,
    punts: RefCell<RingBuf<MapData>>,
    log: RefCell<EbpfLogger<&'static dyn log::Log>>,
}

impl Rings {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        let log = EbpfLogger::init(ebpf)
            .map_err(|error| Error::Map { name: "AYA_LOGS", cause: error.to_string() })?;
        Ok(Self {
            wakers: OnceCell::new(),
            backlog: Cell::new(false),
            events: RefCell::new(take_map(ebpf, "EVENTS")?),
            punts: RefCell::new(take_map(ebpf, "PUNTS")?),
            log: RefCell::new(log),
        })
    }

    /// Waits until a program asks for the daemon. It holds no borrow, and is safe to cancel.
    pub async fn readable(&self) -> io::Result<()> {
        if self.backlog.get() {
            tokio::task::yield_now().await;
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

    /// Gives `each` the waiting records, events first. It makes no system call. `each` must not
    /// drain.
    pub fn drain(&self, mut each: impl FnMut(Record<'_>)) {
        let notes_left = read(&self.events, |note| each(Record::Note(note)));
        let hand_ups_left = read(&self.punts, |hand_up| each(Record::HandUp(hand_up)));
        self.backlog.set(notes_left || hand_ups_left);
        self.log.borrow_mut().flush();
    }

    fn wakers(&self) -> io::Result<&[AsyncFd<RawFd>; 3]> {
        if let Some(wakers) = self.wakers.get() {
            return Ok(wakers);
        }
        // SAFETY: the rings outlive `wakers`, and keep their descriptors.
        let watch = |ring: &dyn AsRawFd| unsafe {
            AsyncFd::register_with_interest(ring.as_raw_fd(), Interest::READABLE)
        };
        let wakers = [
            watch(&*self.events.borrow())?,
            watch(&*self.punts.borrow())?,
            watch(&*self.log.borrow())?,
        ];
        Ok(self.wakers.get_or_init(|| wakers))
    }
}

/// True if it stopped before the ring was empty.
fn read<T: FromBytes>(ring: &RefCell<RingBuf<MapData>>, mut each: impl FnMut(&T)) -> bool {
    let mut ring = ring.borrow_mut();
    for _ in 0..BATCH {
        let Some(bytes) = ring.next() else { return false };
        if let Ok(record) = T::read_from_bytes(&bytes) {
            each(&record);
        }
    }
    true
}
