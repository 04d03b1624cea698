//! The right, and the duty, to fetch an item from its origin for all that wait for it.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::MAX_SMALL_ITEM;
use cache_core::{
    BodyHash, FetchId, Head, Key, Provenance, Refusal, Remaining, SchemeName, Seal, SmallItem, Via,
};
use tokio::task::JoinHandle;

use super::flow::Ending;
use super::inflow::Inflow;
use super::{Engine, Item};
use crate::kernel::now;
use crate::store::Object;

/// How long a body that may prove small is waited for. After that, waiters are sent offers.
const SMALL_ITEM_WAIT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the body is longer than it may be, or nobody wants the rest of it")]
pub struct Unwanted;

/// Refuses a fetch that is dropped unfinished. The node ignores that for one that has ended.
struct Duty {
    engine: Engine,
    fetch: FetchId,
}

impl Drop for Duty {
    fn drop(&mut self) {
        self.engine.turn(|turn| turn.refuse(self.fetch, Refusal::OriginFailed));
    }
}

/// Dropping it tells all that wait that the origin failed.
pub struct Permit {
    duty: Duty,
    key: Key,
    for_reader: bool,
    dispensable: bool,
}

impl Permit {
    pub(super) fn new(engine: Engine, fetch: FetchId, key: Key, for_reader: bool) -> Self {
        Self { duty: Duty { engine, fetch }, key, for_reader, dispensable: false }
    }

    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Whether an application here waits for the rest of a body, so that this node must fetch it
    /// though it may be no server.
    pub fn is_for_reader(&self) -> bool {
        self.for_reader
    }

    /// Should the item be a large file, the pieces that its requester will read first.
    pub fn first_pieces(&self) -> Option<Range<u32>> {
        self.duty.engine.turn(|turn| turn.first_pieces(self.duty.fetch))
    }

    /// Whether its requester wants the origin asked, whatever is stored.
    pub fn is_reload(&self) -> bool {
        self.duty.engine.turn(|turn| turn.is_reload(self.duty.fetch))
    }

    /// The item can be made again from what is here, so it is kept only if that evicts nothing.
    pub fn dispensable(self) -> Self {
        Self { dispensable: true, ..self }
    }

    /// This node's copy, to validate.
    pub fn stale(&self) -> Option<Item> {
        self.duty.engine.held(&self.key.id())
    }

    /// The origin has answered with `head`. The item is the caller's own view of the response.
    /// `None` if the node is too busy to pass it on, which all that wait have then been told.
    pub fn fill(
        self,
        head: Head,
        body_len: Option<u64>,
        remaining: Remaining,
    ) -> Option<(Filler, Item)> {
        let Duty { engine, fetch } = &self.duty;
        let mut inflow =
            Inflow::new(engine.clone(), *fetch, head, body_len, remaining.from_now(now()));
        inflow.dispensable = self.dispensable;
        let large = inflow.total(body_len.unwrap_or(0)) > (MAX_SMALL_ITEM + Seal::MAX_LEN) as u64;
        let provenance = if large { inflow.begin()? } else { engine.own_provenance() };
        let item = inflow.item(provenance);
        let inflow = Rc::new(RefCell::new(Some(inflow)));
        let timer = (!large).then(|| {
            let inflow = Rc::downgrade(&inflow);
            tokio::task::spawn_local(async move {
                tokio::time::sleep(SMALL_ITEM_WAIT).await;
                if let Some(inflow) = inflow.upgrade() {
                    // One that cannot begin is dropped, which fails its next write.
                    inflow.borrow_mut().take_if(|it| !it.has_begun() && it.begin().is_none());
                }
            })
        });
        Some((
            Filler { inflow, hasher: Box::default(), duty: self.duty, _timer: timer.map(Timer) },
            item,
        ))
    }

    /// As [`Self::fill`], with a short body that is all at hand.
    pub async fn supply(self, head: Head, body: Bytes, remaining: Remaining) -> Option<Item> {
        let (mut filler, item) = self.fill(head, Some(body.len() as u64), remaining)?;
        filler.write(body).await.ok()?;
        filler.finish();
        Some(item)
    }

