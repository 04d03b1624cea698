//! Pulling an item from another daemon, from its start or from where the last pull broke.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use cache_core::wire::stream::{MAX_RECORD, Pull, Record, Start};
use cache_core::{
    BodyHash, Breakage, Counter, Endpoint, Expiry, FetchId, Head, ItemError, ItemId, Refusal, Seal,
};
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::Engine;
use super::inflow::{Inflow, MAX_BODY};
use super::records::Connection;
use crate::kernel::now;
use crate::net::connect;
use crate::store::Object;

/// A live peer sends at least a keep-alive each second.
const SILENCE: Duration = Duration::from_secs(4);

/// How long keep-alives that show no progress are believed: longer than a server gives its origin.
const STALL: Duration = Duration::from_secs(90);

/// A shorter body is verified before anybody sees any of it.
const VERIFIED_FIRST: u64 = 16 << 10;

/// Why a pull stopped short.
enum Stop {
    Io(io::Error),
    Broke(Breakage),
    Unwanted,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<ItemError> for Stop {
    fn from(error: ItemError) -> Self {
        Self::Broke(Breakage::Bad(error))
    }
}

struct Transfer {
    engine: Engine,
    fetch: FetchId,
    pull: Pull,
    redial: Option<Duration>,
    /// The copy whose body [`Pull::have`] names.
    held: Option<Rc<Object>>,
    inflow: Option<Inflow>,
}

impl Engine {
    pub(super) async fn pull(
        self,
        fetch: FetchId,
        from: Endpoint,
        mut pull: Pull,
        redial: Option<Duration>,
    ) {
        let inflow = self.with(|inner| inner.pending(fetch).inflow.take());
        let held = self.held(&pull.id).and_then(|item| item.object()).filter(|_| inflow.is_none());
        pull.offset = inflow.as_ref().map_or(0, Inflow::received);
        pull.have = held.as_ref().map(|object| object.body_hash);
        let mut transfer = Transfer { engine: self.clone(), fetch, pull, redial, held, inflow };

        let breakage = match transfer.run(from).await {
            Ok(()) => return,
            Err(Stop::Unwanted) => return self.abandon(fetch),
            Err(Stop::Broke(breakage)) => breakage,
            Err(Stop::Io(error)) => {
                debug!("a pull from {from} broke: {error}");
                let received = transfer.inflow.as_ref().map_or(0, Inflow::received);
                Breakage::Lost { progressed: received > transfer.pull.offset }
            }
        };
        // What no reader has seen is not worth resuming, and may be what was wrong.
        let inflow = transfer.inflow.take().filter(Inflow::has_begun);
        self.with(|inner| inner.pending(fetch).inflow = inflow);
        self.turn(|turn| turn.handle_breakage(fetch, breakage));
    }
}

impl Transfer {
    async fn run(&mut self, from: Endpoint) -> Result<(), Stop> {
        let (mut connection, start) = self.open(from).await?;
        self.check(&start)?;
        let expiry = start.remaining.from_now(now()).within(start.head.lifetime(), now());
        if start.unchanged {
            let held = self.held.take().ok_or(ItemError::Malformed)?;
            let Record::End(seal) = next(&self.engine, self.pull.id, &mut connection).await? else {
                return Err(ItemError::Malformed.into());
            };
            self.verify(&seal, &start.head, &held.body_hash, held.body_len)?;
            self.engine
                .complete_at_once(self.fetch, &Rc::new(held.renewed(start.head, seal, expiry)));
        } else {
            self.held = None;
            self.receive(&mut connection, start, expiry).await?;
        }
        self.engine.with(|inner| inner.idle.put(from, connection));
        Ok(())
    }

    /// Sends the pull, and waits for the item to start.
    async fn open(&self, from: Endpoint) -> Result<(Connection, Start), Stop> {
        let ask = async |mut connection: Connection| {
            connection.send(&Record::Pull(self.pull.clone())).await?;
            match next(&self.engine, self.pull.id, &mut connection).await? {
                Record::Start(start) => Ok((connection, start)),
                _ => Err(ItemError::Malformed.into()),
            }
        };
        if let Some(connection) = self.engine.with(|inner| inner.idle.take(&from)) {
            match ask(connection).await {
                // The peer closed it while it was idle.
                Err(Stop::Io(error)) if error.kind() != io::ErrorKind::TimedOut => {}
                result => return result,
            }
        }
        let own = self.engine.with(|inner| inner.node.config().addresses.toward(&from.addr));
        let stream =
            timeout(SILENCE, connect(&from, own, self.redial)).await.map_err(io::Error::from)??;
        ask(Connection::new(stream, MAX_RECORD)?).await
    }

