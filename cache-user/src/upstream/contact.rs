//! Telling the model of health what one connection shows of its origin.
//!
//! Dead is not slow: an origin that thinks for a minute still acknowledges the request, and every
//! TCP keep-alive after it.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use cache_core::sources::{Fault, Origin, Outlook};
use cache_core::timers;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

use super::error::OriginError;
use crate::engine::Cache;
use crate::net::fault_of;
use crate::net::guard::Reach;
use crate::net::idle_timeout::Watch;
use crate::os::tcp;
use crate::timers::{CONTACT_POLL, DEAD_ALONE};

/// The seconds of silence before the first keep-alive, and before the last. They double in between.
const KEEP_ALIVES: (u64, u64) = (1, 32);

/// One connection's origin, from before its name is resolved.
#[derive(Clone)]
pub(crate) struct Contact(Rc<ContactState>);

struct ContactState {
    cache: Cache,
    url: String,
    origin: RefCell<Origin>,
    /// Since when something that was sent has gone unacknowledged.
    unanswered: Cell<Option<Instant>>,
}

impl Contact {
    /// For a request for `url`, which is at `host` and `port`.
    pub(crate) fn new(cache: &Cache, url: &str, (host, port): (&str, u16)) -> Self {
        let (url, origin) = (url.to_owned(), Origin::named(name(host, port)).into());
        Self(Rc::new(ContactState { cache: cache.clone(), url, origin, unanswered: None.into() }))
    }

    fn origin(&self) -> Origin {
        self.0.origin.borrow().clone()
    }

    pub(super) fn outlook(&self) -> Outlook {
        self.0.cache.outlook(&self.0.url, &self.origin().name)
    }

    /// For a request that begins now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + timers::patience_in_outage(self.outlook().is_hopeless)
    }

    pub(super) fn last_address(&self) -> Option<SocketAddr> {
        self.0.cache.last_address(&self.origin().name)
    }

    /// Its client has chosen an address that says nothing of the name.
    pub(super) fn rename(&self, addr: SocketAddr) {
        self.0.origin.replace(Origin::named(name(&addr.ip().to_string(), addr.port())));
    }

    pub(super) fn set_address(&self, addr: SocketAddr) {
        let origin = &mut *self.0.origin.borrow_mut();
        (origin.addr, origin.is_private) = (Some(addr), !Reach::PublicAnd(&[]).permits(addr.ip()));
    }

    pub(super) fn connected(&self, addr: SocketAddr, handshake: Duration) {
        self.set_address(addr);
        self.0.cache.hear_origin(&self.origin(), Some(handshake));
    }

    pub(super) fn answered(&self) {
        self.0.unanswered.set(None);
        self.0.cache.hear_response(&self.origin());
    }

    pub(super) fn is_late(&self) -> bool {
        self.0.unanswered.get().is_some_and(|since| since.elapsed() >= timers::LATE)
    }

    /// Runs `connecting`, but in an outage only until `deadline`.
    pub(crate) async fn connect<T>(
        &self,
        connecting: impl Future<Output = Result<T, OriginError>>,
        deadline: Instant,
    ) -> Result<T, OriginError> {
        let (cache, began) = (&self.0.cache, Instant::now());
        let hopeless = async {
            loop {
                sleep(timers::CHECK_GAP).await;
                let Outlook { is_hopeless, has_better_gateway, .. } = self.outlook();
                if is_hopeless || began.elapsed() >= timers::LATE {
                    cache.suspect_origin(&self.origin());
                }
                if is_hopeless && Instant::now() >= deadline
                    || has_better_gateway && began.elapsed() >= timers::LATE
                {
                    return;
                }
            }
        };
        let connected = tokio::select! {
            biased;
            connected = connecting => connected,
            () = hopeless => return Err(OriginError::ConnectTimeout),
        };
        connected.inspect_err(|error| {
            let fault = match fault(error) {
                Fault::Barred => Fault::Barred,
                _ if began.elapsed() >= timers::CHECK => Fault::Silent,
                fault => fault,
            };
            cache.fail_origin(&self.origin(), fault);
        })
    }

    /// Returns if the request that has just been sent is never going to be acknowledged.
    pub(super) async fn lost(&self) {
        let began = Instant::now();
        loop {
            sleep(timers::CHECK_GAP).await;
            if self.0.unanswered.get().is_none() {
                return std::future::pending().await;
            }
            let outlook = self.outlook();
            let is_down = outlook.is_failing || outlook.is_hopeless;
            if self.is_late() && is_down || began.elapsed() >= DEAD_ALONE && outlook.is_heard {
                return;
            }
        }
    }
}

