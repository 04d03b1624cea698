//! Where responses come from: web origins, and folders that this node publishes.

pub mod client;
pub mod folder;
pub mod guard;
