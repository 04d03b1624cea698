//! A file that does not match its digest is not kept.

use cache_lab::registries::Registry::{self, Cargo, Models, Npm, Oci, Python};

use super::{A, B, LARGE, install};

fn lie_once(registry: Registry) {
    let lab = lab!(registry, "");
    let line = lab.install_line();
    for (number, size) in [(1, 20_000), (2, LARGE)] {
        let version = lab.publish("weather", number, size);
        let file = &version.files[1];
        file.lie_once();
        // This client may fail, or try again by itself.
        let first = lab.client(A).run(&line);
        assert!(file.sent() > size / 2, "the lie was not told: {first:?}");
        install(lab.client(A), &line, &version);
        install(lab.client(B), &line, &version);
    }
}

#[test]
fn a_layer() {
    lie_once(Oci);
}

#[test]
fn a_crate() {
    lie_once(Cargo);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_wheel() {
    lie_once(Python);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_tarball() {
    lie_once(Npm);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_models_weights() {
    lie_once(Models);
}
