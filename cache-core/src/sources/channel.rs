//! Whether the channel to other routers is full.
//!
//! [`Congestion`] is a queue. Silence means loss or a queue, and the cures are opposite. A second
//! answer to one request shows that it was a queue, so then every timeout is lengthened until the
//! queue has gone.
//!
//! [`Contention`] is several routers nearby downloading at once, as in a roll-out. A router that
//! receives and sends on one interface has one channel for both, so links that are busy together
//! only make frames collide. The routers then take turns: a segment crosses one link at a time,
//! whole, and the next is asked for after it.

use std::time::Duration;

use cache_common::Time;

use crate::host::FetchId;
use crate::settings::Settings;
use crate::tables::BoundedMap;
use crate::timers;

const RETRIED: usize = 32;
/// 13 Mbit/s. Where pieces come faster, the links have room, or do not share a channel.
const CONTENDED_PIECE: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Congestion {
    /// The fetches that were answered only after a retry, and when.
    retried: BoundedMap<FetchId, Time>,
    backoff: Duration,
}

impl Congestion {
    pub(crate) fn new() -> Self {
        Self { retried: BoundedMap::new(RETRIED), backoff: Duration::ZERO }
    }

    /// A first request was answered after `took`.
    pub(crate) fn answered(&mut self, took: Duration) {
        if took < self.backoff / 4 {
            self.backoff -= self.backoff / 32;
        }
    }

    pub(crate) fn answered_after_retry(&mut self, tag: FetchId, now: Time) {
        self.retried.insert(tag, now);
    }

    /// An answer came for a fetch that has had one.
    pub(crate) fn answered_again(&mut self, tag: FetchId, now: Time) {
        if self
            .retried
            .remove(&tag)
            .is_some_and(|first| now.since(first) >= timers::REPEATED_ANSWER)
        {
            self.backoff = (self.backoff * 2).clamp(timers::FIRST_BACKOFF, timers::MAX_BACKOFF);
        }
    }

    /// The least timeout, while retries have proved needless.
    pub(crate) fn backoff(&self) -> Duration {
        self.backoff
    }

    /// Whether more packets would do harm.
    pub(crate) fn is_on(&self, settings: &Settings) -> bool {
        self.backoff > settings.retry_first.0
    }
}

#[derive(Default)]
pub(crate) struct Contention {
    /// The mean time of the last pieces that came from other routers.
    piece_time: Option<Duration>,
    seen_until: Time,
    heard_until: Time,
    /// The interfaces of the last long transfers, by [`Flow`]. Without word of them there is one radio.
    links: [Option<u32>; 2],
}

/// Which way a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// To this router.
    In,
    /// From it.
    Out,
}

impl Contention {
    /// This router serves a long download while it makes one.
    pub(crate) fn see(&mut self, now: Time) {
        // What a gateway gets over its uplink takes no airtime.
        if !matches!(self.links, [None, Some(_)]) {
            self.seen_until = now + timers::CONTENTION_LIFE;
        }
    }

    /// The router at the other end of a transfer has told it.
    pub(crate) fn hear(&mut self, now: Time) {
        self.heard_until = now + timers::CONTENTION_LIFE;
    }

    pub(crate) fn note_link(&mut self, flow: Flow, link: u32) {
        self.links[flow as usize] = Some(link);
    }

    pub(crate) fn time_piece(&mut self, time: Duration) {
        self.piece_time = Some(self.piece_time.map_or(time, |mean| (7 * mean + time) / 8));
    }

    /// Only this is passed on to pullers, or two routers could keep telling each other for ever.
    pub(crate) fn is_seen(&self, now: Time) -> bool {
        now < self.seen_until && self.is_on(now)
    }

    pub(crate) fn is_on(&self, now: Time) -> bool {
        now < self.seen_until.max(self.heard_until)
            && !matches!(self.links, [Some(one), Some(other)] if one != other)
            && self.piece_time.is_none_or(|time| time > CONTENDED_PIECE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_are_taken_only_where_transfers_come_and_go_on_one_interface() {
        let is_on = |links: &[(Flow, u32)]| {
            let mut contention = Contention::default();
            links.iter().for_each(|&(flow, link)| contention.note_link(flow, link));
            contention.see(Time::default());
            contention.is_on(Time::default())
        };
        assert!(is_on(&[(Flow::In, 1), (Flow::Out, 1)]));
        assert!(!is_on(&[(Flow::In, 1), (Flow::Out, 2)]));
        assert!(!is_on(&[(Flow::Out, 1)]), "a gateway's downloads come over its uplink");
    }
}
