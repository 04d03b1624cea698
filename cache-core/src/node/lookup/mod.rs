//! Finding a holder: what starts a fetch, and what each reply or timeout does to it.

pub(crate) mod checks;
pub(crate) mod notices;
pub(crate) mod recovery;
pub(crate) mod replies;
pub(crate) mod start;
pub(crate) mod timeouts;