    /// All that can be checked before the body.
    fn check(&self, start: &Start) -> Result<(), Stop> {
        if start.head.key().id() != self.pull.id {
            return Err(ItemError::WrongId.into());
        }
        if start.body_len.is_some_and(|len| len > MAX_BODY) {
            return Err(ItemError::TooLong.into());
        }
        if let Some((seal, body_hash)) = &start.sealed {
            self.verify(seal, &start.head, body_hash, start.body_len.ok_or(ItemError::Malformed)?)?;
        }
        let continues = |inflow: &Inflow| {
            let lengths = inflow.body_len.zip(start.body_len);
            // Readers have a doubted head already, so that one is what the seal must cover.
            let same = inflow.head == start.head
                || !inflow.is_doubted() && inflow.head.same_response(&start.head);
            same && lengths.is_none_or(|(a, b)| a == b)
        };
        // Another version is no forgery, but no use either.
        if self.inflow.as_ref().is_some_and(|inflow| !continues(inflow)) {
            return Err(Stop::Broke(Breakage::Refused(Refusal::NotHeld)));
        }
        Ok(())
    }

    fn verify(
        &self,
        seal: &Seal,
        head: &Head,
        body_hash: &BodyHash,
        body_len: u64,
    ) -> Result<(), ItemError> {
        self.engine.with(|inner| {
            seal.verify(&self.pull.id, head, body_hash, body_len, &inner.node.config().trust)
        })
    }

    async fn receive(
        &mut self,
        connection: &mut Connection,
        start: Start,
        expiry: Expiry,
    ) -> Result<(), Stop> {
        let fresh = || {
            Inflow::new(self.engine.clone(), self.fetch, start.head.clone(), start.body_len, expiry)
        };
        let has_keys = self.engine.with(|inner| !inner.node.config().trust.0.is_empty());
        let inflow = self.inflow.get_or_insert_with(fresh);
        inflow.flow.state.borrow_mut().doubted |= has_keys && start.sealed.is_none();
        (inflow.head, inflow.expiry) = (start.head, expiry);
        inflow.body_len = inflow.body_len.or(start.body_len);
        // To wait for a seal that proves nothing would only hold up a slow origin's stream.
        let streams = start.sealed.is_none() && !has_keys && start.body_len != Some(0);
        let at_once = !streams && start.body_len.is_some_and(|len| len < VERIFIED_FIRST);
        if !at_once && !inflow.has_begun() {
            inflow.begin().ok_or(Stop::Unwanted)?;
        }
        let seal = loop {
            match next(&self.engine, self.pull.id, connection).await? {
                Record::Data(data) => {
                    let len = data.len() as u64;
                    if inflow.received() + len > inflow.body_len.unwrap_or(MAX_BODY) {
                        return Err(ItemError::TooLong.into());
                    }
                    self.engine.with(|inner| inner.node.count(Counter::ReplyBytes, len));
                    inflow.push(&data).await.map_err(|_| Stop::Unwanted)?;
                }
                Record::End(seal) => break seal,
                _ => return Err(ItemError::Malformed.into()),
            }
        };
        if inflow.body_len.is_some_and(|len| len != inflow.received()) {
            return Err(ItemError::Malformed.into());
        }
        let (head, body_hash, body_len) =
            (inflow.head.clone(), inflow.body_hash(), inflow.received());
        match self.verify(&seal, &head, &body_hash, body_len) {
            Err(_) if self.pull.offset > 0 => return Err(Stop::Broke(Breakage::BadMixture)),
            verified => verified?,
        }
        if let Some(inflow) = self.inflow.take() {
            inflow.finish(seal);
        }
        Ok(())
    }
}

/// The next record that is neither a keep-alive nor a refusal.
async fn next(engine: &Engine, id: ItemId, connection: &mut Connection) -> Result<Record, Stop> {
    let (mut deadline, mut progress) = (Instant::now() + STALL, None);
    while Instant::now() < deadline {
        match connection.read(SILENCE).await? {
            Record::KeepAlive(now) => {
                if progress.replace(now).is_some_and(|before| before != now) {
                    deadline = Instant::now() + STALL;
                    engine.note_progress(id);
                }
            }
            Record::Refused(refusal) => return Err(Stop::Broke(Breakage::Refused(refusal))),
            record => return Ok(record),
        }
    }
    Err(io::Error::from(io::ErrorKind::TimedOut).into())
}
