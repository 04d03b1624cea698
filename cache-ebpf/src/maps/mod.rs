//! The maps, one to a file. The loader sizes those whose size is [`SET_BY_LOADER`].

pub mod acl;
pub mod counters;
pub mod events;
pub mod hints;
pub mod items;
pub mod local_macs;
pub mod policy;
pub mod punts;
pub mod scratch;
pub mod token_buckets;

const SET_BY_LOADER: u32 = 0;
