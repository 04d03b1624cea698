//! When each repository was last republished, so that a file from before is not served beside an
//! index from after. OpenWrt, for one, rebuilds packages under the same name.
//!
//! Every time here is the origin's own, read from its fields: no router's clock takes part.

use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use cache_core::BodyHash;
use http::header::{self, HeaderMap};
use lru::LruCache;

use crate::rules::url::Url;
use crate::rules::{fields, kinds};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Stands in for the folder of the packages that lie under no index.
const ANYWHERE: &str = "*";

pub(crate) struct Repositories {
    /// The body of each index last delivered, by the hash of its URL. Validators would not do: two
    /// servers behind one name give the same bytes different ones.
    indexes: LruCache<blake3::Hash, BodyHash>,
    /// By the hash of origin and folder. A collision costs only a validation.
    republished: LruCache<u64, SystemTime>,
    hasher: foldhash::fast::RandomState,
    changes: u32,
}

impl Default for Repositories {
    fn default() -> Self {
        Self {
            indexes: LruCache::new(REMEMBERED),
            republished: LruCache::new(REMEMBERED),
            hasher: Default::default(),
            changes: 0,
        }
    }
}

impl Repositories {
    /// Notes an index that a client is being given.
    pub(crate) fn saw_index(&mut self, url: &Url, index: &HeaderMap, body: BodyHash) {
        let Some(date) = fields::date(index, header::DATE) else { return };
        let after = |time: SystemTime| time.min(date) + Duration::from_secs(1);
        // Mirrors keep the times of files they copy late, so Last-Modified may be too early.
        let when = match (self.indexes.put(url.hash(), body), fields::date(index, fields::CHANGED))
        {
            (Some(known), _) if known == body => return,
            (_, Some(changed)) => after(changed),
            (Some(_), None) => after(date),
            (None, None) => {
                fields::date(index, header::LAST_MODIFIED).map_or(date, |it| it.min(date))
            }
        };
        let flat = kinds::is_flat_index(url.path()).then_some(ANYWHERE);
        for folder in flat.into_iter().chain([kinds::repository(url.path())]) {
            let latest = self.republished.get_or_insert_mut(self.key(url, folder), || when);
            *latest = when.max(*latest);
        }
        self.changes = self.changes.wrapping_add(1);
    }

    /// Whether the origin last vouched for this file before an index of its repository changed.
    pub(crate) fn predates_index(&self, url: &Url, file: &HeaderMap) -> bool {
        let (path, of) = (url.path(), |folder| self.republished.peek(&self.key(url, folder)));
        let above = path.match_indices('/').filter_map(|(at, _)| of(&path[..=at])).max();
        let republished = above.or_else(|| of(ANYWHERE).filter(|_| path.ends_with(".deb")));
        republished.is_some_and(|republished| {
            fields::date(file, header::DATE).is_none_or(|date| date < *republished)
        })
    }

    /// A number that changes whenever a verdict of [`Self::predates_index`] may.
    pub(crate) fn changes(&self) -> u32 {
        self.changes
    }

    fn key(&self, url: &Url, folder: &str) -> u64 {
        self.hasher.hash_one((url.origin(), folder))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::{headers, url};

    fn at(hour: u32) -> String {
        format!("Mon, 01 Jan 2024 {hour:02}:00:00 GMT")
    }

    fn dated(sent: u32, modified: u32) -> HeaderMap {
        headers(&format!("date: {} | last-modified: {}", at(sent), at(modified)))
    }

    #[test]
    fn a_package_is_doubted_once_its_index_changes() {
        let (index, package) = (url("http://a/Packages"), url("http://a/x.ipk"));
        let mut repositories = Repositories::default();
        assert!(!repositories.predates_index(&package, &dated(1, 0)));

        repositories.saw_index(&index, &dated(5, 2), BodyHash::of(b"one"));
        repositories.saw_index(&index, &dated(6, 6), BodyHash::of(b"one"));
        assert!(repositories.predates_index(&package, &dated(1, 0)));
        assert!(!repositories.predates_index(&package, &dated(4, 0)));

        // Built at 3, but it reached this mirror only after 6.
        repositories.saw_index(&index, &dated(8, 3), BodyHash::of(b"two"));
        assert!(repositories.predates_index(&package, &dated(4, 0)));
        assert!(!repositories.predates_index(&package, &dated(9, 0)));
        assert!(!repositories.predates_index(&url("http://b/x.ipk"), &dated(1, 0)));
    }

    #[test]
    fn an_index_renews_its_own_repository_alone() {
        for (index, file, renewed) in [
            ("/snapshots/x/sha256sums", "/snapshots/x/packages/a.ipk", true),
            ("/snapshots/x/sha256sums", "/snapshots/xy/a.ipk", false),
            ("/snapshots/x/sha256sums", "/releases/a.deb", false),
            ("/debian/dists/stable/InRelease", "/debian/pool/a.deb", true),
            ("/debian/dists/stable/InRelease", "/ubuntu/pool/a.deb", false),
            ("/flat/amd64/Release", "/flat/files/a.deb", true),
            ("/flat/amd64/Release", "/other/a.deb", false),
            ("/base/Packages.gz", "/luci/a.ipk", false),
        ] {
            let mut repositories = Repositories::default();
            let (url, body) = (|path| url(&format!("http://a{path}")), BodyHash::of(b""));
            repositories.saw_index(&url("/other/Release"), &dated(1, 0), body);
            repositories.saw_index(&url(index), &dated(5, 4), body);
            assert_eq!(repositories.predates_index(&url(file), &dated(2, 0)), renewed, "{file}");
        }
    }
}
