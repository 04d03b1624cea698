//! libFuzzer around the target named in `$FUZZ_TARGET`. `cargo xtask fuzz` builds and runs it.

#![no_main]

use std::sync::LazyLock;

use cache_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names no target")
});

/// The working directory is the corpus.
fn plant_seeds() {
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        std::fs::write(format!("seed-{number}"), seed).expect("cannot write to the corpus");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| (TARGET.run)(input));
