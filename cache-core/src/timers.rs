//! Every timer of the crate, with its reason: first those that the node sets, and then each length
//! of time. Those that an operator can change are among the [`Settings`](crate::Settings).

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use cache_common::Time;

use crate::host::FetchId;

/// What the node wakes for. Of two that are due at once, the one that is listed first runs first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// A fetch has had no answer, so it retries or goes on to its next stage.
    Fetch(FetchId),
    /// A fetch's answer is later than usual.
    Hedge(FetchId),
    /// A flooded message has waited out its jitter.
    Rebroadcast(Bytes),
    /// This node's next hello is due.
    Hello,
    /// This server's next announcement is due.
    Announce,
    /// Newcomers are told of this node and of every server.
    Welcome,
    /// A peer is due to be probed.
    Probe,
    /// The scheme has asked to be woken.
    Scheme,
    /// The neighbours are told which segments this router holds.
    HeldSegments,
    /// The last pieces leave memory.
    Recent,
    /// The pieces that are being rebuilt look for their seeds.
    Seeds,
    /// A source that is down is checked again.
    Recheck,
}

/// The timers that are set, the next first. Most are set for later than the others and stopped in
/// that order, so few have to move.
#[derive(Default)]
pub(crate) struct Timers(VecDeque<(Time, Timer)>);

impl Timers {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn next_due(&self) -> Option<Time> {
        self.0.front().map(|&(due, _)| due)
    }

    pub(crate) fn pop_due(&mut self, now: Time) -> Option<Timer> {
        // A burst of fetches leaves room behind.
        if self.0.capacity() > 64 + 4 * self.len() {
            self.0.shrink_to(2 * self.len());
        }
        self.next_due().filter(|&due| due <= now)?;
        self.0.pop_front().map(|(_, timer)| timer)
    }

    /// It runs once, however often it is set for one time.
    pub(crate) fn set(&mut self, timer: Timer, due: Time) {
        let entry = (due, timer);
        if let Err(at) = self.0.binary_search(&entry) {
            self.0.insert(at, entry);
        }
    }

    /// Moves `timer` from the time in `set` to `due`. `None` stops it.
    pub(crate) fn reset(&mut self, timer: Timer, set: &mut Option<Time>, due: Option<Time>) {
        if let Some(old) = std::mem::replace(set, due)
            && let Ok(at) = self.0.binary_search(&(old, timer.clone()))
        {
            self.0.remove(at);
        }
        if let Some(due) = due {
            self.set(timer, due);
        }
    }

    /// Stops `timer`, whenever it is due.
    pub(crate) fn stop(&mut self, timer: &Timer) {
        while let Some(at) = self.0.iter().position(|(_, other)| other == timer) {
            self.0.remove(at);
        }
    }
}

// Finding a holder.

/// The longest timeout that a measurement gives. The server's answers include its origin's time.
pub(crate) const LONGEST_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time between the rounds of a fetch, for when every step fails at once.
pub(crate) const ROUND_GAP: Duration = Duration::from_millis(250);
/// How often a fetch that was told to wait asks again.
pub(crate) const WAIT_POLL: Duration = Duration::from_millis(500);
/// How long "wait" keeps a fetch alive, and keep-alives a pass: a minute more than a server waits.
pub(crate) const LONGEST_WAIT: Duration = MAX_ORIGIN_WAIT.saturating_add(Duration::from_secs(60));
/// How long a download waits for a busy server, since giving up would lose what it has.
pub(crate) const BUSY_WAIT: Duration = Duration::from_secs(90);
/// The least timeout once a retry has proved needless. It doubles with each further one.
pub(crate) const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// The greatest: enough for a 2 Mbit/s channel that a hundred routers share.
pub(crate) const MAX_BACKOFF: Duration = Duration::from_secs(4);
/// Answers closer together than this were repeated by a link, or crossed a retry by chance.
pub(crate) const REPEATED_ANSWER: Duration = Duration::from_millis(10);
/// How long a request is remembered, as a duplicate and for its lost frames.
pub(crate) const REQUEST_MEMORY: Duration = Duration::from_secs(5);
/// How long a Cache_List node awaits its copy: longer than a server gives its origin.
pub(crate) const TUNNEL_LIFE: Duration = Duration::from_secs(90);
/// How long a reverse path lasts: AODV's active route timeout, as CLIR sets it.
pub(crate) const REVERSE_PATH_LIFE: Duration = Duration::from_secs(10);

// Transfers between daemons.

