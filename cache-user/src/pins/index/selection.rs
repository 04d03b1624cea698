//! The files that an index lists, those that a pin chooses of them, and the URLs that their client asks for.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use cache_core::quantity::Size;
use serde::{Deserialize, Serialize};

use super::hash::Hash;
use crate::pins::limits::{MAX_NAMES, MAX_PINS, ReadingMemory};
use crate::rules::kinds::{matches, repository};
use crate::rules::packages::spelling::{APT_ESCAPES, OPKG_ESCAPES, escape};
use crate::rules::url::Url;

/// The most files that one index may select.
pub(in crate::pins) const MAX_FILES: usize = MAX_PINS;

/// What a selected file takes beside its path and its hashes.
const ENTRY_MEMORY: usize = 200;

/// What an index is, and so which program reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(in crate::pins) enum IndexFormat {
    List,
    Gluon,
    Checksums,
    Apt,
    Opkg,
    Apk,
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::pins) struct Listed {
    pub url: Rc<Url>,
    pub len: Option<u64>,
    /// It must have them all.
    pub hashes: Vec<Hash>,
}

impl Listed {
    pub(in crate::pins) fn plain(url: &Rc<Url>) -> Self {
        Self { url: url.clone(), len: None, hashes: Vec::new() }
    }
}

/// A file as its index names it.
pub(super) struct IndexEntry {
    pub format: IndexFormat,
    pub path: String,
    pub len: Option<u64>,
    pub hashes: Vec<Hash>,
}

impl IndexEntry {
    /// But for a list's, it is always at the origin of `index`.
    fn url(&self, path: &str, index: &Url, folder: &str) -> Option<Rc<Url>> {
        let url = match self.format {
            IndexFormat::List => path.parse().ok(),
            IndexFormat::Apt => url_in(index, folder, path, APT_ESCAPES),
            IndexFormat::Opkg => url_in(index, folder, path, OPKG_ESCAPES),
            _ => url_in(index, folder, path, ""),
        };
        // A copy has no spare capacity.
        url.as_ref().cloned().map(Rc::new)
    }
}

/// The URL of the file `path` in `folder`, at the origin of `base`, for a client with these `escapes`.
pub(in crate::pins) fn url_in(base: &Url, folder: &str, path: &str, escapes: &str) -> Option<Url> {
    let path = escape(&escape(path, "%?#\"<>\\^`{|}"), escapes);
    base.with_path(&[folder, &path].concat(), None).ok()
}

pub(in crate::pins) fn folder_of(url: &Url) -> &str {
    url.path().trim_end_matches(|it| it != '/')
}

/// The files of an index that fit the patterns.
pub(in crate::pins) struct SelectedFiles {
    pub(super) patterns: Vec<String>,
    /// How many files it has listed, selected or not.
    pub(super) seen: usize,
    pub(super) path_bytes: usize,
    /// By their paths, which have been taken out of them.
    pub(super) selected: BTreeMap<String, IndexEntry>,
    pub(super) memory: ReadingMemory,
}

impl SelectedFiles {
    /// A file is selected if a pattern fits its name, its path, or its `label`: a model or a package.
    pub(super) fn add(&mut self, label: &str, mut new: IndexEntry) -> io::Result<()> {
        let Some(name) = new.path.rsplit('/').next().filter(|_| !new.path.is_empty()) else {
            return Ok(());
        };
        self.seen += 1;
        let fits =
            |name: &str| !name.is_empty() && self.patterns.iter().any(|it| matches(it, name));
        if !self.patterns.is_empty() && ![label, &new.path, name].into_iter().any(fits) {
            return Ok(());
        }
        // A manifest names one image for several models, and a list may give it several hashes.
        if let Some(known) = self.selected.get_mut(&new.path) {
            let is_new = |new: &Hash| {
                known.hashes.iter().all(|hash| hash.as_str().len() != new.as_str().len())
            };
            let more: Vec<_> = new.hashes.into_iter().filter(is_new).collect();
            known.hashes.extend(more);
            known.len = known.len.or(new.len);
            return Ok(());
        }
        self.path_bytes += new.path.len();
        if self.selected.len() >= MAX_FILES || self.path_bytes > MAX_NAMES {
            return Err(io::Error::other(format!(
                "it has over {MAX_FILES} files, or {} of their names: choose some with --match",
                Size(MAX_NAMES as u64)
            )));
        }
        let hashes: usize = new.hashes.iter().map(|hash| hash.as_str().len() + 48).sum();
        self.memory.add(ENTRY_MEMORY + new.path.len() + hashes)?;
        new.hashes.shrink_to_fit();
        self.selected.insert(std::mem::take(&mut new.path), new);
        Ok(())
    }

    pub(in crate::pins) fn format(&self) -> IndexFormat {
        self.selected.values().next().map_or(IndexFormat::List, |entry| entry.format)
    }

    /// The folders that its paths may begin at, the likeliest first. Those of a flat apt repository
    /// begin wherever the client's `sources.list` says.
    pub(in crate::pins) fn roots<'a>(&self, index: &'a Url) -> Vec<&'a str> {
        let folder = folder_of(index);
        if self.format() != IndexFormat::Apt {
            return vec![folder];
        }
        if folder.contains("/dists/") && folder.contains("/binary-") {
            return vec![repository(index.path())];
        }
        let first = self.selected.keys().next().map_or("", |path| path.trim_start_matches("./"));
        let mut roots: Vec<_> = folder.rmatch_indices('/').map(|(at, _)| &folder[..=at]).collect();
        roots.sort_by_key(|root| *root == folder || !first.starts_with(&folder[root.len()..]));
        roots.truncate(4);
        roots
    }

    pub(in crate::pins) fn first_url(&self, index: &Url, root: &str) -> Option<Rc<Url>> {
        self.selected.iter().find_map(|(path, entry)| entry.url(path, index, root))
    }

    pub(in crate::pins) fn into_files(
        self,
        index: &Url,
        root: &str,
    ) -> impl Iterator<Item = Listed> {
        self.selected.into_iter().filter_map(move |(path, entry)| {
            Some(Listed {
                url: entry.url(&path, index, root)?,
                len: entry.len,
                hashes: entry.hashes,
            })
        })
    }
}
