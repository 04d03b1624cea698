//! npm's registry: short and full metadata, and tarballs.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, json};
use sha2::{Digest, Sha512};

use super::archive::tar_gz;
use super::{Answer, Blob, Package, RegistryLab};

const SHORT: &str = "application/vnd.npm.install-v1+json";

pub(super) fn start(lab: &RegistryLab) {
    let no_advisories = Answer::new(200, "{}").header("Content-Type", "application/json");
    lab.web.serve("npm.example/-/npm/v1/security/advisories/bulk", no_advisories);
}

/// The package that needs another is in the scope `@school`.
pub(super) fn publish(lab: &RegistryLab, package: &Package) -> Blob {
    let Package { name: bare, version, needs, payload } = package;
    let name = if needs.is_some() { format!("@school/{bare}") } else { bare.clone() };
    let needs: Map<_, _> = needs.iter().map(|other| (other.clone(), json!(version))).collect();
    let mut manifest = json!({"name": name, "version": version, "dependencies": needs});
    let tarball = tar_gz(&[
        ("package/package.json".into(), manifest.to_string().into()),
        ("package/payload".into(), payload.bytes()),
    ]);
    let place = format!("npm.example/{name}/-/{bare}-{version}.tgz");
    let integrity = format!("sha512-{}", BASE64_STANDARD.encode(Sha512::digest(&tarball)));
    manifest["dist"] = json!({"tarball": format!("https://{place}"), "integrity": integrity});
    let tarball = Blob::of(tarball);
    lab.web.serve(&place, Answer::file(&tarball));

    let versions = lab.add_version(&name, manifest).into_iter();
    let versions: Map<_, _> =
        versions.map(|it| (it["version"].as_str().unwrap().into(), it)).collect();
    let short = json!({"name": name, "dist-tags": {"latest": version}, "versions": versions});
    let mut full = short.clone();
    full["readme"] = "Only the full metadata has this.".into();
    for slash in ["%2f", "%2F", "/"] {
        let (short, full) = (short.to_string(), full.to_string());
        lab.web.handle(&format!("npm.example/{}", name.replace('/', slash)), move |request| {
            let page = match request.header("accept").is_some_and(|it| it.contains(SHORT)) {
                true => Answer::page(request, SHORT, &short),
                false => Answer::page(request, "application/json", &full),
            };
            page.header("Vary", "accept-encoding, accept")
                .header("Cache-Control", "public, max-age=300")
        });
    }
    tarball
}