/// The longest that a live sender is silent.
pub const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// How long a puller waits for a connection, or for its next bytes.
pub const SILENCE: Duration = Duration::from_secs(4);
/// The longest that a server may wait for its origin. Other routers wait a minute more for it.
pub const MAX_ORIGIN_WAIT: Duration = Duration::from_secs(240);
/// How long a puller keeps an idle connection: less than the other end waits for a pull.
pub const IDLE_LIFE: Duration = Duration::from_secs(20);
/// How long an item's pull believes keep-alives that show no progress. A server that waits for its
/// origin shows progress, unless it is of the first release, which gives up sooner than this.
pub(crate) const ITEM_STALL: Duration = Duration::from_secs(90);
/// The same for a pull of pieces. Every server that sends those shows its progress, so this ends
/// only pulls that wait for each other.
pub(crate) const PIECE_STALL: Duration = Duration::from_secs(10);
/// How long one piece may take, whatever the sender says of its progress.
pub(crate) const PIECE_TIME: Duration = Duration::from_secs(300);

// Reading large files.

/// An application that takes longer to come back for its next piece is slower than the mesh.
pub(crate) const DAWDLE: Duration = Duration::from_millis(200);
/// A segment that could not be fetched is tried again by a reader that gets there after this long.
pub(crate) const SEGMENT_FAILURE_LIFE: Duration = Duration::from_secs(15);
/// How long the first recipe of a segment waits for the others, so that one request gets their seeds.
pub(crate) const GATHER_RECIPES: Duration = Duration::from_millis(30);
/// The longest that a piece waits for a better recipe.
pub(crate) const HOLD_FOR_RECIPE: Duration = Duration::from_millis(500);
/// How long contention is believed: longer than the time between two pulls of a slow download.
pub(crate) const CONTENTION_LIFE: Duration = Duration::from_secs(10);

// What is kept, and telling the neighbours of it.

/// What has not been asked for in this long is not in use, and makes way for a large file.
pub(crate) const ITEM_IDLE: Duration = Duration::from_secs(3600);
/// A version that was used this recently does not make way for one that is only passing.
pub(crate) const VERSION_IN_USE: Duration = Duration::from_secs(60);
/// How long the last pieces stay in memory, for a neighbour that is a little behind.
pub(crate) const RECENT_PIECE_LIFE: Duration = Duration::from_secs(10);
/// A placement plan is made anew once its extent has been left alone for this long.
pub(crate) const OWN_PLAN_LIFE: Duration = Duration::from_secs(10);
/// How long another router's plan is believed. By then it has said what came of it.
pub(crate) const PEER_PLAN_LIFE: Duration = Duration::from_secs(10);
/// The first change to the held segments is announced after this long. The gap then grows with the
/// time for which changes have kept coming, so a long download costs few announcements.
pub(crate) const SEGMENTS_FIRST_GAP: Duration = Duration::from_millis(10);
/// That gap grows no further, so that neighbours can still draw on a download under way.
pub(crate) const SEGMENTS_LONGEST_GAP: Duration = Duration::from_secs(5);
/// The gap under contention. Each announcement is passed on by every neighbour, at the slowest rate
/// of the radio.
pub(crate) const SEGMENTS_CONTENDED_GAP: Duration = Duration::from_secs(20);
/// Broadcasts get lost, so the last of those announcements is repeated after this long.
pub(crate) const SEGMENTS_REPEAT: Duration = Duration::from_secs(2);

// Discovery.

/// The first hellos and announcements come this fast, and then half as fast each time, because an
/// interface that has just come up may not carry them yet.
pub(crate) const FIRST_HELLO_GAP: Duration = Duration::from_millis(500);
/// One small flood from each server this often is all that discovery costs at rest.
pub(crate) const ANNOUNCE_EVERY: Duration = Duration::from_secs(30);
/// How long a server's announcement is believed. Two in a row may be lost.
pub(crate) const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(100);
/// The least time between two answers to newcomers, since one answer serves all that have just
/// come.
pub(crate) const WELCOME_GAP: Duration = Duration::from_millis(250);
/// Longer than a flood takes to cross a mesh.
pub(crate) const FLOOD_TRANSIT: Duration = Duration::from_secs(3);
/// How long a zone message is remembered, so that its copies are not passed on.
pub(crate) const FLOOD_MEMORY: Duration = Duration::from_secs(10);
/// The wait before the first probe, so that hellos can arrive first. It doubles while probes fail.
pub(crate) const FIRST_PROBE: Duration = Duration::from_millis(500);
/// It doubles no further, so that a neighbour that comes back is soon found.
pub(crate) const LONGEST_PROBE_RETRY: Duration = Duration::from_secs(30);
/// Between the probes that keep a subscription, or knowledge of servers, alive.
pub(crate) const PROBE_RENEWAL: Duration = Duration::from_secs(10);
/// Between probes when all is well.
pub(crate) const PROBE_AT_REST: Duration = Duration::from_secs(300);
/// How long a neighbour gets broadcasts by unicast. Two renewals in a row may be lost.
pub(crate) const SUBSCRIPTION_LIFE: Duration = Duration::from_secs(35);
/// Routes move, so a hop count is believed for this long.
pub(crate) const DISTANCE_LIFE: Duration = Duration::from_secs(300);

