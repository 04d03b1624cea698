//! What package repositories and registries need beyond the RFCs.

pub(crate) mod impostors;
pub(crate) mod registries;
pub(crate) mod repositories;
pub(crate) mod spelling;
