//! Where responses come from: web origins, and folders that this node publishes.

pub(crate) mod client;
pub(crate) mod connector;
pub(crate) mod contact;
pub(crate) mod error;
mod exchange;
pub(crate) mod folder;
pub(crate) mod parent;
mod resolver;
#[cfg(feature = "tls")]
mod tls;

#[cfg(not(feature = "tls"))]
use crate::small_build::tls;
