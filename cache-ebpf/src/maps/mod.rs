//! The maps, one to a file. The loader sizes those whose size is [`SET_BY_LOADER`].

pub mod allowances;
pub mod counters;
pub mod hand_ups;
pub mod hints;
pub mod items;
pub mod notes;
pub mod policy;
pub mod scratch;
pub mod standings;
pub mod stations;

const SET_BY_LOADER: u32 = 0;
