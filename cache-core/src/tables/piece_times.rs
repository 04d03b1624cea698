//! How long a piece takes to come from each holder. Two radio links of one hop can differ tenfold,
//! and no routing table says so.

use std::time::Duration;

use cache_common::{Addr, Hops, Time};

use crate::LruMap;

const HOLDERS: usize = 32;

/// A slow holder is tried again after this long.
const LIFE: Duration = Duration::from_secs(60);

/// 26 Mbit/s. Shorter times say more about the CPU than about the link.
const FAST: Duration = Duration::from_millis(10);

/// Two transfers may share a link, so only a time of more than twice the best counts.
const MARGIN: u32 = 2;

#[derive(Clone, Copy)]
struct PieceTime {
    mean: Duration,
    hops: Hops,
    at: Time,
}

#[derive(Default)]
pub(crate) struct PieceTimes(LruMap<Addr, PieceTime>);

impl PieceTimes {
    pub(crate) fn record(&mut self, holder: Addr, hops: Hops, time: Duration, now: Time) {
        let old = self.0.remove(&holder).filter(|old| now.since(old.at) < LIFE);
        let mean = old.map_or(time, |old| (3 * old.mean + time) / 4);
        self.0.insert(holder, PieceTime { mean, hops, at: now });
        if let Some(oldest) = self.0.oldest().filter(|_| self.0.len() > HOLDERS) {
            self.0.remove(&oldest);
        }
    }

    /// The distance of `holder`, with a slow link counting as several hops of the fastest. `None`
    /// if it has not been timed lately.
    pub(crate) fn cost(&self, holder: &Addr, now: Time) -> Option<Hops> {
        let is_fresh = |time: &&PieceTime| now.since(time.at) < LIFE;
        let own = self.0.get(holder).filter(is_fresh)?;
        let all = self.0.iter().map(|(_, time)| time).filter(is_fresh);
        let best = all.map(|time| time.mean / time.hops.0.max(1).into()).min()?;
        let as_hops = own.mean.div_duration_f32(best.max(FAST) * MARGIN).ceil();
        Some(Hops(as_hops as u8))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_holder_that_is_much_slower_than_another_counts_as_farther_and_only_for_a_while() {
        let addr = |last: u8| Addr::from(std::net::IpAddr::from([10, 0, 0, last]));
        let mut times = PieceTimes::default();
        for millis in (1..=200).rev() {
            times.record(addr(millis), Hops(1), Duration::from_millis(millis.into()), Time(0));
        }
        times.record(addr(90), Hops(1), Duration::from_millis(90), Time(0));
        assert_eq!(times.0.len(), HOLDERS);
        let cost = |last, now| times.cost(&addr(last), now).map_or(0, |hops| hops.0);
        assert_eq!([1, 20, 21, 90, 200].map(|last| cost(last, Time(0))), [1, 1, 2, 5, 0]);
        assert_eq!(cost(90, Time(0) + LIFE), 0);
    }
}
