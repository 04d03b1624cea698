//! A gateway asks the origin once. If the response may not be shared, the gateway refuses the item
//! and holds the response, and the router whose client asked claims it with a pass.
//!
//! It also holds the attachments that were too long for a datagram, until their requests come.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use cache_core::transfer::Pass;
use cache_core::{Key, Refusal};
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use lru::LruCache;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::engine::Item;
use crate::message::interim::Interim;
use crate::message::payload::Payload;
use crate::rules::fields;
use crate::runtime::task;
use crate::timers::{CLAIM_LIFE, DEPOSIT_LIFE};

/// In a pass: a [`Claim`], and what to do if nothing is held for it.
pub(crate) const CLAIM: HeaderName = HeaderName::from_static("cache-user-claim");

/// In the answer to a claim: ask the mesh again. Its other fields are for that client alone.
pub(crate) const ASK_AGAIN: HeaderName = HeaderName::from_static("cache-user-again");

const MAX_HELD: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Names one client's request at the gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ticket(blake3::Hash);

impl Ticket {
    pub(crate) fn new(hashed_nonce: &[u8], digest: &str) -> Self {
        Self(blake3::Hasher::new().update(hashed_nonce).update(digest.as_bytes()).finalize())
    }

    pub(crate) fn to_field(self) -> HeaderValue {
        fields::value(&self.0.to_hex()[..16])
    }
}

/// The proof that a ticket is this router's. Routers on the way see only the hash of its nonce, and
/// if they change the request, the ticket changes too.
#[derive(Clone)]
pub(crate) struct Claim {
    nonce: String,
    digest: String,
}

/// What the gateway does if it holds nothing for a claim: another client's request went first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Otherwise {
    /// Says [`ASK_AGAIN`] unless the URL has proved unshareable, and then sends the request.
    Again,
    Send,
    Refuse,
}

const OTHERWISE: [(Otherwise, &str); 3] =
    [(Otherwise::Again, "again"), (Otherwise::Send, "send"), (Otherwise::Refuse, "refuse")];

impl Claim {
    pub(crate) const HASHED_LEN: usize = 16;

    /// For a request for `url` with these fields.
    pub(crate) fn new(url: &str, lines: &[u8]) -> Self {
        Self { nonce: format!("{:032x}", rand::random::<u128>()), digest: Self::digest(url, lines) }
    }

    pub(crate) fn digest(url: &str, lines: &[u8]) -> String {
        blake3::Hasher::new().update(url.as_bytes()).update(b"\n").update(lines).finalize().to_hex()
            [..32]
            .into()
    }

    pub(crate) fn hashed_nonce(&self) -> String {
        blake3::hash(self.nonce.as_bytes()).to_hex()[..Self::HASHED_LEN].into()
    }

    pub(crate) fn ticket(&self) -> Ticket {
        Ticket::new(self.hashed_nonce().as_bytes(), &self.digest)
    }

    pub(crate) fn to_field(&self, otherwise: Otherwise) -> HeaderValue {
        let word = OTHERWISE.iter().find(|it| it.0 == otherwise).map_or("", |it| it.1);
        fields::value(format!("{} {} {word}", self.nonce, self.digest))
    }

    pub(crate) fn read(pass: &HeaderMap) -> Option<(Ticket, Otherwise)> {
        let mut words = pass.get(CLAIM)?.to_str().ok()?.split(' ');
        let claim = Self { nonce: words.next()?.into(), digest: words.next()?.into() };
        let word = words.next()?;
        Some((claim.ticket(), OTHERWISE.iter().find(|it| it.1 == word)?.0))
    }
}

/// The response for one client, or why there is none. It never comes if the response was stored.
pub(crate) type Unshared = Result<Response<Payload>, Refusal>;

#[derive(Default)]
struct Held {
    /// Dropping it ends the exchange with the origin, unless others wait for that.
    response: Option<(oneshot::Receiver<Unshared>, Interim)>,
    /// What was stored, if the client's next request would otherwise go to the origin again.
    item: Option<Item>,
    withheld: HeaderMap,
    timer: Option<JoinHandle<()>>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.timer.iter().for_each(JoinHandle::abort);
    }
}

/// What a further request with a ticket finds.
pub(crate) enum Repeat {
    /// The origin has not been asked for this key.
    New,
    Stored(Item),
    /// It must be claimed, or has been.
    Unshared,
}

#[derive(Clone)]
pub(crate) struct Claims {
    held: Rc<RefCell<LruCache<Ticket, Held>>>,
    /// A datagram that was repeated can arrive after its claim, and must not be sent on again.
    settled: Rc<RefCell<LruCache<Ticket, ()>>>,
}

