//! Attachments that were too long for a datagram, and wait at the gateway for their requests.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::time::Instant;

use bytes::Bytes;
use cache_core::transfer::Pass;
use lru::LruCache;

use crate::timers::DEPOSIT_LIFE;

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
