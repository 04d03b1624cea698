//! What the proxy remembers about URLs, beside the items themselves. All of it is bounded.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::time::Instant;

use cache_core::replication::ContentId;
use cache_core::{ItemId, timers};
use lru::LruCache;

use crate::rules::packages::repositories::Repositories;
use crate::rules::url::Url;
use crate::rules::vary::Selecting;
use crate::timers::{
    ASKED_AS_FOR, BROKEN_FOR, LOST_FOR, PERSONAL_FOR, PINNED_FOR, UNSHAREABLE_FOR,
};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const WHOLE_URLS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const ORIGINS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

const MAX_VALIDATING: usize = 32;

/// The most that widened ranges may lose on one origin, and after how long they are tried again.
const MAX_LOST: u64 = 256 << 10;

pub(crate) struct UrlState {
    pub repositories: Repositories,
    /// Asking the mesh for these would cost a round trip, and the origin a second request.
    unshareable: LruCache<blake3::Hash, Instant>,
    /// Other routers' copies of these are known to be out of date.
    invalidated: LruCache<blake3::Hash, ()>,
    /// The same, until this node has the version that took their place.
    superseded: LruCache<blake3::Hash, ()>,
    /// The version of each that another router has pinned, and when that was asked.
    pinned: LruCache<blake3::Hash, (Option<ContentId>, Instant)>,
    /// What other routers last asked for, by the URL that a rule stores it under.
    asked_as: LruCache<blake3::Hash, (Url, Instant)>,
    /// Origins whose responses allow no other site to read them unless the request has `Origin`.
    wanting_origin: LruCache<blake3::Hash, ()>,
    /// When each origin last answered a neutral request in a way that did not do for its client.
    personal: LruCache<blake3::Hash, Instant>,
    /// The request fields on which each origin's static files last varied.
    varying: LruCache<blake3::Hash, Selecting>,
    /// The bytes by which widened ranges have cost each origin more than they saved, and since when.
    lost: LruCache<blake3::Hash, (u64, Instant)>,
    /// When the body of each last broke off.
    broken: LruCache<blake3::Hash, Instant>,
    /// Items being validated in the background.
    validating: HashSet<ItemId>,
    /// When one last began in an outage.
    validated_in_outage: Option<Instant>,
}

impl Default for UrlState {
    fn default() -> Self {
        Self {
            repositories: Repositories::default(),
            unshareable: LruCache::new(REMEMBERED),
            invalidated: LruCache::new(REMEMBERED),
            superseded: LruCache::unbounded(),
            pinned: LruCache::unbounded(),
            asked_as: LruCache::new(WHOLE_URLS),
            wanting_origin: LruCache::new(ORIGINS),
            personal: LruCache::new(ORIGINS),
            varying: LruCache::new(ORIGINS),
            lost: LruCache::new(ORIGINS),
            broken: LruCache::new(WHOLE_URLS),
            validating: HashSet::new(),
            validated_in_outage: None,
        }
    }
}

impl UrlState {
    pub(crate) fn found_unshareable(&mut self, url: &Url) {
        self.unshareable.put(url.hash(), Instant::now());
    }

    pub(crate) fn found_shareable(&mut self, url: &Url) {
        self.unshareable.pop(&url.hash());
    }

    pub(crate) fn is_unshareable(&self, url: &Url) -> bool {
        self.unshareable.peek(&url.hash()).is_some_and(|since| since.elapsed() < UNSHAREABLE_FOR)
    }

    pub(crate) fn invalidate(&mut self, url: &Url) {
        self.invalidated.put(url.hash(), ());
    }

    pub(crate) fn is_invalidated(&self, url: &Url) -> bool {
        self.invalidated.contains(&url.hash()) || self.superseded.contains(&url.hash())
    }

    pub(crate) fn set_superseded(&mut self, url: &Url, superseded: bool) {
        if superseded {
            self.superseded.put(url.hash(), ());
            self.superseded.resize(REMEMBERED);
        } else if !self.superseded.is_empty() {
            self.superseded.pop(&url.hash());
        }
    }

