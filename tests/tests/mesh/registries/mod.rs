//! pip, uv, npm, Cargo, skopeo and `huggingface_hub`, with the lines of `docs/using/registries.md`.

/// Starts a lab, or returns from the test, loudly, if the registry cannot run here.
macro_rules! lab {
    ($registry:expr, $args:expr) => {
        match $registry.lacking() {
            Some(reason) => return cache_lab::skip(&reason),
            None => cache_lab::registries::RegistryLab::start($registry, $args),
        }
    };
}

mod credentials;
mod installs;
mod lies;
mod metadata;
mod pins;

use cache_lab::registries::{Client, LEAVES, Published};

const A: usize = LEAVES[0];
const B: usize = LEAVES[1];
const C: usize = LEAVES[2];

/// Enough for several pieces.
const LARGE: u64 = 1_500_000;

#[track_caller]
fn install(client: Client, line: &str, version: &Published) -> Client {
    client.sh(line);
    client.assert_has(&version.payloads);
    client
}
