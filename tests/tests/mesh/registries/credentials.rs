//! Users' credentials, guest tokens, the guard on addresses, and publishing.

use cache_lab::registries::Registry::{self, Cargo, Models, Npm, Oci, Python};
use cache_lab::registries::{Answer, Blob, GUARDED_HOST, RegistryLab};
use cache_lab::{Origin, Response};

use super::{A, B};

const MEMBER: &str = "Bearer member";

/// Where the gateway sends a request for `path`.
fn place(lab: &RegistryLab, path: &str) -> String {
    let mirrors = lab.recipe.mirrors();
    let (prefix, target) =
        mirrors.iter().find(|it| path.starts_with(&format!("{}/", it.0))).unwrap();
    target["https://".len()..].to_owned() + &path[prefix.len()..]
}

/// The path of an index, and that of a file which never changes and has `text`.
fn paths(registry: Registry, name: &str, text: &str) -> [String; 2] {
    let hash = Blob::of(text).sha256;
    match registry {
        Python => [
            format!("/pypi/simple/{name}/"),
            format!("/pypi-files/packages/{name}-1-py3-none-any.whl"),
        ],
        Npm => [format!("/npm/{name}"), format!("/npm/{name}/-/{name}-1.0.0.tgz")],
        Cargo => {
            [format!("/crates/se/cr/{name}"), format!("/crates-files/crates/{name}/1.0.0/download")]
        }
        Oci => [format!("/v2/{name}/manifests/latest"), format!("/v2/{name}/blobs/sha256:{hash}")],
        _ => [
            format!("/hf/api/models/a/{name}"),
            format!("/hf/a/{name}/resolve/{}/file", &hash[..40]),
        ],
    }
}

/// The mesh is not encrypted, so what was meant for HTTPS must not cross it.
#[track_caller]
fn assert_needs_a_route(response: &Response) {
    let is_clear = response.text().contains("does not cross the mesh");
    assert!(response.status == 502 && is_clear, "{response:?}");
}

#[test]
fn a_users_credential_passes_through_and_its_answer_is_never_shared() {
    for registry in Registry::ALL {
        let lab = lab!(registry, "");
        let mut asked = Vec::new();
        for router in [1, A] {
            let text = format!("\"for members at N{router}\"");
            for path in paths(registry, &format!("secret{router}"), &text) {
                // By RFC 9111 alone, `public` would let a cache share it.
                let secret = Answer::new(200, &text).header("Cache-Control", "public, max-age=600");
                lab.web.handle(&place(&lab, &path), move |request| {
                    let is_member = request.header("authorization").as_deref() == Some(MEMBER);
                    if is_member { secret.clone() } else { Answer::new(401, "log in") }
                });
                let request = lab.mesh.daemon(router).request(&path);
                let own = request.clone().header("Authorization", MEMBER).send().unwrap();
                match router {
                    1 => assert_eq!((own.status, own.text()), (200, text.clone()), "{path}"),
                    _ => assert_needs_a_route(&own),
                }
                let stranger = request.clone().header("Authorization", "Bearer stranger");
                for other in [request, stranger, lab.mesh.daemon(B).request(&path)] {
                    let response = other.send().unwrap();
                    match response.status {
                        502 if router != 1 => assert_needs_a_route(&response),
                        status => assert_eq!(status, 401, "{path}: {response:?}"),
                    }
                }
                asked.push((router, path));
            }
        }
        lab.mesh.uplink().down();
        for (router, path) in asked {
            let response = lab.mesh.daemon(router).get(&path);
            assert!(response.status >= 400, "{path} in an outage: {response:?}");
        }
    }
}

#[test]
fn a_users_credential_does_not_follow_a_redirect_to_another_host() {
    let lab = lab!(Models, "");
    let version = lab.publish("weather", 1, 20_000);
    for router in [1, A] {
        let client = lab.client(router);
        client.sh(&format!("export HF_TOKEN=member\n{}", lab.recipe.line("hf_hub_download")));
        client.assert_has(&version.payloads[1..]);
    }
    let has_token =
        |host| lab.web.received(host).iter().any(|it| it.header("authorization").is_some());
    assert!(has_token("models.example") && !has_token("cdn.weights.example"));
}

