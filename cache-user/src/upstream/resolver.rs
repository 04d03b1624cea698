//! Looking names up, and how that has gone lately. The system's resolver is one for the process.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use cache_core::timers;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::net::intercept::redirect::is_placeholder;
use crate::os::is_lookup_unanswered;
use crate::runtime::task;
use crate::timers::STALE_ADDRESS_AFTER;

/// A dead name server must not tie up every thread: the disk needs some too.
const MAX_LOOKUPS: usize = 4;
static LOOKUPS: Semaphore = Semaphore::const_new(MAX_LOOKUPS);

/// A lookup has been late since the last one was answered.
static IS_LATE: AtomicBool = AtomicBool::new(false);

type Resolution = watch::Receiver<Option<io::Result<Vec<IpAddr>>>>;

struct Names {
    /// A name has one lookup at a time, or one slow domain would take every turn.
    running: Vec<(String, Resolution)>,
    /// Those that have timed out, with all the resolver's own retries, since the last answer.
    timed_out: Vec<String>,
}

static NAMES: Mutex<Names> = Mutex::new(Names { running: Vec::new(), timed_out: Vec::new() });

/// One may be the fault of a single domain's servers.
const TIMEOUTS_IF_DOWN: usize = 2;

fn names() -> MutexGuard<'static, Names> {
    NAMES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `patience` counts from when the lookup has its turn.
pub(super) async fn resolve(
    host: &str,
    port: u16,
    patience: Duration,
) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let lookup = async {
        let mut answer = join_or_start(host).await;
        let answer = timeout(patience, answer.wait_for(Option::is_some)).await?;
        match answer.as_deref() {
            Ok(Some(Ok(found))) => Ok(found.iter().map(|&it| (it, port).into()).collect()),
            Ok(Some(Err(error))) => Err(io::Error::new(error.kind(), error.to_string())),
            _ => Err(io::ErrorKind::Interrupted.into()),
        }
    };
    let is_down = names().timed_out.len() >= TIMEOUTS_IF_DOWN;
    if is_down { timeout(timers::CONNECT_IN_OUTAGE, lookup).await? } else { lookup.await }
}

async fn join_or_start(host: &str) -> Resolution {
    let running = || names().running.iter().find(|it| it.0 == host).map(|it| it.1.clone());
    if let Some(answer) = running() {
        return answer;
    }
    let turn = LOOKUPS.acquire().await;
    running().unwrap_or_else(|| {
        let (host, (sender, answer)) = (host.to_owned(), watch::channel(None));
        names().running.push((host.clone(), answer.clone()));
        drop(task::blocking(move || {
            let (_held_even_if_nobody_waits, found) = (turn, look_up(&host));
            names().running.retain(|it| it.0 != host);
            sender.send_replace(Some(found));
        }));
        answer
    })
}

fn look_up(host: &str) -> io::Result<Vec<IpAddr>> {
    let began = Instant::now();
    let found = (host, 0).to_socket_addrs().map(|all| Vec::from_iter(all.map(|it| it.ip())));
    // It is this router's own entry, for clients, while DNS is gone.
    if found.iter().flatten().any(|&it| is_placeholder(it)) {
        return Err(io::ErrorKind::TimedOut.into());
    }
    let timed_out = &mut names().timed_out;
    if !found.as_ref().is_err_and(is_lookup_unanswered) {
        IS_LATE.store(false, Relaxed);
        timed_out.clear();
    } else if began.elapsed() >= timers::CHECK
        && timed_out.len() < TIMEOUTS_IF_DOWN
        && timed_out.iter().all(|it| it != host)
    {
        timed_out.push(host.to_owned());
    }
    found
}

/// How long to wait for the address of a name that has had one before.
pub(super) fn patience() -> Duration {
    if IS_LATE.load(Relaxed) { timers::HEAD_START } else { STALE_ADDRESS_AFTER }
}

pub(super) fn note_late() {
    IS_LATE.store(true, Relaxed);
}

/// Whether no lookup is under way.
pub(super) fn is_idle() -> bool {
    LOOKUPS.available_permits() == MAX_LOOKUPS
}
