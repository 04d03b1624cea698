//! The items that are no plain response, and the response that a client gets from an item.

pub(crate) mod manifest;
pub(crate) mod mirror_list;
pub(crate) mod respond;
pub(crate) mod url_alias;
pub(crate) mod vary_marker;
