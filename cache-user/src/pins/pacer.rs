//! Keeping pinning out of people's way.
//!
//! A router cannot see who else uses a link two hops away, or the uplink. So pinning fetches in
//! short bursts, and rests several times as long as each took. It then has the links for a small
//! part of the time, however slow they are and whoever shares them.

use std::cell::Cell;
use std::time::Duration;

use cache_core::pieces::SEGMENT_PIECES;
use tokio::time::Instant;

use super::options::PinOptions;
use crate::timers::{PACER_LONGEST_BURST, PACER_LONGEST_REST};

pub(super) struct Pacer {
    ready: Cell<Instant>,
    pieces: Cell<u32>,
}

/// What one burst did.
pub(super) struct Burst {
    pub began: Instant,
    pub bytes: u64,
    /// How many routers fetch at the same time, and so divide the time among them.
    pub routers: u8,
}

impl Pacer {
    pub(super) fn new() -> Self {
        Self { ready: Instant::now().into(), pieces: SEGMENT_PIECES.into() }
    }

    /// When the next burst may begin.
    pub(super) fn ready(&self) -> Instant {
        self.ready.get()
    }

    /// How many pieces it may fetch.
    pub(super) fn pieces(&self) -> u32 {
        self.pieces.get()
    }

    pub(super) fn record(&self, options: &PinOptions, burst: &Burst, now: Instant) {
        let (took, routers) = (now - burst.began, u32::from(burst.routers.max(1)));
        let by_duty = (took * 100 / options.duty.into()).min(took + PACER_LONGEST_REST);
        let by_duty = if options.duty < 100 { by_duty * routers } else { by_duty };
        let by_rate = burst.bytes.saturating_mul(1_000_000).checked_div(options.rate).unwrap_or(0);
        self.ready.set(self.ready().max(burst.began) + by_duty.max(Duration::from_micros(by_rate)));
        if took > PACER_LONGEST_BURST {
            self.pieces.set((self.pieces() / 2).max(1));
        } else if took < PACER_LONGEST_BURST / 4 {
            self.pieces.set((self.pieces() * 2).min(SEGMENT_PIECES));
        }
    }
}

#[cfg(test)]
mod tests {
    use cache_core::pieces::PIECE_LEN;

    use super::*;

    /// The share of the time in which it is busy and its rate, on a link of so many bytes a second.
    fn run(link: f64, rate: u64, routers: u8) -> (f64, f64) {
        let options = PinOptions {
            pins: Vec::new(),
            rate,
            duty: 15,
            hours: None,
            interval: Duration::ZERO,
            capacity: 0,
            memory: 0,
            spread_size: None,
            trust: Default::default(),
            signer: None,
        };
        let pacer = Pacer::new();
        let (start, mut total) = (pacer.ready(), 0.0);
        for _ in 0..1000 {
            let (began, bytes) = (pacer.ready(), u64::from(pacer.pieces()) * PIECE_LEN as u64);
            let ended = began + Duration::from_secs_f64(bytes as f64 / link);
            pacer.record(&options, &Burst { began, bytes, routers }, ended);
            total += bytes as f64;
        }
        let rate = total / (pacer.ready() - start).as_secs_f64();
        (rate / link, rate)
    }

    #[test]
    fn it_keeps_to_its_share_of_the_time_on_any_link_and_to_its_rate() {
        for link in [16e3, 125e3, 5e6] {
            assert!((0.14..0.16).contains(&run(link, 0, 1).0), "{link}: {:?}", run(link, 0, 1));
            assert!(run(link, 0, 10).0 < 0.016);
        }
        assert!((99e3..101e3).contains(&run(5e6, 100_000, 1).1));
    }
}
