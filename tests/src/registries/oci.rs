//! Debian's docker-registry, behind a front that asks for guest tokens and sends blobs to a CDN.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;

use serde_json::{Value, json};

use super::{Answer, Blob, RegistryLab, program, query, signed, with_signature};
use crate::{Node, Process, Received, Request, wait_until};

const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 5000);
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const INDEX: &str = "application/vnd.oci.image.index.v1+json";

pub(super) fn start(lab: &RegistryLab) -> Process {
    let node = lab.mesh.uplink().web().clone();
    let config = json!({
        "version": "0.1", "log": {"level": "error", "accesslog": {"disabled": true}},
        "storage": {"filesystem": {"rootdirectory": node.dir()}}, "http": {"addr": SERVER.to_string()},
    });
    let config = node.write("registry.yml", config.to_string());
    let server =
        node.spawn(Command::new(program("docker-registry").unwrap()).arg("serve").arg(config));
    wait_until("docker-registry", || node.enter(|| TcpStream::connect(SERVER).is_ok()));

    lab.web.handle("auth.registry.example/token", |request| {
        if query(request, "service").as_deref() != Some("registry.example") {
            return Answer::new(400, "unknown service");
        }
        let token = token(&query(request, "scope").unwrap_or_default());
        Answer::new(200, json!({"token": token, "expires_in": 300}).to_string())
            .header("Content-Type", "application/json")
    });
    lab.web.handle("registry.example/v2/*", move |request| front(&node, request));
    server
}

fn token(scope: &str) -> String {
    format!("guest-{}", Blob::of(scope).sha256)
}

fn front(node: &Node, request: &Received) -> Answer {
    let path = &request.path["/v2/".len()..];
    let parts = ["/manifests/", "/blobs/", "/tags/"].iter().find_map(|it| path.split_once(it));
    let scope = parts.map(|(name, _)| format!("repository:{name}:pull"));
    let expected = format!("Bearer {}", token(scope.as_deref().unwrap_or_default()));
    if request.header("authorization") != Some(expected) {
        let realm =
            r#"Bearer realm="https://auth.registry.example/token",service="registry.example""#;
        let scope = scope.map(|scope| format!(",scope=\"{scope}\"")).unwrap_or_default();
        return Answer::new(401, r#"{"errors":[{"code":"UNAUTHORIZED","message":"no token"}]}"#)
            .header("Content-Type", "application/json")
            .header("Docker-Distribution-Api-Version", "registry/2.0")
            .header("WWW-Authenticate", &format!("{realm}{scope}"));
    }
    if !matches!(request.method.as_str(), "GET" | "HEAD") {
        return Answer::new(403, r#"{"errors":[{"code":"DENIED","message":"guests only pull"}]}"#);
    }
    let blob = path.split_once("/blobs/sha256:").map(|(_, rest)| rest.split('?').next().unwrap());
    let inner = Request::new(node, SERVER, &request.path)
        .method(if blob.is_some() { "HEAD" } else { "GET" })
        .header("Accept", &request.header("accept").unwrap_or_default());
    match (inner.send(), blob) {
        (Err(error), _) => Answer::new(502, error.to_string()),
        (Ok(found), Some(hash)) if found.status == 200 => {
            Answer::redirect(307, &signed(&format!("cdn.layers.example/{hash}/data")))
        }
        (Ok(mut response), _) => {
            response.headers.retain(|(name, _)| name != "Transfer-Encoding");
            Answer { headers: response.headers, ..Answer::new(response.status, response.body) }
        }
    }
}

/// Tags an index as `latest`. This machine's image has `layers`, and s390x has one other layer.
pub(super) fn publish(lab: &RegistryLab, name: &str, layers: &[Blob; 2]) -> String {
    let name = format!("school/{name}");
    let own = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let foreign = [Blob::generated(&layers[0].sha256, 5_000)];
    let manifests = [("s390x", &foreign[..]), (own, layers)].map(|(architecture, layers)| {
        let ids = Vec::from_iter(layers.iter().map(digest));
        let rootfs = json!({"type": "layers", "diff_ids": ids});
        let config = json!({"architecture": architecture, "os": "linux", "rootfs": rootfs});
        let config = Blob::of(config.to_string());
        let layer = |blob| store(lab, &name, "application/vnd.oci.image.layer.v1.tar", blob);
        let manifest = json!({
            "schemaVersion": 2, "mediaType": MANIFEST, "layers": Vec::from_iter(layers.iter().map(layer)),
            "config": store(lab, &name, "application/vnd.oci.image.config.v1+json", &config),
        });
        let mut entry = describe(MANIFEST, &push(lab, &name, None, &manifest));
        entry["platform"] = json!({"architecture": architecture, "os": "linux"});
        entry
    });
    let index = json!({"schemaVersion": 2, "mediaType": INDEX, "manifests": manifests});
    digest(&push(lab, &name, Some("latest"), &index))
}

fn digest(blob: &Blob) -> String {
    format!("sha256:{}", blob.sha256)
}

fn describe(kind: &str, blob: &Blob) -> Value {
    json!({"mediaType": kind, "digest": digest(blob), "size": blob.size})
}

/// The CDN has the bytes. The registry only needs their length, so it gets a sparse file.
fn store(lab: &RegistryLab, name: &str, kind: &str, blob: &Blob) -> Value {
    let (node, hash, root) = (lab.mesh.uplink().web(), &blob.sha256, "docker/registry/v2");
    node.write(&format!("{root}/repositories/{name}/_layers/sha256/{hash}/link"), digest(blob));
    let data = node.write(&format!("{root}/blobs/sha256/{}/{hash}/data", &hash[..2]), "");
    File::create(data).and_then(|file| file.set_len(blob.size)).unwrap();
    lab.web.handle(&format!("cdn.layers.example/{hash}/data"), with_signature(blob));
    describe(kind, blob)
}

fn push(lab: &RegistryLab, name: &str, tag: Option<&str>, manifest: &Value) -> Blob {
    let blob = Blob::of(manifest.to_string());
    let path = format!("/v2/{name}/manifests/{}", tag.unwrap_or(&digest(&blob)));
    let request = Request::new(lab.mesh.uplink().web(), SERVER, &path).method("PUT");
    let request = request.header("Content-Type", manifest["mediaType"].as_str().unwrap());
    let response = request.body(&blob.bytes()).send().unwrap();
    assert_eq!(response.status, 201, "{response:?}");
    blob
}
