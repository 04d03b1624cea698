//! Answering a fetch with what its origin sends, for all that wait for it.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cache_common::wire::MAX_SMALL_ITEM;
use cache_core::transfer::MAX_ORIGIN_WAIT;
use cache_core::{
    BodyHash, Expiry, FetchId, Head, Key, Provenance, Refusal, Remaining, SchemeName, Seal,
    SmallItem, Via,
};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::writer::Unwanted;
use crate::engine::buffer::Ending;
use crate::engine::{BodyWriter, Engine, Item, OriginFetch, WritePermit, fetches};
use crate::os::now;
use crate::runtime::task;
use crate::store::StoredItem;
use crate::timers::{PROGRESS_PERIOD, SMALL_ITEM_WAIT};

impl WritePermit {
    pub(in crate::engine) fn issue(
        engine: &Engine,
        fetch: FetchId,
        key: Key,
        for_reader: bool,
    ) -> Self {
        engine.offers.withdraw(&key.id());
        let ((running, mut stopped), watcher, id) = (oneshot::channel(), engine.clone(), key.id());
        task::spawn(async move {
            // The origin's client has its own time limit, so routers that pull need not give up.
            let began = Instant::now();
            while timeout(PROGRESS_PERIOD, &mut stopped).await.is_err() {
                if began.elapsed() < MAX_ORIGIN_WAIT {
                    watcher.fetches.note_progress(id);
                }
            }
            // If the fetch is still open now, its client has left or its origin has broken off.
            watcher.event(|node| node.refuse(fetch, Refusal::OriginFailed));
        });
        let attempt = OriginFetch { engine: engine.clone(), fetch, _running: running };
        Self { attempt, key, for_reader, dispensable: false }
    }

    pub(crate) fn key(&self) -> &Key {
        &self.key
    }

    /// Whether an application here waits for the rest of a body, so that this node must fetch it
    /// though it may be no server.
    pub(crate) fn is_for_reader(&self) -> bool {
        self.for_reader
    }

    /// Should the item be a large file, the pieces that its requester will read first.
    pub(crate) fn first_pieces(&self) -> Option<Range<u32>> {
        let fetch = self.attempt.fetch;
        self.attempt.engine.host.event(|node| node.first_pieces(fetch))
    }

    /// What its requester sent along with the key.
    pub(crate) fn attachment(&self) -> Bytes {
        let fetch = self.attempt.fetch;
        self.attempt.engine.host.event(|node| node.attachment(fetch))
    }

    /// Whether its requester wants the origin asked, whatever is stored.
    pub(crate) fn is_reload(&self) -> bool {
        let fetch = self.attempt.fetch;
        self.attempt.engine.host.event(|node| node.is_reload(fetch))
    }

    /// How many wait for the answer, besides an application that holds this permit.
    pub(crate) fn waiting(&self) -> usize {
        let OriginFetch { engine, fetch, .. } = &self.attempt;
        engine.fetches.waiting(*fetch) + engine.host.event(|node| node.waiting_requests(*fetch))
    }

    /// The item can be made again from what is here, so it is kept only if that evicts nothing.
    pub(crate) fn dispensable(self) -> Self {
        Self { dispensable: true, ..self }
    }

    /// This node's copy, to validate.
    pub(crate) fn stale(&self) -> Option<Item> {
        self.attempt.engine.stored(&self.key.id())
    }

    /// The origin has answered with `head`. The item is the caller's own view of the response.
    /// `None` if the node is too busy to pass it on, which all that wait have then been told.
    pub(crate) fn fill(
        self,
        head: Head,
        body_len: Option<u64>,
        remaining: Remaining,
    ) -> Option<(ItemWriter, Item)> {
        let OriginFetch { engine, fetch, .. } = &self.attempt;
        let mut writer =
            BodyWriter::new(engine.clone(), *fetch, head, body_len, remaining.from_now(now()));
        writer.dispensable = self.dispensable;
        let large = writer.total(body_len.unwrap_or(0)) > (MAX_SMALL_ITEM + Seal::MAX_LEN) as u64;
        let is_offered = engine.host.event(|node| node.waiting_requests(*fetch)) > 0;
        let provenance = if large { writer.begin()? } else { self.attempt.own_provenance() };
        if is_offered {
            engine.offers.expect_pull(&self.key.id());
        }
        let item = writer.item(provenance);
        let writer = Rc::new(RefCell::new(Some(writer)));
        let timer = (!large).then(|| {
            let writer = Rc::downgrade(&writer);
            task::spawn(async move {
                tokio::time::sleep(SMALL_ITEM_WAIT).await;
                if let Some(writer) = writer.upgrade() {
                    // One that cannot begin is dropped, which fails its next write.
                    writer.borrow_mut().take_if(|it| !it.has_begun() && it.begin().is_none());
                }
            })
        });
        Some((
            ItemWriter {
                writer,
                hasher: Box::default(),
                attempt: self.attempt,
                _timer: timer.map(AbortOnDrop),
            },
            item,
        ))
    }

