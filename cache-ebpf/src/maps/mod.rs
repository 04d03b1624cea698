//! The maps, one to a file. The loader sizes those whose size is [`SET_BY_LOADER`].

pub(crate) mod acl;
pub(crate) mod batman;
pub(crate) mod counters;
pub(crate) mod events;
pub(crate) mod hints;
pub(crate) mod items;
pub(crate) mod local_macs;
pub(crate) mod policy;
pub(crate) mod punts;
mod queues;
pub(crate) mod scratch;
pub(crate) mod token_buckets;

const SET_BY_LOADER: u32 = 0;
