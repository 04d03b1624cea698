//! After a pin, a client that has never run in the mesh works with no uplink.

use cache_lab::registries::Registry::{self, Cargo, Models, Npm, Oci, Python};

use super::{A, B, C, LARGE, install};

/// Where a lockfile was written, which decides the URLs in it.
#[derive(Clone, Copy, PartialEq)]
enum Locked {
    Outside,
    InTheMesh,
}

fn lockfile(registry: Registry, locked: Locked) {
    let lab = lab!(registry, "");
    let version = lab.publish("weather", 1, LARGE);
    let (lock, files, mut line): (_, &[_], _) = match registry {
        Python => {
            let sync = lab.recipe.line("uv sync");
            (sync.replace("uv sync", "uv lock"), &["uv.lock"], sync)
        }
        Npm => {
            let lock = lab.install_line() + " --package-lock-only";
            (lock, &["package.json", "package-lock.json"], lab.recipe.line("npm ci"))
        }
        _ => ("cargo generate-lockfile".into(), &["Cargo.lock"], lab.install_line()),
    };
    if registry == Npm && locked == Locked::Outside {
        // By default npm does this for its own registry's host, which the stand-in does not have.
        line = format!("export npm_config_replace_registry_host=npm.example\n{line}");
    }
    let author = if locked == Locked::Outside { lab.direct_client() } else { lab.client(B) };
    author.sh(&lock);
    // The pin must take the locked version, and not the newest.
    lab.publish("weather", 2, 1_000);
    let [keeper, user] = [A, C].map(|router| lab.client(router));
    for client in [&keeper, &user] {
        files.iter().for_each(|name| client.write(name, &author.read(name)));
    }
    keeper.sh(&lab.recipe.line("cache-user pin"));
    lab.mesh.uplink().silence();
    install(user, &line, &version);
}

/// Pins by the recipe's name, or with `exact` by the digest or the commit of an older version.
fn named(registry: Registry, exact: bool) {
    let lab = lab!(registry, "");
    let version = lab.publish("weather", 1, LARGE);
    let mut lines = [lab.recipe.line("cache-user pin"), lab.install_line()];
    if exact {
        lab.publish("weather", 2, 1_000);
        let (at, revision) =
            (format!("@{}", version.id), format!("\", revision=\"{}\")", version.id));
        lines = lines
            .map(|it| it.replace(":latest", &at).replace("@main", &at).replace("\")", &revision));
    }
    lab.client(A).sh(&lines[0]);
    lab.mesh.uplink().silence();
    install(lab.client(C), &lines[1], &version);
    if registry == Models && !exact {
        let client = lab.client(B);
        client.sh(&lab.recipe.line("hf_hub_download"));
        client.assert_has(&version.payloads[1..]);
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn uv_lock() {
    lockfile(Python, Locked::Outside);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn package_lock() {
    lockfile(Npm, Locked::Outside);
}

#[test]
fn cargo_lock() {
    lockfile(Cargo, Locked::Outside);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn lockfiles_that_were_written_in_the_mesh() {
    [Python, Npm].into_iter().for_each(|registry| lockfile(registry, Locked::InTheMesh));
}

#[test]
fn an_image_by_tag() {
    named(Oci, false);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn an_image_by_digest() {
    named(Oci, true);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_model_by_branch() {
    named(Models, false);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn a_model_by_commit() {
    named(Models, true);
}