    /// The origin has confirmed `stale`, which goes on under `head`.
    pub fn refresh(self, stale: Item, head: Head, remaining: Remaining) -> Item {
        let Some(old) = stale.object() else { return stale };
        let expiry = remaining.from_now(now()).within(head.lifetime(), now());
        let seal = self.duty.engine.seal(&head, &old.body_hash, old.body_len);
        self.duty.engine.renew(self.duty.fetch, old.renewed(head, seal, expiry))
    }

    /// Gives `stale` as it is to all that wait.
    pub fn serve_stale(self, stale: Item) -> Item {
        if let Some(old) = stale.object() {
            let same = old.renewed(old.head.clone(), old.seal.clone(), old.expiry);
            self.duty.engine.renew(self.duty.fetch, same);
        }
        stale
    }

    pub fn refuse(self, refusal: Refusal) {
        self.duty.engine.turn(|turn| turn.refuse(self.duty.fetch, refusal));
    }
}

/// Takes an origin's body. Dropped unfinished, it fails every reader and stores nothing.
pub struct Filler {
    /// Empty during a write.
    inflow: Rc<RefCell<Option<Inflow>>>,
    hasher: Box<blake3::Hasher>,
    duty: Duty,
    _timer: Option<Timer>,
}

/// Ends its task when dropped. At thousands of items a second, those left to run out hold megabytes.
struct Timer(JoinHandle<()>);

impl Drop for Timer {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Filler {
    /// Waits while readers are behind. After an error, or if cancelled, the item has failed.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), Unwanted> {
        let mut inflow = self.inflow.take().ok_or(Unwanted)?;
        if !inflow.has_begun() && inflow.received() + bytes.len() as u64 > MAX_SMALL_ITEM as u64 {
            inflow.begin().ok_or(Unwanted)?;
        }
        self.hasher.update(&bytes);
        inflow.push(&bytes).await?;
        self.inflow.replace(Some(inflow));
        Ok(())
    }

    /// The body has ended. One shorter than was announced fails the item.
    pub fn finish(self) {
        let whole = |inflow: &Inflow| inflow.body_len.is_none_or(|len| len == inflow.received());
        let Some(inflow) = self.inflow.take().filter(whole) else { return };
        let Duty { engine, fetch } = &self.duty;
        let (head, body_hash) = (inflow.head.clone(), BodyHash(self.hasher.finalize().into()));
        let seal = engine.seal(&head, &body_hash, inflow.received());
        let len = (seal.encoded_len() + head.encoded().len()) as u64 + inflow.received();
        if inflow.has_begun() || len > MAX_SMALL_ITEM as u64 {
            return inflow.finish(seal, body_hash);
        }
        let item = SmallItem::sealed(
            seal.clone(),
            head.clone(),
            &inflow.flow.state.borrow().tail,
            body_hash,
        );
        let object = Some(Rc::new(Object::small(item.clone(), inflow.expiry)));
        inflow.flow.end(Ok(Ending { head, seal, body_hash, object }));
        engine.turn(|turn| turn.supply(*fetch, item, inflow.expiry));
    }
}

impl Engine {
    fn seal(&self, head: &Head, body_hash: &BodyHash, body_len: u64) -> Seal {
        self.with(|inner| Seal::new(head, body_hash, body_len, inner.signer.as_ref()))
    }

    /// Of a small item from the origin, before the node has been asked about it.
    fn own_provenance(&self) -> Provenance {
        let stored = self.with(|inner| inner.node.config().scheme != SchemeName::None);
        Provenance { stored, ..Provenance::here(Via::Origin) }
    }

    /// Ends `fetch` with an item whose body was here all along.
    fn renew(&self, fetch: FetchId, object: Object) -> Item {
        let object = Rc::new(object);
        match object.whole().filter(|_| object.descriptor().len <= MAX_SMALL_ITEM as u64) {
            Some(body) => {
                let item = SmallItem::sealed(
                    object.seal.clone(),
                    object.head.clone(),
                    &body,
                    object.body_hash,
                );
                self.turn(|turn| turn.supply(fetch, item, object.expiry));
            }
            None => self.complete_at_once(fetch, &object),
        }
        Item::whole_object(self, object, Some(self.own_provenance()))
    }
}
