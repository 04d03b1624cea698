//! The store's own clock, by which its files expire. It never runs slow, so a restart gives no
//! item more life than it had, on a router that has no idea what time it is.
//!
//! Within one boot it is the boot clock plus an offset. Across a reboot it moves on by the wall
//! clock, and at least to the end of a lease: a time that the last daemon promised not to pass
//! without saying so.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use cache_core::{Expiry, Time};

/// A power cut costs every item at most this many milliseconds, and flash one write in as long.
const LEASE: i64 = 30 * 60 * 1000;

/// A lease is renewed this long before it ends.
const MARGIN: i64 = 60 * 1000;

const NANOS_PER_MILLI: i64 = 1_000_000;

/// Milliseconds by the store's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct StoreTime(pub i64);

/// The machine's clocks, in milliseconds.
#[derive(Clone, Debug, PartialEq)]
struct ClockReading {
    boot_id: String,
    uptime: i64,
    wall: i64,
}

impl ClockReading {
    fn take(now: Time) -> Self {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id");
        let wall = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64);
        // Without an id, every start is taken for a reboot.
        let boot_id =
            boot_id.map_or_else(|_| rand::random::<u64>().to_string(), |id| id.trim().into());
        Self { boot_id, uptime: millis(now), wall }
    }
}

fn millis(now: Time) -> i64 {
    now.0 as i64 / NANOS_PER_MILLI
}

/// What the file `clock` holds.
#[derive(Debug, PartialEq)]
struct Checkpoint {
    at: ClockReading,
    store: i64,
    lease_end: i64,
}

impl Checkpoint {
    fn emit(&self) -> String {
        let Self { at: ClockReading { boot_id, uptime, wall }, store, lease_end } = self;
        let line = format!("{boot_id} {uptime} {wall} {store} {lease_end}");
        format!("{line} {:.16}\n", blake3::hash(line.as_bytes()).to_hex().as_str())
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let boot_id = words.next()?.to_owned();
        let mut number = || words.next()?.parse().ok();
        let at = ClockReading { boot_id, uptime: number()?, wall: number()? };
        Some(Self { at, store: number()?, lease_end: number()? }).filter(|it| it.emit() == text)
    }

    /// The store's time at `now`.
    fn project(&self, now: &ClockReading) -> i64 {
        if now.boot_id == self.at.boot_id && now.uptime >= self.at.uptime {
            // One more, for what the two readings rounded away.
            self.store + (now.uptime - self.at.uptime) + 1
        } else {
            let by_wall = self.store.saturating_add(now.wall.saturating_sub(self.at.wall));
            // A container gets a new boot id, but keeps its host's uptime.
            let since_boot = if now.uptime < self.at.uptime { now.uptime } else { 0 };
            by_wall.max(self.lease_end + since_boot)
        }
    }
}

#[derive(Debug)]
pub(in crate::store) struct Clock {
    path: PathBuf,
    /// The store's time less the uptime.
    offset: i64,
    /// When the last lease began.
    renewed: Option<i64>,
    /// That lease has been written.
    is_leased: Arc<AtomicBool>,
}

/// A checkpoint that is yet to be written.
pub(in crate::store) struct Lease {
    path: PathBuf,
    text: String,
    is_written: Arc<AtomicBool>,
}

impl Lease {
    pub(in crate::store) fn write(&self) -> io::Result<()> {
        // In place, which a full disk still allows. A torn line fails its check.
        let write = || {
            let mut file =
                File::options().write(true).create(true).truncate(false).open(&self.path)?;
            file.write_all(self.text.as_bytes())?;
            file.set_len(self.text.len() as u64)?;
            file.sync_all()
        };
        // A lease that cannot be renewed must not be believed.
        write().inspect_err(|_| _ = fs::remove_file(&self.path))?;
        self.is_written.store(true, Relaxed);
        Ok(())
    }
}

impl Clock {
    /// Also returns whether it could take a lease. If the last one cannot be read or believed, the
    /// clock starts at `latest`, by which every file is stale.
    pub(in crate::store) fn open(
        dir: &Path,
        now: Time,
        StoreTime(latest): StoreTime,
    ) -> (Self, io::Result<()>) {
        let (path, reading) = (dir.join("clock"), ClockReading::take(now));
        let checkpoint = fs::read_to_string(&path).ok().and_then(|text| Checkpoint::parse(&text));
        let store = checkpoint.as_ref().map_or(latest, |it| it.project(&reading));
        let offset = store - reading.uptime;
        let mut clock = Self { path, offset, renewed: None, is_leased: Arc::default() };
        let ticked = clock.tick(now, false).map_or(Ok(()), |lease| lease.write());
        // The last daemon could not write either, and may have run far past its lease.
        if ticked.is_err() && checkpoint.is_some_and(|it| it.at.boot_id != reading.boot_id) {
            clock.offset = store.max(latest) - reading.uptime;
        }
        (clock, ticked)
    }

    /// Rounded down.
    pub(in crate::store) fn to_store(&self, expiry: Expiry) -> StoreTime {
        StoreTime(expiry.0.div_euclid(NANOS_PER_MILLI).saturating_add(self.offset))
    }

    pub(in crate::store) fn to_local(&self, StoreTime(store): StoreTime) -> Expiry {
        Expiry(store.saturating_sub(self.offset).saturating_mul(NANOS_PER_MILLI))
    }

    /// The next lease, if one is due. With `closing` it is one that ends now.
    pub(in crate::store) fn tick(&mut self, now: Time, closing: bool) -> Option<Lease> {
        let store = millis(now) + self.offset;
        let gap = if self.is_leased.load(Relaxed) { LEASE - MARGIN } else { MARGIN };
        if self.renewed.is_some_and(|at| store < at + gap) && !closing {
            return None;
        }
        (self.renewed, self.is_leased) = ((!closing).then_some(store), Arc::default());
        let lease_end = store + if closing { 1 } else { LEASE };
        let text = Checkpoint { at: ClockReading::take(now), store, lease_end }.emit();
        Some(Lease { path: self.path.clone(), text, is_written: Arc::clone(&self.is_leased) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: i64 = 365 * 86_400_000;
    const WALL: i64 = 56 * YEAR;

    fn reading(boot_id: &str, uptime: i64, wall: i64) -> ClockReading {
        ClockReading { boot_id: boot_id.into(), uptime, wall }
    }

    fn checkpoint() -> Checkpoint {
        Checkpoint { at: reading("a", 5000, WALL), store: 100_000, lease_end: 100_000 + LEASE }
    }

    #[test]
    fn within_a_boot_the_wall_clock_is_ignored() {
        for wall in [0, WALL - YEAR, WALL + YEAR] {
            assert_eq!(checkpoint().project(&reading("a", 9000, wall)), 104_001);
        }
    }

    #[test]
    fn a_reboot_never_takes_the_clock_back() {
        for wall in [0, WALL - YEAR, WALL + 1] {
            assert!(checkpoint().project(&reading("b", 20, wall)) >= checkpoint().lease_end);
        }
        assert_eq!(checkpoint().project(&reading("b", 20, WALL + YEAR)), 100_000 + YEAR);
    }

    #[test]
    fn a_damaged_checkpoint_does_not_read() {
        let text = checkpoint().emit();
        assert_eq!(Checkpoint::parse(&text), Some(checkpoint()));
        assert_eq!(Checkpoint::parse(&text.replace("100000", "100001")), None);
        assert_eq!(Checkpoint::parse(&text[..text.len() - 3]), None);
    }
}
