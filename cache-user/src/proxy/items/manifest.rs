//! The item under a large file's URL: the origin's fields, and in place of the body a few bytes
//! that name its pieces.
//!
//! To a router that knows no pieces it looks like a marker, which leads to the variant [`WHOLE`].
//! The server puts that together from the pieces. Such a router must not find a manifest behind a
//! real marker, so the manifests of a URL that varies have [`PIECES`] in their variant.

use cache_core::pieces::{File, Generation};
use cache_core::{Head, ItemError, Key, Lifetime};
use http::{HeaderMap, HeaderName, header};

use crate::engine::Item;
use crate::rules::conditional;

pub(crate) const WHOLE: HeaderName = HeaderName::from_static("cache-user-whole");
pub(crate) const PIECES: HeaderName = HeaderName::from_static("cache-user-pieces");

pub(crate) fn is_manifest(item: &Item) -> bool {
    item.head().status() == File::MANIFEST_STATUS && item.body_len() != Some(0)
}

/// The file that `item` describes, if it is a manifest of a format that this version knows.
pub(crate) fn read(item: &Item) -> Option<File> {
    File::of_item(item.head(), &item.whole()?)
}

/// The head of the manifest of a 200 with these `fields`.
pub(crate) fn head(key: Key, lifetime: Lifetime, fields: &[u8]) -> Result<Head, ItemError> {
    let lead = if key.variant().is_empty() { format!("vary: {WHOLE}\r\n") } else { String::new() };
    Head::new(key, File::MANIFEST_STATUS, lifetime, &[fields, lead.as_bytes()].concat())
}

/// Takes out of a manifest's fields what [`head`] added.
pub(crate) fn restore_fields(key: &Key, fields: &mut HeaderMap) {
    if key.variant().is_empty() {
        fields.remove(header::VARY);
    }
}

/// Whether a manifest may be stored under `key`.
pub(crate) fn may_be_under(key: &Key) -> bool {
    key.variant().is_empty() || names(key, &PIECES)
}

/// Whether `key`'s variant has a line for `name`.
pub(crate) fn names(key: &Key, name: &HeaderName) -> bool {
    key.variant().lines().any(|line| line.split(':').next() == Some(name.as_str()))
}

/// The generation that every response with the same bytes as this one has, if there is one.
pub(crate) fn lasting_generation(response: &HeaderMap) -> Option<Generation> {
    Generation::of_validator(conditional::strong_validator(response)?.as_bytes())
}
