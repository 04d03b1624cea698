//! The files that a pin stands for at one time.

use std::cell::RefCell;
use std::rc::Rc;

use cache_core::stock::ContentId;
use foldhash::{HashMap, HashSet};

use super::context::Context;
use super::holding::Holding;
use super::index::{Format, Listed};

/// One file of a release.
#[derive(Clone)]
pub(super) struct Part {
    pub listed: Listed,
    /// `None` until its items have been fetched.
    pub holding: RefCell<Option<Rc<Holding>>>,
    /// The index does not list it, but the index's client asks for it.
    pub is_companion: bool,
}

#[derive(Clone, Default)]
pub(super) struct Release {
    /// An index is the first.
    pub parts: Vec<Part>,
    pub spread: bool,
    /// Of the index. An earlier daemon did not save it.
    pub format: Option<Format>,
    /// What some clients of the index ask for, and is not pinned.
    pub left_out: Vec<String>,
    /// Both are filled once the release is whole.
    checked: HashMap<blake3::Hash, Rc<Holding>>,
    contents: HashSet<ContentId>,
}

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

    /// Whether it is a file, and not the 404 of one.
    pub(super) fn exists(&self) -> bool {
        self.holding().is_none_or(|holding| !holding.record.is_absent)
    }
}

impl Release {
    pub(super) fn new(parts: Vec<Part>, spread: bool, format: Option<Format>) -> Self {
        Self { parts, spread, format, ..Self::default() }
    }

    /// The same, now that all its parts are whole.
    pub(super) fn whole(self) -> Self {
        let checked =
            self.parts.iter().filter_map(|it| entry_key(&it.listed).zip(it.holding())).collect();
        let contents = self.holdings().map(|holding| holding.content()).collect();
        Self { checked, contents, ..self }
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
        self.checked.get(&entry_key(listed)?).cloned()
    }

    pub(super) fn has(&self, content: &ContentId) -> bool {
        self.contents.contains(content)
    }
}

fn entry_key(listed: &Listed) -> Option<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    listed.hashes.iter().for_each(|hash| _ = hasher.update(hash.as_str().as_bytes()));
    (!listed.hashes.is_empty()).then(|| hasher.update(listed.url.as_str().as_bytes()).finalize())
}
