//! Bodies and pieces that the host brings: from an origin, or over TCP from another daemon.

pub(crate) mod body;
pub(crate) mod failures;
pub(crate) mod piece;
pub(crate) mod recipe;
