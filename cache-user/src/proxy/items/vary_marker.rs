//! A response that varies is stored under its variant's key. The bare URL's item is then a marker:
//! no body, and the names of the fields from which any router can work out its own variant.

use cache_core::pieces::File;
use cache_core::{Head, Lifetime};
use http::{HeaderMap, header};

use super::manifest;
use crate::engine::{Item, WritePermit};
use crate::rules::fields;
use crate::rules::storing::Terms;
use crate::rules::vary::Selecting;

/// No final response has it. A marker is told from a manifest by having no body.
const STATUS: u16 = File::MANIFEST_STATUS;

/// The fields that select a variant, if `item` is a Vary marker. Its age does not matter: each
/// variant is checked against the origin's Vary when it is fetched.
pub(crate) fn read(item: &Item) -> Option<Selecting> {
    let head = item.head();
    let fields = (head.status() == STATUS && !manifest::is_manifest(item))
        .then(|| fields::decode(&head.fields()))?;
    let mut selecting = Selecting::of(&fields)?;
    if fields.contains_key(manifest::PIECES) {
        selecting.add(manifest::PIECES);
    }
    Some(selecting)
}

/// Answers `permit`, which is for a bare URL, with the marker of a response stored on `terms`.
/// With `large`, it leads to variants that may be manifests.
pub(crate) fn write(permit: WritePermit, terms: &Terms, large: bool) {
    let lifetime = Lifetime(terms.lifetime.max(60));
    let mut vary = HeaderMap::from_iter([(header::VARY, terms.selecting.to_field())]);
    vary.extend(large.then(|| (manifest::PIECES, 1.into())));
    if let Ok(head) = Head::new(permit.key().clone(), STATUS, lifetime, &fields::encode(&vary))
        && let Some((writer, _)) = permit.fill(head, Some(0), lifetime.into())
    {
        writer.finish();
    }
}
