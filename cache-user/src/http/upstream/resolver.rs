//! Looking names up, and how that has gone lately. The system's resolver is one for the process.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cache_core::health::timers;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::http::intercept::is_placeholder;
use crate::os::is_lookup_unanswered;

/// A dead name server must not tie up every thread: the disk needs some too.
const MAX_LOOKUPS: usize = 4;
static LOOKUPS: Semaphore = Semaphore::const_new(MAX_LOOKUPS);

/// A lookup has been late since the last one was answered.
static IS_LATE: AtomicBool = AtomicBool::new(false);

/// The lookups since then that have timed out, with all the resolver's own retries.
static TIMEOUTS: AtomicU8 = AtomicU8::new(0);

/// One may be the fault of a single domain's servers.
const TIMEOUTS_IF_DOWN: u8 = 2;

/// `patience` counts from when the lookup has its turn.
pub(super) async fn resolve(
    host: &str,
    port: u16,
    patience: Duration,
) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let host = host.to_owned();
    let lookup = async {
        let turn = LOOKUPS.acquire().await;
        let lookup = spawn_blocking(move || {
            let (_held_even_if_nobody_waits, began) = (turn, Instant::now());
            let found = (host, port).to_socket_addrs().map(Vec::from_iter);
            // It is this router's own entry, for clients, while DNS is gone.
            if found.iter().flatten().any(|it| is_placeholder(it.ip())) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            if !found.as_ref().is_err_and(is_lookup_unanswered) {
                IS_LATE.store(false, Relaxed);
                TIMEOUTS.store(0, Relaxed);
            } else if began.elapsed() >= timers::CHECK {
                TIMEOUTS.store(TIMEOUTS_IF_DOWN.min(TIMEOUTS.load(Relaxed) + 1), Relaxed);
            }
            found
        });
        timeout(patience, lookup).await??
    };
    match TIMEOUTS.load(Relaxed) {
        TIMEOUTS_IF_DOWN => timeout(timers::CONNECT_IN_OUTAGE, lookup).await?,
        _ => lookup.await,
    }
}

pub(super) fn is_late() -> bool {
    IS_LATE.load(Relaxed)
}

pub(super) fn note_late() {
    IS_LATE.store(true, Relaxed);
}

/// Whether no lookup is under way.
pub(super) fn is_idle() -> bool {
    LOOKUPS.available_permits() == MAX_LOOKUPS
}
