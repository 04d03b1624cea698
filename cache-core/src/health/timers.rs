//! The timers by which a source is judged, each with its reason.

use std::time::Duration;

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
pub const CHECK_ALONE: Duration = Duration::from_millis(400);

/// The least time between two such warnings about one server, since each is a flood. A server that
/// hears one announces itself, and is not taken for dead for so long: searches still reach it.
pub const WARNING_GAP: Duration = Duration::from_secs(10);

/// The least and the most time between two checks of a source that is down.
pub const RECHECK: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// The handshakes of each of those. One that fails changes nothing.
pub const RECHECK_ATTEMPTS: u32 = 2;

/// How long a connection may take while its source is not known to be down.
pub const CONNECT: Duration = Duration::from_secs(10);

/// And if it goes down meanwhile. A radio or a line that fades for a moment then fails nobody.
pub const CONNECT_INTO_OUTAGE: Duration = Duration::from_secs(5);

/// And if it was down already. No request fails untried, so a wrong verdict costs only this haste.
pub const CONNECT_IN_OUTAGE: Duration = Duration::from_millis(600);

/// How long a way that is expected to fail has to itself, before the next starts beside it.
pub const HEAD_START: Duration = Duration::from_millis(50);

/// How long an index waits for word of a pinned version, whose files are all there.
pub const PINS_FIRST: Duration = Duration::from_millis(100);

/// How long others come before a source that took a request and left it unanswered.
pub const BACK_OFF: Duration = Duration::from_secs(30);

/// How long an origin's fault is believed with no further sign of it.
pub const FAULT_LIFE: Duration = Duration::from_secs(300);

/// How long a router's rate is believed. A slow one is then tried again.
pub const RATE_LIFE: Duration = Duration::from_secs(60);

/// How long a request waits for a source that is down, by whether it `was_down` at its start.
pub const fn patience_in_outage(was_down: bool) -> Duration {
    if was_down { CONNECT_IN_OUTAGE } else { CONNECT_INTO_OUTAGE }
}

/// For how long a sign of life from the uplink will do for somebody who asks whether that works.
pub const UPLINK_NEWS: Duration = Duration::from_secs(4);

/// Two announcements in a row may be lost.
pub(crate) const ANNOUNCEMENT_LIFE: Duration = Duration::from_secs(100);
