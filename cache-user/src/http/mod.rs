//! The HTTP front: the papers' Cooperative Cache Agent. `docs/http.md` says how it behaves.
//!
//! A client's request goes `listener` → `route` → `lookup`, or to `forward` if it cannot be cached.
//! `express` is a short cut for plain hits.
//! A miss that this node must fetch itself, for a client or as another router's gateway, goes
//! `pull` → `origin` or `folder`. There `split` makes a `manifest` of a large file, whose pieces
//! `origin_pieces` fetches as they are wanted. What the RFCs allow is decided in `policy`.

mod express;
#[cfg(test)]
mod fixtures;
mod folder;
mod forward;
mod front;
mod guard;
mod listener;
mod lookup;
mod manifest;
mod marker;
mod options;
mod origin;
mod origin_pieces;
mod origin_stream;
mod paced;
mod payload;
mod policy;
mod problem;
mod pull;
mod recall;
mod report;
mod respond;
mod route;
mod split;
mod target;
mod url;

pub use front::Front;
pub use options::{Mirror, Options, Site};
pub use policy::rules::Rule;
pub use report::STORY;
pub use url::Url;
