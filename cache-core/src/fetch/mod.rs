//! The life of a fetch, from the first request to the last byte.
//!
//! A fetch serves applications here, requests from other routers, and pulls through this node, all
//! alike. Whoever wants an item that is already being fetched waits for that fetch.
//!
//! | Step | File |
//! |---|---|
//! | An application or a pull begins it, or a reader needs a run of pieces | `start`, `reading` |
//! | It plans where to look | `planner` |
//! | It asks or searches, and repeats that | `send` |
//! | An answer comes, or none does | `replies`, `timeouts`, `checks` |
//! | The host brings a body, pieces or recipes | `body`, `piece`, `seeds` |
//! | It goes from stage to stage, and ends | `driver` |
//!
//! `record` and `table` are the fetches' state, and `readers` and `rebuilds` that of those who wait
//! for pieces.
//!
//! Code outside this folder cannot take a fetch out of the table. It borrows one from [`driver`],
//! and must answer with what comes [`Next`].

pub(crate) mod body;
pub(crate) mod checks;
pub(crate) mod driver;
pub(crate) mod piece;
pub(crate) mod planner;
mod readers;
pub(crate) mod reading;
mod rebuilds;
mod record;
pub(crate) mod replies;
pub(crate) mod seeds;
mod send;
pub(crate) mod start;
mod table;
pub(crate) mod timeouts;

pub(crate) use driver::FetchContext;
pub(crate) use readers::{Reader, ReaderKind, Readers};
pub(crate) use record::{Fetch, Next, PartialPiece, Scope, Stage, Waiter};
pub(crate) use send::Timing;
pub(crate) use table::Fetches;