impl Default for Claims {
    fn default() -> Self {
        Self {
            held: Rc::new(LruCache::new(MAX_HELD).into()),
            settled: Rc::new(LruCache::new(MAX_HELD).into()),
        }
    }
}

impl Claims {
    /// The origin is about to be asked.
    pub(crate) fn open(&self, ticket: Ticket, interim: Interim) -> oneshot::Sender<Unshared> {
        let ((sender, receiver), mut held) = (oneshot::channel(), Held::default());
        held.response = Some((receiver, interim));
        self.held.borrow_mut().put(ticket, held);
        sender
    }

    /// The client's router has been refused the item, so its claim is due.
    pub(crate) fn expect_claim(&self, ticket: Ticket) {
        if let Some(held) = self.held.borrow_mut().peek_mut(&ticket) {
            let claims = self.clone();
            let timer = task::spawn(async move {
                tokio::time::sleep(CLAIM_LIFE).await;
                claims.close(ticket);
            });
            held.timer.replace(timer).iter().for_each(JoinHandle::abort);
        }
    }

    /// Whether it has been refused, or was so long ago that it may be waiting in a pass.
    pub(crate) fn expects_claim(&self, ticket: Ticket) -> bool {
        self.held.borrow().peek(&ticket).is_none_or(|held| held.timer.is_some())
    }

    /// The response was stored, and the client's router will come back for it or for `withheld`.
    pub(crate) fn stored(&self, ticket: Ticket, item: Option<Item>, withheld: HeaderMap) {
        let mut held = Held::default();
        (held.item, held.withheld) = (item, withheld);
        self.held.borrow_mut().put(ticket, held);
        self.expect_claim(ticket);
    }

    pub(crate) fn close(&self, ticket: Ticket) {
        let _held = self.held.borrow_mut().pop(&ticket);
    }

    /// Its response has been claimed, or its client has left.
    pub(crate) fn settle(&self, ticket: Ticket) {
        self.close(ticket);
        self.settled.borrow_mut().put(ticket, ());
    }

    pub(crate) fn repeat(&self, ticket: Ticket, key: &Key) -> Repeat {
        match self.held.borrow_mut().peek_mut(&ticket) {
            Some(Held { response: Some(_), .. }) => Repeat::Unshared,
            Some(held) => {
                held.item.take_if(|it| it.head().key() == key).map_or(Repeat::New, Repeat::Stored)
            }
            None if self.settled.borrow().contains(&ticket) => Repeat::Unshared,
            None => Repeat::New,
        }
    }

    /// Waits for the response that is held for `ticket`, if one is, and has `send` send the interim
    /// ones.
    pub(crate) async fn take(
        &self,
        ticket: Ticket,
        send: impl AsyncFn(http::StatusCode, HeaderMap),
    ) -> Option<Unshared> {
        let pending = self.held.borrow_mut().peek_mut(&ticket)?.response.take();
        if let Some((response, interim)) = pending
            && let Ok(response) = interim.during(response, send).await
        {
            self.settle(ticket);
            return Some(response);
        }
        let withheld = std::mem::take(&mut self.held.borrow_mut().peek_mut(&ticket)?.withheld);
        Some(Ok(ask_again(withheld)))
    }
}

pub(crate) fn ask_again(mut withheld: HeaderMap) -> Response<Payload> {
    let mut response = Response::new(Payload::EMPTY);
    withheld.insert(ASK_AGAIN, 1.into());
    (*response.status_mut(), *response.headers_mut()) = (http::StatusCode::NO_CONTENT, withheld);
    response
}

const MAX_DEPOSITS: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// The attachments that have been sent ahead, by the hash of their URL.
pub(crate) struct Deposits(RefCell<LruCache<blake3::Hash, (Bytes, Instant)>>);

impl Default for Deposits {
    fn default() -> Self {
        Self(LruCache::new(MAX_DEPOSITS).into())
    }
}

impl Deposits {
    pub(crate) fn put(&self, pass: &Pass) {
        let attachment = Bytes::copy_from_slice(pass.fields().as_bytes());
        self.0.borrow_mut().put(blake3::hash(pass.url().as_bytes()), (attachment, Instant::now()));
    }

    pub(crate) fn take(&self, url: &str) -> Option<Bytes> {
        let deposits = &mut *self.0.borrow_mut();
        let (attachment, since) =
            (!deposits.is_empty()).then(|| deposits.pop(&blake3::hash(url.as_bytes())))??;
        (since.elapsed() < DEPOSIT_LIFE).then_some(attachment)
    }
}
