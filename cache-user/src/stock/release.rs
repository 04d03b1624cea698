//! The files that a pin stands for at one time.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use cache_core::replication::ContentId;

use super::context::Context;
use super::holding::{HOLDING_MEMORY, Holding, url_memory};
use super::index::{Format, Listed};
use crate::http::Url;

/// One file of a release.
pub(super) struct Part {
    pub listed: Listed,
    /// `None` until its items have been fetched.
    pub holding: RefCell<Option<Rc<Holding>>>,
    /// The index does not list it, but the index's client asks for it.
    pub is_companion: bool,
}

#[derive(Default)]
pub(super) struct Release {
    /// An index is the first.
    pub parts: Vec<Part>,
    pub spread: bool,
    /// Of the index. An earlier daemon did not save it.
    pub format: Option<Format>,
    /// What some clients of the index ask for, and is not pinned.
    pub left_out: Vec<String>,
    lookup: OnceCell<Box<Lookup>>,
}

/// Both are sorted.
struct Lookup {
    /// The places of the parts.
    by_url: Box<[u32]>,
    contents: Box<[ContentId]>,
}

/// What a part takes that has a holding of one item, beside its URL and its hashes.
pub(super) const PART_MEMORY: usize = size_of::<Part>() + 20 + HOLDING_MEMORY;

impl Part {
    pub(super) fn new(listed: Listed, holding: Option<Rc<Holding>>) -> Self {
        Self { listed, holding: holding.into(), is_companion: false }
    }

    pub(super) fn holding(&self) -> Option<Rc<Holding>> {
        self.holding.borrow().clone()
    }

    pub(super) fn len(&self) -> u64 {
        self.holding().map_or(self.listed.len.unwrap_or(0), |holding| holding.len())
    }

    /// The memory that it takes once it is held. `shared` is a URL that is counted elsewhere.
    pub(super) fn memory(&self, shared: &Rc<Url>) -> usize {
        let url = &self.listed.url;
        let own = if Rc::ptr_eq(url, shared) { 0 } else { url_memory(url) };
        let hashes: usize = self.listed.hashes.iter().map(|it| it.as_str().len() + 48).sum();
        PART_MEMORY + own + hashes + self.holding().map_or(0, |it| it.extra_memory(url))
    }

    /// Whether it is a file, and not the 404 of one.
    pub(super) fn exists(&self) -> bool {
        self.holding().is_none_or(|holding| !holding.record.is_absent)
    }
}

impl Release {
    pub(super) fn new(parts: Vec<Part>, spread: bool, format: Option<Format>) -> Self {
        Self { parts, spread, format, ..Self::default() }
    }

    /// What a pin has before it has ever been whole.
    pub(super) fn none() -> Rc<Self> {
        thread_local!(static NONE: Rc<Release> = Rc::default());
        NONE.with(Rc::clone)
    }

    pub(super) fn shared(mut self) -> Rc<Self> {
        self.parts.shrink_to_fit();
        Rc::new(self)
    }

    /// Only for a release that is whole.
    fn lookup(&self) -> Option<&Lookup> {
        let sort = || {
            let mut by_url: Box<[u32]> = (0..self.parts.len() as u32).collect();
            by_url.sort_unstable_by_key(|&at| self.parts[at as usize].listed.url.as_str());
            let mut contents: Box<[_]> = self.holdings().map(|it| it.content()).collect();
            contents.sort_unstable();
            Box::new(Lookup { by_url, contents })
        };
        (self.parts.len() > 1).then(|| &**self.lookup.get_or_init(sort))
    }

    /// The memory that it takes, but for the URL of its `pin`, and what it shares with `other`.
    pub(super) fn memory(&self, pin: &Rc<Url>, other: Option<&Self>) -> usize {
        let part = |part: &Part| match other.and_then(|it| it.find(&part.listed.url)) {
            Some(twin)
                if twin.holding().map(|it| Rc::as_ptr(&it))
                    == part.holding().map(|it| Rc::as_ptr(&it)) =>
            {
                part.memory(&twin.listed.url) - HOLDING_MEMORY
            }
            _ => part.memory(pin),
        };
        let left_out: usize = self.left_out.iter().map(|name| name.len() + 40).sum();
        self.parts.iter().map(part).sum::<usize>() + left_out
    }

    /// The part of a whole release that has this URL.
    pub(super) fn find(&self, url: &Url) -> Option<&Part> {
        let Some(Lookup { by_url, .. }) = self.lookup() else {
            return self.parts.first().filter(|part| *part.listed.url == *url);
        };
        let part = |at: u32| &self.parts[at as usize];
        let found = by_url.binary_search_by_key(&url.as_str(), |&at| part(at).listed.url.as_str());
        found.ok().map(|at| part(by_url[at]))
    }

    pub(super) fn holdings(&self) -> impl Iterator<Item = Rc<Holding>> {
        self.parts.iter().filter_map(Part::holding)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &Part> {
        self.parts.iter().filter(|part| part.exists())
    }

    /// Whether the store has all that this router keeps of it.
    pub(super) fn is_intact(&self, cx: &Context) -> bool {
        self.holdings().all(|it| it.has_items(cx) && (self.spread || it.has_segments(cx)))
    }

    /// Whether none of that is in memory for want of room on the disk.
    pub(super) fn is_written(&self, cx: &Context) -> bool {
        self.holdings().all(|holding| holding.is_written(cx))
    }

    /// The holding that has passed the hashes of this very entry.
    pub(super) fn checked(&self, listed: &Listed) -> Option<Rc<Holding>> {
        let is_same =
            |part: &&Part| !listed.hashes.is_empty() && part.listed.hashes == listed.hashes;
        self.find(&listed.url).filter(is_same)?.holding()
    }

    /// Whether a whole release has this content.
    pub(super) fn has(&self, content: &ContentId) -> bool {
        match self.lookup() {
            Some(lookup) => lookup.contents.binary_search(content).is_ok(),
            None => self.holdings().any(|it| it.content() == *content),
        }
    }
}
