//! What stands in for the rings on 32-bit machines.
//!
//! A ring has two faults there. Many kernels refuse every record once its position has passed
//! 4 GiB. And the kernel maps it without regard to cache colours, so that on a CPU with aliasing
//! caches the daemon may read old bytes. A queue has no growing position, and is read by system
//! call. It cannot wake its reader, though, so a ring remains as a bell, which is allowed to fail.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{io, ptr};

use aya::Ebpf;
use aya::maps::{Array, Map, MapData, Queue};
use cache_common::maps::{Event, Punt};

use super::error::Error;
use super::object::{Layout, Plain, take_map};

/// More than a ring holds of either record. Only a flood that keeps refilling one reaches it.
pub(super) const BATCH: usize = 1024;

pub(super) struct Queues {
    events: Queue<MapData, Plain<Event>>,
    punts: Queue<MapData, Plain<Punt>>,
    events_waiting: Array<MapData, u32>,
    bell_failed: Array<MapData, u32>,
    bell: Bell,
    /// The programs could not ring the last time that they tried.
    deaf: bool,
}

impl Queues {
    pub(super) fn take(ebpf: &mut Ebpf) -> Result<Self, Error> {
        let name = "EVENTS";
        let Some(Map::RingBuf(ring)) = ebpf.take_map(name) else {
            return Err(Error::Map { name, cause: "not in the object".into() });
        };
        Ok(Self {
            events: take_map(ebpf, "EVENT_QUEUE")?,
            punts: take_map(ebpf, "PUNT_QUEUE")?,
            events_waiting: take_map(ebpf, "EVENTS_WAITING")?,
            bell_failed: take_map(ebpf, "BELL_FAILED")?,
            bell: Bell::new(ring).map_err(|error| Error::Map { name, cause: error.to_string() })?,
            deaf: false,
        })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.bell.ring.fd().as_fd().as_raw_fd()
    }

    pub(super) fn need_polling(&self) -> bool {
        self.deaf
    }

    /// True if it stopped before the queues were empty.
    pub(super) fn drain(&mut self, mut each: impl FnMut(Record<'_>)) -> bool {
        // First, so that a record that comes after the last look rings anew.
        self.bell.silence();
        let events = read(&mut self.events, |event| each(Record::Note(event)));
        if events > 0 {
            // Writing to an array fails only for an index outside it.
            let _ = self.events_waiting.set(0, 0, 0);
        }
        let punts = read(&mut self.punts, |punt| each(Record::HandUp(punt)));
        if events + punts > 0 {
            self.deaf = !matches!(self.bell_failed.get(&0, 0), Ok(0));
        }
        events.max(punts) == BATCH
    }
}

fn read<T: Layout>(queue: &mut Queue<MapData, Plain<T>>, mut each: impl FnMut(&T)) -> usize {
    (0..BATCH).map_while(|_| queue.pop(0).ok()).map(|Plain(record)| each(&record)).count()
}

/// A ring whose records are never read. If either side sees an old position of the other's, the
/// ring only seems fuller than it is.
struct Bell {
    consumer: Position,
    producer: Position,
    ring: MapData,
}

impl Bell {
    fn new(ring: MapData) -> io::Result<Self> {
        let consumer = Position::map(&ring, 0, libc::PROT_READ | libc::PROT_WRITE)?;
        let producer = Position::map(&ring, 1, libc::PROT_READ)?;
        Ok(Self { consumer, producer, ring })
    }

    fn silence(&self) {
        self.consumer.word().store(self.producer.word().load(Ordering::Relaxed), Ordering::SeqCst);
    }
}

/// The word at the start of one of a ring's first two pages.
struct Position(*mut libc::c_void);

// SAFETY: the mapping belongs to the process, and is used only as an atomic.
unsafe impl Send for Position {}

impl Position {
    const LEN: usize = size_of::<usize>();

    fn map(ring: &MapData, page: libc::off_t, protection: libc::c_int) -> io::Result<Self> {
        let fd = ring.fd().as_fd().as_raw_fd();
        // SAFETY: the kernel chooses the address, so no other memory is touched.
        let address = unsafe {
            let offset = page * libc::sysconf(libc::_SC_PAGESIZE) as libc::off_t;
            libc::mmap(ptr::null_mut(), Self::LEN, protection, libc::MAP_SHARED, fd, offset)
        };
        if address == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self(address))
    }

    fn word(&self) -> &AtomicUsize {
        // SAFETY: it is aligned to a page, and mapped until `self` is dropped.
        unsafe { &*self.0.cast() }
    }
}

impl Drop for Position {
    fn drop(&mut self) {
        // SAFETY: nothing borrows from it any more.
        unsafe { libc::munmap(self.0, Self::LEN) };
    }
}

/// What the programs send to the daemon.
#[derive(Clone, Copy)]
pub enum Record<'a> {
    /// A request or reply that they have dealt with.
    Note(&'a Event),
    /// A request that they leave to the daemon.
    HandUp(&'a Punt),
}
