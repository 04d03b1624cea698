//! The parts of an HTTP message that come over time: interim responses, the body, and trailers.

pub(crate) mod interim;
pub(crate) mod payload;
pub(crate) mod trailers;