#[test]
fn a_leaf_with_a_route_sends_a_users_credential_by_itself() {
    let mut lab = lab!(Npm, "");
    let (gateway, leaf) = (lab.mesh.node(1).addr(), lab.mesh.node(super::C).clone());
    lab.mesh.uplink().web().ip("route replace default via 10.255.0.2");
    leaf.ip(&format!("route replace default via {gateway} dev to-n1 onlink"));
    leaf.resolve("npm.example", [10, 255, 0, 1].into());
    let trust = format!("--allow-origin 10.255.0.1/32 --ca-file {}", lab.web.root.display());
    lab.mesh.daemon(super::C).terminate();
    *lab.mesh.daemon_mut(super::C) = leaf.daemon(&format!("--server {gateway} {trust}"));
    let daemon = lab.mesh.daemon(super::C);

    for path in paths(Npm, "secret", "") {
        lab.web.handle(&place(&lab, &path), |request| match request.header("authorization") {
            Some(given) if given == MEMBER => {
                Answer::new(200, &request.method).header("Cache-Control", "public, max-age=600")
            }
            _ => Answer::new(401, "log in"),
        });
        let request = daemon.request(&path).header("Authorization", MEMBER);
        assert_eq!(request.clone().method("PUT").body(b"{}").send().unwrap().text(), "PUT");
        assert_eq!(request.send().unwrap().text(), "GET");
        for other in [daemon, lab.mesh.daemon(1), lab.mesh.daemon(A)] {
            assert_eq!(other.get(&path).status, 401, "{path}");
        }
    }
}

#[test]
fn no_realm_or_redirect_leads_the_gateway_to_a_guarded_address() {
    let lab = lab!(Oci, "");
    let loopback = Origin::start_at(lab.mesh.node(1), ([127, 0, 0, 1], 8080).into());
    let private = lab.mesh.uplink().start_host(9);
    let targets = [loopback.url("/in"), private.url("/in"), format!("https://{GUARDED_HOST}/in")];
    for (number, target) in targets.iter().enumerate() {
        let hop = format!("auth.registry.example/hop{number}");
        lab.web.serve(&hop, Answer::redirect(307, target));
        let challenge = |realm: &str| {
            Answer::new(401, "")
                .header("WWW-Authenticate", &format!("Bearer realm=\"{realm}\",service=\"x\""))
        };
        let answers = [
            challenge(target),
            challenge(&format!("https://{hop}")),
            Answer::redirect(307, target),
        ];
        for (kind, answer) in answers.into_iter().enumerate() {
            for path in paths(Oci, &format!("trap{number}{kind}"), "") {
                lab.web.serve(&place(&lab, &path), answer.clone());
                for router in [1, A] {
                    let response = lab.mesh.daemon(router).get(&path);
                    assert!(response.status >= 300, "{path}: {response:?}");
                }
                assert!(
                    !lab.web.received(&place(&lab, &path)).is_empty(),
                    "{path} was not asked for"
                );
            }
        }
    }
    assert_eq!(
        [loopback.hits("/*"), private.hits("/*"), lab.web.received(GUARDED_HOST).len()],
        [0; 3]
    );
}

#[test]
fn publishing_is_passed_through_or_refused_with_a_reason() {
    let uploads = [
        (Python, "POST", "/pypi/legacy/"),
        (Npm, "PUT", "/npm/@school%2fweather"),
        (Oci, "PUT", "/v2/school/weather/manifests/latest"),
        (Oci, "POST", "/v2/school/weather/blobs/uploads/"),
        (Models, "POST", "/hf/api/models/school/weather/commit/main"),
    ];
    for (registry, method, path) in uploads {
        let lab = lab!(registry, "");
        let place = place(&lab, path);
        lab.web.serve(&place, Answer::new(201, "published"));
        for router in [1, A] {
            let (before, body) =
                (lab.web.received(&place).len(), cache_lab::content(path, 100_000));
            let request = lab.mesh.daemon(router).request(path).method(method).body(&body);
            let response = request.header("Authorization", MEMBER).send().unwrap();
            match &lab.web.received(&place)[before..] {
                [] if router != 1 => assert_needs_a_route(&response),
                [only] => {
                    assert!(only.method == method && only.body == body, "{path} was changed");
                    assert_eq!(only.header("authorization").as_deref(), Some(MEMBER));
                    assert_eq!((response.status, response.text()), (201, "published".into()));
                }
                more => panic!("{method} {path} arrived {} times", more.len()),
            }
        }
    }
}
