//! Fuzz targets. Each takes any bytes, and panics only if it has found a fault.

mod connections;
mod frame;
mod recipe;
mod rig;
mod store;
mod stream;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Valid inputs, which get a fuzzer past hashes that it could never guess.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[Target] = &[
    Target { name: "frame", run: frame::run, seeds: frame::seeds },
    Target { name: "stream", run: stream::run, seeds: stream::seeds },
    Target { name: "recipe", run: recipe::run, seeds: recipe::seeds },
    Target { name: "store", run: store::run, seeds: store::seeds },
];

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::TARGETS;

    static SEEDS: LazyLock<Vec<Vec<Vec<u8>>>> =
        LazyLock::new(|| TARGETS.iter().map(|target| (target.seeds)()).collect());

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn damaged_seeds_are_survived(seed: Index, damage in prop::collection::vec(any::<(Index, u8)>(), 0..8)) {
            for (target, seeds) in TARGETS.iter().zip(&*SEEDS) {
                let mut input = seed.get(seeds).clone();
                for (at, byte) in &damage {
                    *at.get_mut(&mut input) = *byte;
                }
                (target.run)(&input);
            }
        }
    }
}
