//! What this node does for other routers, as their server, as a holder, or as a relay on the way:
//! it answers their requests and pulls, or has the kernel do so.

pub(crate) mod datapath;
pub(crate) mod pulls;
mod recipes;
pub(crate) mod requests;

pub(crate) use datapath::{Datapath, Interception};
pub(crate) use recipes::Puller;
pub(crate) use requests::SeenRequests;
