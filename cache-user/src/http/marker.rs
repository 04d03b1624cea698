//! A response that varies is stored under its variant's key. The bare URL's item is then a marker:
//! no body, and the names of the fields from which any router can work out its own variant.

use cache_core::{Head, Lifetime};
use http::{HeaderMap, header};

use super::policy::fields;
use super::policy::storing::Terms;
use super::policy::vary::Selecting;
use crate::engine::{Item, Permit};

/// No final response has it.
const STATUS: u16 = 100;

/// The fields that select a variant, if `item` is a marker. Its age does not matter: each
/// variant is checked against the origin's Vary when it is fetched.
pub fn read(item: &Item) -> Option<Selecting> {
    let head = item.head();
    (head.status() == STATUS).then(|| Selecting::of(&fields::decode(&head.fields()))).flatten()
}

/// Answers `permit`, which is for a bare URL, with the marker of a response stored on `terms`.
pub fn write(permit: Permit, terms: &Terms) {
    let lifetime = Lifetime(terms.lifetime.max(60));
    let vary = HeaderMap::from_iter([(header::VARY, terms.selecting.to_field())]);
    if let Ok(head) = Head::new(permit.key().clone(), STATUS, lifetime, &fields::encode(&vary))
        && let Some((filler, _)) = permit.fill(head, Some(0), lifetime.into())
    {
        filler.finish();
    }
}
