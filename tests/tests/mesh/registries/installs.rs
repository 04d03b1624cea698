//! An install on one router serves the others, follows the registry, and outlives the uplink.

use cache_lab::registries::Registry::{self, Cargo, Models, Npm, Oci, Python};
use cache_lab::registries::{Published, RegistryLab};

use super::{A, B, C, LARGE, install};

/// Runs `line` with no cache, on two leaves, after a new version, and in an outage. `online` may
/// do more while the first version is the newest. Returns the second version.
fn life(lab: &RegistryLab, line: &str, online: impl FnOnce(&Published)) -> Published {
    let first = lab.publish("weather", 1, LARGE);
    install(lab.direct_client(), line, &first);
    let direct = first.files.each_ref().map(|file| file.sent());
    install(lab.client(A), line, &first);
    install(lab.client(B), line, &first);
    online(&first);
    for (file, direct) in first.files.iter().zip(direct) {
        assert_eq!(file.sent() - direct, file.size, "the origin must send a file once");
    }

    let second = lab.publish("weather", 2, LARGE);
    install(lab.client(A), line, &second);

    lab.publish("other", 1, 1_000);
    lab.mesh.uplink().silence();
    install(lab.client(C), line, &second);
    for path in lacked(lab.registry) {
        let response = lab.mesh.daemon(C).get(path);
        assert!(response.status >= 500, "{path} must be unavailable: {response:?}");
    }
    second
}

fn lacked(registry: Registry) -> [&'static str; 2] {
    match registry {
        Python => ["/pypi/simple/other/", "/pypi-files/packages/other-1.0.0-py3-none-any.whl"],
        Npm => ["/npm/@school%2fother", "/npm/other-data/-/other-data-1.0.0.tgz"],
        Cargo => ["/crates/ot/he/other", "/crates-files/crates/other/1.0.0/download"],
        Oci => ["/v2/school/other/manifests/latest", "/v2/school/weather/manifests/other"],
        _ => ["/hf/api/models/school/other", "/hf/school/other/resolve/main/config.json"],
    }
}

fn uv(lab: &RegistryLab) -> String {
    format!("uv venv\n{}", lab.recipe.line("uv pip install"))
}

#[test]
fn pip_and_uv() {
    let lab = lab!(Python, "");
    let second =
        life(&lab, &lab.install_line(), |first| _ = install(lab.client(B), &uv(&lab), first));
    // Only pip has installed this version, and uv spells its `Accept` in another way.
    install(lab.client(B), &uv(&lab), &second);
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn uv_and_pip_with_an_index_that_has_only_html() {
    let mut lab = lab!(Python, "");
    lab.html_only = true;
    let pip = lab.install_line();
    let second = life(&lab, &uv(&lab), |first| _ = install(lab.client(B), &pip, first));
    install(lab.client(B), &pip, &second);
}

#[test]
fn npm() {
    let lab = lab!(Npm, "");
    let line = lab.install_line();
    let mut project = None;
    let mut old = None;
    life(&lab, &line, |first| {
        project = Some(install(lab.client(A), &line, first));
        old = Some(first.payloads.clone());
    });
    let (project, other) = (project.unwrap(), lab.client(C));
    for name in ["package.json", "package-lock.json"] {
        other.write(name, &project.read(name));
    }
    other.sh(&lab.recipe.line("npm ci"));
    other.assert_has(&old.unwrap());
}

#[test]
fn cargo() {
    let lab = lab!(Cargo, "");
    life(&lab, &lab.install_line(), |_| {
        assert_eq!(lab.mesh.daemon(A).get("/crates/no/ne/none").status, 404);
    });
}

#[test]
fn skopeo() {
    let lab = lab!(Oci, "");
    let line = lab.install_line();
    let by_digest = |image: &Published| line.replace(":latest", &format!("@{}", image.id));
    let second = life(&lab, &line, |first| {
        install(lab.client(B), &by_digest(first), first);
        let all = install(lab.client(B), &line.replace("copy", "copy --all"), first);
        assert_eq!(all.run("ls weather/*.manifest.json").success().lines().count(), 2);
    });
    // It was pulled only by its tag.
    install(lab.client(B), &by_digest(&second), &second);
    for host in ["cdn.layers.example", "auth.registry.example"] {
        let requests = lab.web.received(host);
        assert!(!requests.is_empty());
        assert!(requests.iter().all(|it| it.header("authorization").is_none()), "{requests:?}");
    }
}

#[test]
fn huggingface_hub() {
    let lab = lab!(Models, "");
    let one_file = |version: &Published| {
        let client = lab.client(B);
        client.sh(&lab.recipe.line("hf_hub_download"));
        client.assert_has(&version.payloads[1..]);
    };
    let second = life(&lab, &lab.install_line(), |first| {
        one_file(first);
        // Libraries probe for optional files, and tell by this field that one is absent.
        let absent = lab.mesh.daemon(A).request("/hf/school/weather/resolve/main/absent");
        let absent = absent.method("HEAD").send().unwrap();
        assert_eq!(
            (absent.status, absent.header("x-error-code")),
            (404, Some("EntryNotFound".into()))
        );
    });
    // The snapshot asked for it by commit, and this asks by branch, with the uplink silent.
    let small = lab.mesh.daemon(B).get("/hf/school/weather/resolve/main/config.json");
    assert_eq!((small.status, small.header("x-repo-commit")), (200, Some(second.id)), "{small:?}");
    // The client asks for this first, and would wait 3 s for it.
    assert_eq!(
        lab.mesh
            .daemon(B)
            .request("/hf/api/agent-harnesses")
            .header("Accept-Encoding", "gzip")
            .send()
            .unwrap()
            .status,
        200
    );
    let absent = lab.mesh.daemon(B).get("/hf/school/weather/resolve/main/absent");
    assert_eq!(absent.header("x-error-code").as_deref(), Some("EntryNotFound"), "{absent:?}");
}

/// Tells a fault of a stand-in from one of the daemon.
#[test]
#[ignore = "slow: cargo xtask test --all"]
fn every_line_works_with_no_cache() {
    for registry in Registry::ALL {
        let mut lab = lab!(registry, "");
        let line = lab.install_line();
        for number in [1, 2] {
            lab.html_only = number == 2;
            let version = lab.publish("weather", number, LARGE);
            let client = install(lab.direct_client(), &line, &version);
            let more = match registry {
                Python => vec![uv(&lab), lab.recipe.line("uv sync")],
                Npm => vec![lab.recipe.line("npm ci")],
                Oci => vec![line.replace("copy", "copy --all")],
                Models => vec![lab.recipe.line("hf_hub_download")],
                _ => vec![],
            };
            more.iter().for_each(|line| _ = client.sh(line));
        }
    }
}
