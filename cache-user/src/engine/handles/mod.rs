//! The engine as the rest of the daemon sees it.

mod cache;
mod control;
mod inspector;
pub(crate) mod pins;
