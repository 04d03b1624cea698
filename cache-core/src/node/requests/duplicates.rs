//! Telling a request that a link has repeated from a retry.

use cache_common::wire::Request;
use cache_common::{Addr, Time};
use lru::LruCache;

use crate::node::env::Env;
use crate::node::responder::REQUEST_MEMORY;
use crate::tables::bounded;

/// One attempt of one request, on one leg of its way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RequestAttempt {
    requester: Addr,
    tag: u32,
    attempt: u8,
    holder: Addr,
    redirector: Addr,
}

pub(crate) struct SeenRequests(LruCache<RequestAttempt, Time>);

impl SeenRequests {
    pub(crate) fn new() -> Self {
        Self(bounded(256))
    }

    pub(super) fn is_duplicate(&mut self, env: &Env, request: &Request) -> bool {
        let Request { header, holder, redirector, attempt, .. } = *request;
        let (requester, tag) = (header.requester, header.tag.get());
        let attempt = RequestAttempt { requester, tag, attempt, holder, redirector };
        self.0.put(attempt, env.now).is_some_and(|at| env.now.since(at) < REQUEST_MEMORY)
    }
}
