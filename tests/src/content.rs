//! Bodies that a test can check without keeping a copy of what it published.

use std::ops::Range;

use crate::{Answerer, Response};

/// `len` bytes that depend on `seed` and never repeat, so a shifted or mixed body shows.
pub fn content(seed: &str, len: usize) -> Vec<u8> {
    content_at(seed, 0..len as u64)
}

/// A part of that, at the cost of the part alone.
pub(crate) fn content_at(seed: &str, range: Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    let mut stream = blake3::Hasher::new().update(seed.as_bytes()).finalize_xof();
    stream.set_position(range.start);
    stream.fill(&mut bytes);
    bytes
}

/// Something published, and the body that it must arrive with.
#[derive(Clone)]
pub struct Item {
    pub url: String,
    pub body: std::sync::Arc<[u8]>,
}

impl Item {
    /// Asserts that `response` is this item, byte for byte, and says who answered.
    #[track_caller]
    pub fn check(&self, response: &Response) -> Answerer {
        assert_eq!(response.status, 200, "{}: {response:?}", self.url);
        assert!(response.body == *self.body, "{} has wrong bytes: {response:?}", self.url);
        response.answerer()
    }
}