    /// As [`Self::fill`], with a short body that is all at hand.
    pub(crate) async fn supply(
        self,
        head: Head,
        body: Bytes,
        remaining: Remaining,
    ) -> Option<Item> {
        let (mut filler, item) = self.fill(head, Some(body.len() as u64), remaining)?;
        filler.write(body).await.ok()?;
        filler.finish();
        Some(item)
    }

    /// The origin has confirmed `stale`, which goes on under `head`.
    pub(crate) fn refresh(self, stale: Item, head: Head, remaining: Remaining) -> Item {
        let Some(old) = stale.stored_item() else { return stale };
        let expiry = remaining.from_now(now()).within(head.lifetime(), now());
        let seal = self.attempt.seal(&head, &old.body_hash, old.body_len);
        self.attempt.renew(old.renewed(head, seal, expiry))
    }

    /// Gives `stale` as it is to all that wait.
    pub(crate) fn serve_stale(self, stale: Item) -> Item {
        if let Some(old) = stale.stored_item() {
            let same = old.renewed(old.head.clone(), old.seal.clone(), old.expiry);
            self.attempt.renew(same);
        }
        stale
    }

    pub(crate) fn refuse(self, refusal: Refusal) {
        self.attempt.engine.event(|node| node.refuse(self.attempt.fetch, refusal));
    }
}

/// Takes an origin's body. Left unfinished, it fails every reader and stores nothing.
pub(crate) struct ItemWriter {
    /// Empty during a write.
    writer: Rc<RefCell<Option<BodyWriter>>>,
    hasher: Box<blake3::Hasher>,
    attempt: OriginFetch,
    _timer: Option<AbortOnDrop>,
}

/// Ends its task when dropped. At thousands of items a second, those left to run out hold megabytes.
struct AbortOnDrop(JoinHandle<()>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl ItemWriter {
    /// Waits while readers are behind. After an error, or if cancelled, the item has failed.
    pub(crate) async fn write(&mut self, bytes: Bytes) -> Result<(), Unwanted> {
        let mut writer = self.writer.take().ok_or(Unwanted)?;
        if !writer.has_begun() && writer.received() + bytes.len() as u64 > MAX_SMALL_ITEM as u64 {
            writer.begin().ok_or(Unwanted)?;
        }
        self.hasher.update(&bytes);
        writer.push(&bytes).await?;
        self.writer.replace(Some(writer));
        Ok(())
    }

    /// The bytes of body so far.
    pub(crate) fn received(&self) -> u64 {
        self.writer.borrow().as_ref().map_or(0, BodyWriter::received)
    }

    /// The body has ended. One shorter than was announced fails the item.
    pub(crate) fn finish(self) {
        let whole =
            |writer: &BodyWriter| writer.body_len.is_none_or(|len| len == writer.received());
        let Some(writer) = self.writer.take().filter(whole) else { return };
        let (head, body_hash) = (writer.head.clone(), BodyHash(self.hasher.finalize().into()));
        let seal = self.attempt.seal(&head, &body_hash, writer.received());
        let len = (seal.encoded_len() + head.encoded().len()) as u64 + writer.received();
        if writer.has_begun() || len > MAX_SMALL_ITEM as u64 {
            return writer.finish(seal, body_hash);
        }
        let item = SmallItem::sealed(
            seal.clone(),
            head.clone(),
            &writer.buffer.state.borrow().tail,
            body_hash,
        );
        let stored_item = Some(Rc::new(StoredItem::small(item.clone(), writer.expiry)));
        writer.buffer.end(Ok(Ending { head, seal, body_hash, stored_item }));
        self.attempt.supply(item, writer.expiry);
    }
}

impl OriginFetch {
    fn seal(&self, head: &Head, body_hash: &BodyHash, body_len: u64) -> Seal {
        self.engine.host.with(|host| Seal::new(head, body_hash, body_len, host.signer.as_ref()))
    }

    /// Of a small item from the origin, before the node has been asked about it.
    fn own_provenance(&self) -> Provenance {
        let stored = self.engine.host.with(|host| host.node.config().scheme != SchemeName::None);
        Provenance { stored, ..Provenance::here(Via::Origin) }
    }

    /// Ends `fetch` with an item whose body was here all along.
    fn renew(&self, stored_item: StoredItem) -> Item {
        let stored_item = Rc::new(stored_item);
        match stored_item.whole().filter(|_| stored_item.descriptor().len <= MAX_SMALL_ITEM as u64)
        {
            Some(body) => {
                let item = SmallItem::sealed(
                    stored_item.seal.clone(),
                    stored_item.head.clone(),
                    &body,
                    stored_item.body_hash,
                );
                self.supply(item, stored_item.expiry);
            }
            None => fetches::complete_at_once(&self.engine, self.fetch, &stored_item),
        }
        Item::of_stored(&self.engine, stored_item, Some(self.own_provenance()))
    }

    fn supply(&self, item: SmallItem, expiry: Expiry) {
        let (fetch, id) = (self.fetch, item.head.key().id());
        // The replies go first, and whoever hears of this version must not be given the last.
        self.engine.host.with(|host| {
            if host.store.has(&id) {
                host.maps.iter_mut().for_each(|maps| maps.kernel.remove(&id));
            }
        });
        self.engine.event(|node| node.supply(fetch, item, expiry));
    }
}
