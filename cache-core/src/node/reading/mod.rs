//! Reading large files piece by piece, for applications here and for other routers' pulls.

pub(crate) mod peer;
pub(crate) mod read_ahead;
pub(crate) mod reader;
pub(crate) mod recipe;
