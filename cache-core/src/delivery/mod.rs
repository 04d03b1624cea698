//! How requests and replies travel: where each is sent next, which relays get a copy, and what the
//! routers on the way learn from them.

pub(crate) mod next_hop;
mod observer;
pub(crate) mod policy;
pub(crate) mod responder;

pub(crate) use observer::Observer;
pub(crate) use responder::{Responder, reply_endpoint};