/// What the model of health calls an origin.
pub(crate) fn name(host: &str, port: u16) -> String {
    format!("{host}:{port}")
}

pub(super) fn fault(error: &OriginError) -> Fault {
    match error {
        OriginError::Connect(error) => fault_of(error),
        OriginError::ConnectTimeout => Fault::Silent,
        OriginError::Dns(error) if crate::os::is_lookup_unanswered(error) => Fault::Unresolved,
        OriginError::Parent(_) => Fault::Refused,
        _ => Fault::Barred,
    }
}

/// Looks at an open connection while it waits.
pub(super) struct Watcher {
    contact: Contact,
    timer: Pin<Box<Sleep>>,
    /// The seconds of silence after which the kernel sends a keep-alive. 0 while it sends none.
    keep_alive: u64,
    /// How long something may go unacknowledged before the origin is suspected again.
    patience: Duration,
}

impl Watcher {
    pub(super) fn new(contact: Contact) -> Self {
        Self {
            contact,
            timer: Box::pin(sleep(CONTACT_POLL)),
            keep_alive: 0,
            patience: timers::LATE,
        }
    }

    /// Returns the time until the next look.
    fn look(&mut self, stream: &TcpStream) -> Option<Duration> {
        let (ContactState { cache, unanswered, .. }, now) = (&*self.contact.0, Instant::now());
        let silence = tcp::silence(stream).ok()?;
        let waited = unanswered.get().map(|since| now - since);
        let is_heard = silence.of_packets < waited.unwrap_or(CONTACT_POLL).min(2 * CONTACT_POLL);
        if is_heard {
            cache.hear_origin(&self.contact.origin(), None);
        }
        if is_heard || !silence.awaits_answer {
            unanswered.set(None);
            self.patience = timers::LATE;
        } else if waited.is_some_and(|waited| waited >= self.patience) {
            self.patience *= 2;
            cache.suspect_origin(&self.contact.origin());
        } else if waited.is_none() {
            unanswered.set(Some(now));
        }

        let (first, last) = KEEP_ALIVES;
        let wanted = match (silence.of_data.as_secs() + 1).next_power_of_two() {
            _ if silence.awaits_answer => self.keep_alive,
            _ if silence.of_data < CONTACT_POLL => self.keep_alive.min(first),
            seconds if seconds <= last => seconds,
            _ => 0,
        };
        if std::mem::replace(&mut self.keep_alive, wanted) != wanted {
            // The kernel is not to end the connection: an outage may be over in a minute.
            let timing =
                TcpKeepalive::new().with_interval(Duration::from_secs(2)).with_retries(127);
            _ = match wanted {
                0 => SockRef::from(stream).set_keepalive(false),
                _ => SockRef::from(stream)
                    .set_tcp_keepalive(&timing.with_time(Duration::from_secs(wanted))),
            };
        }
        Some(CONTACT_POLL.max(silence.of_data.min(waited.unwrap_or(Duration::MAX)) / 16))
    }
}

impl Watch for Watcher {
    fn sent(&mut self) {
        let unanswered = &self.contact.0.unanswered;
        if unanswered.get().is_none() {
            unanswered.set(Some(Instant::now()));
            self.timer.as_mut().reset(Instant::now() + CONTACT_POLL);
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>, stream: &TcpStream) {
        while self.timer.as_mut().poll(cx).is_ready() {
            let rest = self.look(stream).unwrap_or(Duration::from_secs(KEEP_ALIVES.1));
            self.timer.as_mut().reset(Instant::now() + rest);
        }
    }
}