    /// The mesh has been asked which version of `url` is pinned, if any is.
    pub(crate) fn set_pinned_elsewhere(&mut self, url: &Url, version: Option<ContentId>) {
        self.pinned.put(url.hash(), (version, Instant::now()));
        self.pinned.resize(REMEMBERED);
    }

    /// `None` if it has not been asked lately.
    pub(crate) fn pinned_elsewhere(&self, url: &Url) -> Option<Option<ContentId>> {
        let (version, since) = self.pinned.peek(&url.hash())?;
        (since.elapsed() < PINNED_FOR).then_some(*version)
    }

    pub(crate) fn set_asked_as(&mut self, stored: &Url, asked: Url) {
        self.asked_as.put(stored.hash(), (asked, Instant::now()));
    }

    pub(crate) fn last_asked_as(&self, stored: &Url) -> Option<Url> {
        let (asked, when) = self.asked_as.peek(&stored.hash())?;
        (when.elapsed() < ASKED_AS_FOR).then(|| asked.clone())
    }

    pub(crate) fn set_wants_origin(&mut self, url: &Url, wants: bool) {
        let origin = url.origin_hash();
        let _ = if wants {
            self.wanting_origin.put(origin, ())
        } else {
            self.wanting_origin.pop(&origin)
        };
    }

    pub(crate) fn wants_origin(&self, url: &Url) -> bool {
        self.wanting_origin.contains(&url.origin_hash())
    }

    pub(crate) fn found_broken(&mut self, url: &Url) {
        self.broken.put(url.hash(), Instant::now());
    }

    pub(crate) fn has_just_broken(&self, url: &Url) -> bool {
        self.broken.peek(&url.hash()).is_some_and(|since| since.elapsed() < BROKEN_FOR)
    }

    pub(crate) fn found_personal(&mut self, url: &Url) {
        self.personal.put(url.origin_hash(), Instant::now());
    }

    /// Whether a neutral request to this origin would probably have to be repeated.
    pub(crate) fn is_personal(&self, url: &Url) -> bool {
        self.personal.peek(&url.origin_hash()).is_some_and(|since| since.elapsed() < PERSONAL_FOR)
    }

    pub(crate) fn set_varying(&mut self, url: &Url, selecting: Selecting) {
        // A response's Vary has no bound of its own.
        if selecting.is_empty() || selecting.to_field().len() > 256 {
            self.varying.pop(&url.origin_hash());
        } else {
            self.varying.put(url.origin_hash(), selecting);
        }
    }

    pub(crate) fn varying(&self, url: &Url) -> Selecting {
        self.varying.peek(&url.origin_hash()).cloned().unwrap_or_default()
    }

    /// Stakes `bytes` that no client has asked for, unless this origin has lost too much that way.
    pub(crate) fn bet(&mut self, url: &Url, bytes: u64) -> bool {
        let (lost, since) = self.lost.get_or_insert_mut(url.origin_hash(), || (0, Instant::now()));
        if since.elapsed() >= LOST_FOR {
            (*lost, *since) = (0, Instant::now());
        }
        let is_allowed = lost.saturating_add(bytes) <= MAX_LOST;
        *lost += if is_allowed { bytes } else { 0 };
        is_allowed
    }

    /// A range of `bytes` was answered from pieces that the mesh held.
    pub(crate) fn win(&mut self, url: &Url, bytes: u64) {
        if let Some((lost, _)) = self.lost.peek_mut(&url.origin_hash()) {
            *lost = lost.saturating_sub(bytes);
        }
    }

    /// Whether the caller is to validate `id`: nobody else is, and there is room. In an outage one
    /// now and then is enough to notice a way out.
    pub(crate) fn begin_validating(&mut self, id: ItemId, in_outage: bool) -> bool {
        if in_outage {
            if self.validated_in_outage.is_some_and(|at| at.elapsed() < timers::RECHECK.0) {
                return false;
            }
            self.validated_in_outage = Some(Instant::now());
        }
        self.validating.len() < MAX_VALIDATING && self.validating.insert(id)
    }

    pub(crate) fn end_validating(&mut self, id: ItemId) {
        self.validating.remove(&id);
    }
}
