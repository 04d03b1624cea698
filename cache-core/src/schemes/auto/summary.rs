//! What this router has yet to tell its neighbours of its cache, and what it may spend on that.
//!
//! Only traffic earns the right to speak, so a mesh that nobody uses stays silent.

use cache_common::{Fingerprint, Hops, Time};
use rand::Rng;

use crate::catalog::Cursor;
use crate::schemes::scheme::SchemeContext;
use crate::timers;
use crate::wire::{CompactTtl, Gossip, Index};

/// With as many evicted and asked as [`MAX_CHANGES`] allows, this many still fit a datagram.
const CHUNK: usize = 160;
/// The most changes of each kind that wait to be told. A whole summary makes up for the rest.
const MAX_CHANGES: usize = 48;
/// What a broadcast costs beyond its lists, in bytes: its headers down to the radio's.
const HEADERS: usize = 96;
/// What a listed item costs.
const LISTED: usize = 5;
/// Savings stop here, so that a busy hour does not pay for chatter all night.
const MAX_CREDIT: f32 = 16_384.0;
/// A whole summary is repeated only after this many broadcasts.
const REPEAT_BROADCASTS: u8 = 8;

#[derive(Debug, Default)]
pub(crate) struct Summary {
    cached: Vec<Fingerprint>,
    evicted: Vec<Fingerprint>,
    asked: Vec<Fingerprint>,
    /// Bytes that it may still spend.
    credit: f32,
    /// A neighbour has turned up that has not had a whole summary.
    owed: bool,
    /// Where the next part of a summary too long for one datagram starts.
    cursor: Cursor,
    serial: u8,
    waiting: bool,
    last_sent: Time,
    last_whole: Time,
    /// Broadcasts since then.
    since_whole: u8,
}

fn push_bounded(list: &mut Vec<Fingerprint>, item: Fingerprint) {
    if list.len() < MAX_CHANGES {
        list.push(item);
    }
}

impl Summary {
    /// An item of `len` bytes has come `hops` to this router.
    pub(crate) fn earn(&mut self, cx: &mut SchemeContext, len: u64, hops: Hops) {
        // A copy here is still a hop from whoever hears of it, so beside the server it saves none.
        let saved = cx.farthest_server().map_or(1.0, |far| 1.0 - 1.0 / f32::from(far.0.max(1)));
        let share = saved * f32::from(cx.settings().auto_overhead) / 100.0;
        self.credit = (self.credit + share * len as f32 * f32::from(hops.0)).min(MAX_CREDIT);
    }

    pub(crate) fn cached(&mut self, cx: &mut SchemeContext, item: Fingerprint) {
        self.evicted.retain(|other| *other != item);
        push_bounded(&mut self.cached, item);
        self.wake(cx);
    }

    pub(crate) fn evicted(&mut self, cx: &mut SchemeContext, item: Fingerprint) {
        if self.cached.contains(&item) {
            self.cached.retain(|other| *other != item);
        } else {
            push_bounded(&mut self.evicted, item);
            self.wake(cx);
        }
    }

    pub(crate) fn asked(&mut self, cx: &mut SchemeContext, item: Fingerprint) {
        // One client in a loop says little of what others want.
        if !self.asked.contains(&item) {
            push_bounded(&mut self.asked, item);
            self.wake(cx);
        }
    }

    pub(crate) fn owe(&mut self) {
        self.owed = true;
    }

    fn owes_whole(&self, now: Time) -> bool {
        self.owed
            || now.since(self.last_whole) > timers::SUMMARY_REPEAT
                && self.since_whole >= REPEAT_BROADCASTS
    }

    fn wake(&mut self, cx: &mut SchemeContext) {
        if !std::mem::replace(&mut self.waiting, true) {
            let delay = timers::GATHER_CHANGES.mul_f32(cx.state.rng.random_range(0.5..1.0));
            cx.wake_scheme(cx.now + delay);
        }
    }

    /// The broadcast that is due, if it is worth its bytes when it is sent `copies` times.
    pub(crate) fn take(&mut self, cx: &SchemeContext, copies: usize) -> Option<Index> {
        self.waiting = false;
        let cost = |listed: usize| (copies * (HEADERS + LISTED * listed)) as f32;
        let (catalog, now) = (cx.catalog(), cx.now);
        // What will go next is not worth a neighbour's trip.
        let next_victim = catalog.next_to_go(now).map(|id| id.fingerprint());
        let news =
            !self.evicted.is_empty() || self.cached.iter().any(|it| Some(*it) != next_victim);
        let quiet = now.since(self.last_sent) < timers::GOSSIP_GAP;
        if self.credit < cost(0).min(MAX_CREDIT) || !news && quiet {
            return None;
        }

        let mut items = std::mem::take(&mut self.cached);
        let mut evicted = std::mem::take(&mut self.evicted);
        let part = catalog.len().min(CHUNK - items.len());
        let whole = self.owes_whole(now) && self.credit >= cost(part).min(MAX_CREDIT);
        let reset = whole && part == catalog.len();
        if reset {
            (items, evicted) = (Vec::new(), Vec::new());
        }
        if whole {
            (self.owed, self.last_whole, self.since_whole) = (false, now, 0);
            items.extend(
                (0..part).filter_map(|_| Some(catalog.next(&mut self.cursor)?.fingerprint())),
            );
        }
        self.cached.extend(
            next_victim.filter(|next_victim| items.contains(next_victim) && (reset || !whole)),
        );

        let life = |item: Fingerprint| {
            let left = catalog.find(&item)?.item.expiry.time().since(now);
            (Some(item) != next_victim && !left.is_zero())
                .then(|| (item, CompactTtl::at_most(left)))
        };
        let (cached, lives): (Vec<_>, _) = items.into_iter().filter_map(life).unzip();
        let asked = std::mem::take(&mut self.asked);
        self.since_whole = self.since_whole.saturating_add(1);
        self.credit -= cost(cached.len() + evicted.len() + asked.len());
        // One large item would otherwise pay for the news of many small ones, each sent alone.
        if !self.owes_whole(now) {
            self.credit = self.credit.min(0.0);
        }
        (self.last_sent, self.serial) = (now, self.serial.wrapping_add(1));
        Some(Index {
            reset,
            cached,
            evicted,
            gossip: Some(Gossip { serial: self.serial, lives, asked }),
        })
    }
}
