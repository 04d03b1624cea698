//! A snapshot: the files that a pin stands for at one time.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use cache_core::replication::ContentId;

use super::context::PinContext;
use super::index::selection::{IndexFormat, Listed};
use super::pinned_url::{PINNED_URL_MEMORY, PinnedUrl, url_memory};
use crate::rules::url::Url;

/// One file of a snapshot.
pub(super) struct SnapshotFile {
    pub listed: Listed,
    /// `None` until its items have been fetched.
    pub pinned_url: RefCell<Option<Rc<PinnedUrl>>>,
    /// The index does not list it, but the index's client asks for it.
    pub is_companion: bool,
}

#[derive(Default)]
pub(super) struct Snapshot {
    /// An index is the first.
    pub parts: Vec<SnapshotFile>,
    pub spread: bool,
    /// Of the index. An earlier daemon did not save it.
    pub format: Option<IndexFormat>,
    /// What some clients of the index ask for, and is not pinned.
    pub left_out: Vec<String>,
    lookup: OnceCell<Box<UrlIndex>>,
}

/// Both are sorted.
struct UrlIndex {
    /// The places of the parts.
    by_url: Box<[u32]>,
    contents: Box<[ContentId]>,
}

/// What a part takes that has a pinned URL of one item, beside its URL and its hashes.
pub(super) const SNAPSHOT_FILE_MEMORY: usize = size_of::<SnapshotFile>() + 20 + PINNED_URL_MEMORY;

impl SnapshotFile {
    pub(super) fn new(listed: Listed, pinned_url: Option<Rc<PinnedUrl>>) -> Self {
        Self { listed, pinned_url: pinned_url.into(), is_companion: false }
    }

    pub(super) fn pinned_url(&self) -> Option<Rc<PinnedUrl>> {
        self.pinned_url.borrow().clone()
    }

    pub(super) fn len(&self) -> u64 {
        self.pinned_url().map_or(self.listed.len.unwrap_or(0), |pinned_url| pinned_url.len())
    }

    /// The memory that it takes once it is held. `shared` is a URL that is counted elsewhere.
    pub(super) fn memory(&self, shared: &Rc<Url>) -> usize {
        let url = &self.listed.url;
        let own = if Rc::ptr_eq(url, shared) { 0 } else { url_memory(url) };
        let hashes: usize = self.listed.hashes.iter().map(|it| it.as_str().len() + 48).sum();
        SNAPSHOT_FILE_MEMORY + own + hashes + self.pinned_url().map_or(0, |it| it.extra_memory(url))
    }

    /// Whether it is a file, and not the 404 of one.
    pub(super) fn exists(&self) -> bool {
        self.pinned_url().is_none_or(|pinned_url| !pinned_url.record.is_absent)
    }
}

impl Snapshot {
    pub(super) fn new(parts: Vec<SnapshotFile>, spread: bool, format: Option<IndexFormat>) -> Self {
        Self { parts, spread, format, ..Self::default() }
    }

    /// What a pin has before it has ever been whole.
    pub(super) fn none() -> Rc<Self> {
        thread_local!(static NONE: Rc<Snapshot> = Rc::default());
        NONE.with(Rc::clone)
    }

    pub(super) fn shared(mut self) -> Rc<Self> {
        self.parts.shrink_to_fit();
        Rc::new(self)
    }

    /// Only for a snapshot that is whole.
    fn lookup(&self) -> Option<&UrlIndex> {
        let sort = || {
            let mut by_url: Box<[u32]> = (0..self.parts.len() as u32).collect();
            by_url.sort_unstable_by_key(|&at| self.parts[at as usize].listed.url.as_str());
            let mut contents: Box<[_]> = self.pinned_urls().map(|it| it.content()).collect();
            contents.sort_unstable();
            Box::new(UrlIndex { by_url, contents })
        };
        (self.parts.len() > 1).then(|| &**self.lookup.get_or_init(sort))
    }

    /// The memory that it takes, but for the URL of its `pin`, and what it shares with `other`.
    pub(super) fn memory(&self, pin: &Rc<Url>, other: Option<&Self>) -> usize {
        let part = |part: &SnapshotFile| match other.and_then(|it| it.find(&part.listed.url)) {
            Some(twin)
                if twin.pinned_url().map(|it| Rc::as_ptr(&it))
                    == part.pinned_url().map(|it| Rc::as_ptr(&it)) =>
            {
                part.memory(&twin.listed.url) - PINNED_URL_MEMORY
            }
            _ => part.memory(pin),
        };
        let left_out: usize = self.left_out.iter().map(|name| name.len() + 40).sum();
        self.parts.iter().map(part).sum::<usize>() + left_out
    }

    /// The part of a whole snapshot that has this URL.
    pub(super) fn find(&self, url: &Url) -> Option<&SnapshotFile> {
        let Some(UrlIndex { by_url, .. }) = self.lookup() else {
            return self.parts.first().filter(|part| *part.listed.url == *url);
        };
        let part = |at: u32| &self.parts[at as usize];
        let found = by_url.binary_search_by_key(&url.as_str(), |&at| part(at).listed.url.as_str());
        found.ok().map(|at| part(by_url[at]))
    }

    pub(super) fn pinned_urls(&self) -> impl Iterator<Item = Rc<PinnedUrl>> {
        self.parts.iter().filter_map(SnapshotFile::pinned_url)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &SnapshotFile> {
        self.parts.iter().filter(|part| part.exists())
    }

    /// Whether the store has all that this router keeps of it.
    pub(super) fn is_intact(&self, cx: &PinContext) -> bool {
        self.pinned_urls().all(|it| it.has_items(cx) && (self.spread || it.has_segments(cx)))
    }

    /// Whether none of that is in memory for want of room on the disk.
    pub(super) fn is_written(&self, cx: &PinContext) -> bool {
        self.pinned_urls().all(|pinned_url| pinned_url.is_written(cx))
    }

    /// The pinned URL that has passed the hashes of this very entry.
    pub(super) fn checked(&self, listed: &Listed) -> Option<Rc<PinnedUrl>> {
        let is_same =
            |part: &&SnapshotFile| !listed.hashes.is_empty() && part.listed.hashes == listed.hashes;
        self.find(&listed.url).filter(is_same)?.pinned_url()
    }

    /// Whether a whole snapshot has this content.
    pub(super) fn has(&self, content: &ContentId) -> bool {
        match self.lookup() {
            Some(lookup) => lookup.contents.binary_search(content).is_ok(),
            None => self.pinned_urls().any(|it| it.content() == *content),
        }
    }
}
