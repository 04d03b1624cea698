//! Files across routers. `spread`, `locate` and `purge` ask the mesh, `responder` answers it, and
//! `shares` keeps this router's part.

pub(crate) mod locate;
pub(crate) mod purge;
pub(crate) mod responder;
pub(crate) mod shares;
pub(crate) mod spread;
