//! Variants that a request needs although the origin's Vary does not say so.

use http::header;

use super::Lookup;
use crate::engine::Item;
use crate::http::manifest;
use crate::http::policy::vary::Selecting;
use crate::http::policy::{fields, redirects};

impl Lookup<'_> {
    /// If `item` was fetched without something that this request needs, the fields that select a
    /// variant which has that. They are always more than the item's own.
    pub(super) fn narrower(&self, item: &Item) -> Option<Selecting> {
        // The gateway may not know that this router has a mirror or a rule for the URL.
        if !self.target.treatment.follow || !redirects::is_redirect(item.head().status()) {
            return None;
        }
        let (stored, key) = (self.target.read(item), item.head().key());
        let mut chain = redirects::Chain::new(self.target.url.clone(), Default::default());
        let follow = !manifest::names(key, &fields::FOLLOW)
            && !stored.headers.contains_key(fields::ALIAS)
            && chain.follow(stored.status, &stored.headers) == Ok(true);
        let mut selecting = Selecting::of_variant(key.variant());
        selecting.add(follow.then_some(fields::FOLLOW)?);
        // No marker will say whether the response is compressed, or a large file.
        selecting.add(header::ACCEPT_ENCODING);
        selecting.add(manifest::PIECES);
        Some(selecting)
    }
}
