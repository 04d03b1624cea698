//! Short ways for unit tests to write URLs and header fields.

use bytes::Bytes;
use http::HeaderMap;
use proptest::test_runner::{Config, RngSeed};

use super::fields;
use super::url::Url;

pub(crate) fn url(text: &str) -> Url {
    text.parse().unwrap()
}

/// Fields written as `name: value | name: value`.
pub(crate) fn headers(text: &str) -> HeaderMap {
    let lines: String = text.split(" | ").map(|line| format!("{line}\r\n")).collect();
    fields::decode(&Bytes::from(lines))
}

pub(crate) fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(9111), failure_persistence: None, ..Config::default() }
}
