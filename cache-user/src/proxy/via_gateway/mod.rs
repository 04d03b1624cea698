//! A client's own request on its way to the gateway, and the way back for a response that is not shared.

pub(crate) mod attachment;
pub(crate) mod unshared;
