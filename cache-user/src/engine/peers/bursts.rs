//! Reading a connection in bursts.
//!
//! While a small receive buffer fills, Linux holds back its acknowledgements. On a radio each of
//! those is a frame of its own, which may collide with data.

use std::time::Duration;

use crate::timers::{BURST_LONGEST_GAP, BURST_SHORTEST_GAP};

/// The kernel doubles this, and offers a window of about as much.
pub(super) const RECEIVE_BUFFER: u32 = 24_000;

/// A burst that is longer may have been cut short by the window.
const FULL: usize = 20_000;

pub(super) struct Bursts {
    gap: Duration,
    /// The bytes of the present burst.
    read: usize,
}

impl Default for Bursts {
    fn default() -> Self {
        Self { gap: BURST_LONGEST_GAP / 2, read: 0 }
    }
}

impl Bursts {
    /// Counts a read. If that has `drained` the socket, returns how long to leave it to fill.
    pub(super) fn after_read(&mut self, len: usize, drained: bool) -> Option<Duration> {
        self.read += len;
        drained.then(|| {
            let was_full = std::mem::take(&mut self.read) > FULL;
            let gap = if was_full { self.gap * 3 / 4 } else { self.gap * 5 / 4 };
            self.gap = gap.clamp(BURST_SHORTEST_GAP, BURST_LONGEST_GAP);
            self.gap
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_nearly_fill_the_buffer_and_do_not_slow_the_link() {
        for bytes_per_second in [1e6, 5e6, 15e6] {
            let (mut bursts, mut gap) = (Bursts::default(), Duration::ZERO);
            for step in 0..100 {
                let offered = (gap.as_secs_f64() * bytes_per_second) as usize;
                assert!(step < 20 || (14_000..=26_000).contains(&offered), "{offered}");
                gap = bursts.after_read(offered.min(RECEIVE_BUFFER as usize), true).unwrap();
            }
        }
    }
}
