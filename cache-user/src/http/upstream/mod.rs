//! Where responses come from: web origins, and folders that this node publishes.

pub(super) mod client;
pub(super) mod folder;
pub(super) mod guard;
#[cfg(feature = "tls")]
mod tls;

#[cfg(not(feature = "tls"))]
use crate::small_build::tls;