// The health of sources.

/// A source that has acknowledged nothing for this long is checked. A needless check costs one
/// handshake.
pub const LATE: Duration = Duration::from_millis(400);
/// The same for a router that has been heard since the wait began. It sends a keep-alive each second.
pub const LATE_AGAIN: Duration = Duration::from_millis(1500);
/// The least patience of a check. Its 15 handshakes all fail once in five million times on a link
/// that loses a fifth of its packets each way.
pub const CHECK: Duration = Duration::from_millis(1500);
/// The time between the handshakes of a check.
pub const CHECK_GAP: Duration = Duration::from_millis(100);
/// The part of a server's check after which the other routers are told to begin theirs.
pub(crate) const CHECK_ALONE: Duration = Duration::from_millis(400);
/// The least time between two such warnings about one server, since each is a flood. A server that
/// hears one announces itself, and is not taken for dead for so long: searches still reach it.
pub(crate) const WARNING_GAP: Duration = Duration::from_secs(10);
/// The least and the most time between two checks of a source that is down.
pub const RECHECK: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));
/// The handshakes of each of those. One that fails changes nothing.
pub(crate) const RECHECK_ATTEMPTS: u32 = 2;
/// How long a connection may take while its source is not known to be down.
pub const CONNECT: Duration = Duration::from_secs(10);
/// And if it goes down meanwhile. A radio or a line that fades for a moment then fails nobody.
pub(crate) const CONNECT_INTO_OUTAGE: Duration = Duration::from_secs(5);
/// And if it was down already. No request fails untried, so a wrong verdict costs only this haste.
pub const CONNECT_IN_OUTAGE: Duration = Duration::from_millis(600);

/// How long a request waits for a source that is down, by whether it `was_down` at its start.
pub const fn patience_in_outage(was_down: bool) -> Duration {
    if was_down { CONNECT_IN_OUTAGE } else { CONNECT_INTO_OUTAGE }
}

/// How long a way that is expected to fail has to itself, before the next starts beside it.
pub const HEAD_START: Duration = Duration::from_millis(50);
/// How long an index waits for word of a pinned version, whose files are all there.
pub const PINS_FIRST: Duration = Duration::from_millis(100);
/// How long others come before a source that took a request and left it unanswered.
pub(crate) const BACK_OFF: Duration = Duration::from_secs(30);
/// How long an origin's fault is believed with no further sign of it.
pub(crate) const FAULT_LIFE: Duration = Duration::from_secs(300);
/// How long a router's rate is believed. A slow one is then tried again.
pub(crate) const RATE_LIFE: Duration = Duration::from_secs(60);
/// For how long a sign of life from the uplink will do for somebody who asks whether that works.
pub(crate) const UPLINK_NEWS: Duration = Duration::from_secs(4);
/// How long a holder that sent bad bytes is not asked, since each try wastes a transfer.
pub(crate) const FORGERY_PENALTY: Duration = Duration::from_secs(600);
/// And one that offered pieces but sent none. That may have been a passing fault.
pub(crate) const STALL_PENALTY: Duration = Duration::from_secs(60);

// The scheme `auto`.

/// A neighbour often has the item or a route, and then no flood need cross the mesh. This is how
/// long the neighbours get to say so; a later answer still counts.
pub(crate) const NEXT_DOOR: Duration = Duration::from_millis(15);
/// How long after missing a route a router stays off Cache_Lists.
pub(crate) const SETTLING: Duration = Duration::from_secs(600);
/// A router that has been silent this long may have lost its cache, or be gone.
pub(crate) const LISTING_LIFE: Duration = Duration::from_secs(3600);
/// Changes gather for up to this long, which also lets the reply that caused them clear the air.
pub(crate) const GATHER_CHANGES: Duration = Duration::from_millis(400);
/// Gossip with no change to go with it is sent no more often than this.
pub(crate) const GOSSIP_GAP: Duration = Duration::from_secs(10);
/// Broadcasts get lost, so a busy router repeats its whole summary after this long.
pub(crate) const SUMMARY_REPEAT: Duration = Duration::from_secs(120);
