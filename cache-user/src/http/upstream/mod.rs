//! Where responses come from: web origins, and folders that this node publishes.

pub(super) mod client;
pub(super) mod connector;
pub(super) mod contact;
mod exchange;
pub(super) mod folder;
pub(super) mod guard;
pub(super) mod parent;
mod resolver;
#[cfg(feature = "tls")]
mod tls;

#[cfg(not(feature = "tls"))]
use crate::small_build::tls;
