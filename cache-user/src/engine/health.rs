//! The node's model of health: feeding it, reading it, and running the checks that it asks for.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use cache_core::sources::{Check, Condition, Fault, Origin, Outlook, Subject};
use cache_core::{Addr, Endpoint, Time, timers};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::{Cache, Engine};
use crate::net::{IfIndex, OnFailure, connect, fault_of, race};

/// A link that brings so many packets a second is alive. A full one of 256 kbit/s brings 10 to 20.
const BUSY: f32 = 6.0;

pub(super) async fn run_check(engine: Engine, check: Check) {
    let (began, subject) = (Instant::now(), &check.subject);
    let handshake = async {
        match (subject, engine.origin.get()) {
            (Subject::Peer(peer), _) => {
                check_peer(&engine, peer, check.attempts, check.patience).await
            }
            (Subject::Origin(it), Some(origins)) => origins.check(it, check.attempts).await,
            _ => Err(Fault::Barred),
        }
    };
    let result = tokio::select! {
        biased;
        result = handshake => result,
        () = lose_patience(&engine, &check) => Err(Fault::Silent),
    };
    log::debug!("checked {subject:?} in {:?}: {result:?}", began.elapsed());
    engine.event(|node| node.handle_check(subject, result));
}

async fn lose_patience(engine: &Engine, check: &Check) {
    let link = match &check.subject {
        Subject::Origin(Origin { addr: Some(addr), .. }) if check.minds_queue => {
            let to = Addr::from(addr.ip());
            engine.host.with(|host| host.routes.lookup(&to, crate::os::now())).map(|it| it.link)
        }
        _ => None,
    };
    let (began, received) = (Instant::now(), || link.and_then(IfIndex::received_packets));
    // What was on its way when the link died does not count.
    sleep(check.patience / 3).await;
    let mut window = check.patience * 2 / 3;
    loop {
        let before = received();
        sleep(window).await;
        let packets = received().zip(before).map_or(0, |(now, before)| now.saturating_sub(before));
        if (packets as f32) < BUSY * window.as_secs_f32() || began.elapsed() >= timers::CONNECT {
            return;
        }
        window = timers::CHECK;
    }
}

/// A frozen daemon's kernel completes a handshake too, but only the daemon closes the connection.
async fn check_peer(
    engine: &Engine,
    peer: &Endpoint,
    attempts: u32,
    patience: Duration,
) -> Result<Duration, Fault> {
    let own = engine.host.with(|host| host.node.config().addresses.toward(&peer.addr));
    let (began, is_connected) = (Instant::now(), std::cell::Cell::new(false));
    let attempts = (0..attempts).map(async |_| {
        let mut stream = connect(peer, own, None, None).await?;
        is_connected.set(true);
        _ = stream.shutdown().await;
        _ = stream.read(&mut [0]).await;
        io::Result::Ok(())
    });
    match timeout(patience, race(attempts, timers::CHECK_GAP, OnFailure::FirstDecides)).await {
        Ok(ended) => ended.map(|()| began.elapsed()).map_err(|error| fault_of(&error)),
        Err(_) => Err(if is_connected.get() { Fault::Stalled } else { Fault::Silent }),
    }
}

impl Cache {
    /// What is known of the ways to `url`, which is at `origin`.
    pub(crate) fn outlook(&self, url: &str, origin: &str) -> Outlook {
        self.0.host.event(|node| node.outlook(url, origin))
    }

    /// Whether the web can be reached from here, by any gateway or by this router's own route.
    pub(crate) fn uplink(&self) -> Condition {
        self.0.host.event(|node| node.uplink())
    }

    /// The state of this router's own uplink. If that is not recent, it is checked, and is
    /// [`Condition::Suspect`] until then.
    pub(crate) fn verify_uplink(&self) -> Condition {
        self.0.event(|node| {
            node.verify_uplink();
            node.own_uplink()
        })
    }

    /// Whether a daemon of any release runs at `addr`.
    pub(crate) async fn is_alive(&self, addr: Addr, patience: Duration) -> bool {
        check_peer(&self.0, &self.0.endpoint(addr), 2, patience).await.is_ok()
    }

    /// How long the mesh gets to answer a search.
    pub(crate) fn search_time(&self) -> Duration {
        self.0.host.with(|host| host.node.config().settings.search_timer.0)
    }

    pub(crate) fn last_address(&self, origin: &str) -> Option<SocketAddr> {
        self.0.host.event(|node| node.last_address(origin))
    }

    pub(crate) fn hear_origin(&self, origin: &Origin, handshake: Option<Duration>) {
        self.0.event(|node| node.hear_origin(origin, handshake));
    }

    pub(crate) fn hear_response(&self, origin: &Origin) {
        self.0.event(|node| node.hear_response(origin));
    }

    pub(crate) fn suspect_origin(&self, origin: &Origin) {
        self.0.event(|node| node.suspect_origin(origin));
    }

    pub(crate) fn fail_origin(&self, origin: &Origin, fault: Fault) {
        self.0.event(|node| node.fail_origin(origin, fault));
    }

    pub(crate) fn hear_through_server(&self, url: &str, origin: &str, reached: bool) {
        self.0.host.event(|node| node.hear_through_server(url, origin, reached));
    }

    pub(crate) fn await_server(&self, url: &str, began: Time) {
        self.0.event(|node| node.await_server(url, began));
    }
}
