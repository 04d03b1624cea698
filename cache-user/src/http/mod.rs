//! The HTTP front: the papers' Cooperative Cache Agent.

#[cfg(test)]
mod fixtures;
pub mod folder;
pub mod guard;
mod options;
pub mod origin;
mod paced;
pub mod payload;
pub mod policy;
mod url;

pub use options::{Mirror, Options, Site};
pub use policy::rules::Rule;
pub use url::Url;
