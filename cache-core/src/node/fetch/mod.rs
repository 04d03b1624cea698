//! The fetches under way, and the one loop that moves them.
//!
//! A fetch serves applications here, requests from other routers, and pulls through this node, all
//! alike. Whoever wants an item that is already being fetched waits for that fetch.
//!
//! Code outside this folder cannot take a fetch out of the table. It borrows one from [`driver`],
//! and must answer with what comes [`Next`](stage::Next).

pub(crate) mod driver;
mod ending;
pub(crate) mod fetcher;
pub(crate) mod planner;
pub(crate) mod record;
pub(crate) mod send;
pub(crate) mod stage;
pub(crate) mod table;
pub(crate) mod timing;
mod transitions;
