//! What names an item.

use std::fmt;
use std::sync::Arc;

use cache_common::ItemId;

use super::error::ItemError;

/// A normalised URL and, after a line feed, the request fields that select a variant.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    id: ItemId,
    text: Arc<str>,
}

impl Key {
    /// The longest that a head or a pull carries.
    pub const MAX_LEN: usize = 32 << 10;

    /// `variant` is empty for an item that has none.
    pub fn new(url: &str, variant: &str) -> Self {
        if variant.is_empty() { Self::of(url) } else { Self::of(&format!("{url}\n{variant}")) }
    }

    /// Reads what [`Self::as_bytes`] gave.
    pub fn parse(bytes: &[u8]) -> Result<Self, ItemError> {
        if bytes.len() > Self::MAX_LEN {
            return Err(ItemError::TooLong);
        }
        str::from_utf8(bytes).map(Self::of).map_err(|_| ItemError::Malformed)
    }

    fn of(text: &str) -> Self {
        Self { id: ItemId::from_hash(blake3::hash(text.as_bytes()).as_bytes()), text: text.into() }
    }

    /// The hash by which the item is asked for.
    pub fn id(&self) -> ItemId {
        self.id
    }

    /// As it travels.
    pub fn as_bytes(&self) -> &[u8] {
        self.text.as_bytes()
    }

    /// Without the variant.
    pub fn url(&self) -> &str {
        self.text.split_once('\n').map_or(&self.text, |(url, _)| url)
    }

    /// Empty if it has none.
    pub fn variant(&self) -> &str {
        self.text.split_once('\n').map_or("", |(_, variant)| variant)
    }

    /// The URL's host, with its port if it has one.
    pub fn host(&self) -> &str {
        Self::split_url(self.url()).0
    }

    /// The host with its port, and all that follows.
    pub(crate) fn split_url(url: &str) -> (&str, &str) {
        let rest = url.split_once("://").map_or("", |(_, rest)| rest);
        rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()))
    }
}

/// Escaped, because a key from the mesh can hold anything.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}
