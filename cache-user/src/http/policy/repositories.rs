//! When each package repository was last republished, so that a package from before is not served
//! beside an index from after. OpenWrt, for one, rebuilds packages under the same name.
//!
//! Every time here is the origin's own, read from its fields: no router's clock takes part.

use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use http::header::{self, HeaderMap, HeaderValue};
use lru::LruCache;

use super::fields;
use crate::http::url::Url;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();

pub(crate) struct Repositories {
    /// The version of each index last delivered, by the hash of its URL.
    indexes: LruCache<blake3::Hash, blake3::Hash>,
    /// By origin: a flat repository's packages may lie anywhere on it.
    republished: LruCache<String, SystemTime>,
}

impl Default for Repositories {
    fn default() -> Self {
        Self { indexes: LruCache::new(REMEMBERED), republished: LruCache::new(REMEMBERED) }
    }
}

impl Repositories {
    /// Notes an index that a client is being given.
    pub(crate) fn saw_index(&mut self, url: &Url, index: &HeaderMap) {
        let Some(date) = fields::date(index, header::DATE) else { return };
        let validator = index.get(header::ETAG).or(index.get(header::LAST_MODIFIED));
        let version = validator.or(index.get(header::DATE)).map_or(&[][..], HeaderValue::as_bytes);
        let version = blake3::hash(version);
        let when = match self.indexes.put(url.hash(), version) {
            Some(known) if known == version => return,
            // Mirrors keep the times of files they copy late, so Last-Modified may be too early.
            Some(_) => date + Duration::from_secs(1),
            None => fields::date(index, header::LAST_MODIFIED).map_or(date, |time| time.min(date)),
        };
        let latest = self.republished.get_or_insert_mut(url.origin().to_owned(), || when);
        *latest = when.max(*latest);
    }

    /// Whether the origin last vouched for this package before its index changed.
    pub(crate) fn predates_index(&self, url: &Url, package: &HeaderMap) -> bool {
        self.republished.peek(url.origin()).is_some_and(|republished| {
            fields::date(package, header::DATE).is_none_or(|date| date < *republished)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::fixtures::{headers, url};

    fn dated(sent: u32, modified: u32) -> HeaderMap {
        let at = |hour| format!("Mon, 01 Jan 2024 {hour:02}:00:00 GMT");
        headers(&format!("date: {} | last-modified: {}", at(sent), at(modified)))
    }

    #[test]
    fn a_package_is_doubted_once_its_index_changes() {
        let (index, package) = (url("http://a/Packages"), url("http://a/x.ipk"));
        let mut repositories = Repositories::default();
        assert!(!repositories.predates_index(&package, &dated(1, 0)));

        repositories.saw_index(&index, &dated(5, 2));
        repositories.saw_index(&index, &dated(6, 2));
        assert!(repositories.predates_index(&package, &dated(1, 0)));
        assert!(!repositories.predates_index(&package, &dated(4, 0)));

        // Built at 3, but it reached this mirror only after 6.
        repositories.saw_index(&index, &dated(8, 3));
        assert!(repositories.predates_index(&package, &dated(4, 0)));
        assert!(!repositories.predates_index(&package, &dated(9, 0)));
        assert!(!repositories.predates_index(&url("http://b/x.ipk"), &dated(1, 0)));
    }
}
