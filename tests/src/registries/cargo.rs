//! Cargo's sparse index, and its downloads on another host.

use serde_json::json;

use super::archive::tar_gz;
use super::{Answer, Blob, Package, RegistryLab};

pub(super) fn start(lab: &RegistryLab) {
    let config =
        json!({"dl": "https://static.crates.example/crates", "api": "https://crates.example"});
    serve(lab, "config.json", "application/octet-stream", format!("{config:#}\n"));
}

/// The name has at least four letters. Shorter ones have other paths.
pub(super) fn publish(lab: &RegistryLab, package: &Package) -> Blob {
    let Package { name, version, needs, payload } = package;
    let mut manifest =
        format!("[package]\nname = \"{name}\"\nversion = \"{version}\"\n[dependencies]\n");
    manifest.extend(needs.iter().map(|other| format!("{other} = \"={version}\"\n")));
    let files =
        [("Cargo.toml", manifest.into()), ("src/lib.rs", Vec::new()), ("payload", payload.bytes())];
    let file =
        Blob::of(tar_gz(&files.map(|(path, bytes)| (format!("{name}-{version}/{path}"), bytes))));
    let place = format!("static.crates.example/crates/{name}/{version}/download");
    lab.web.serve(&place, Answer::file(&file));

    let deps = Vec::from_iter(needs.iter().map(|other| {
        json!({
            "name": other, "req": format!("={version}"), "features": [], "optional": false,
            "default_features": true, "target": null, "kind": "normal",
        })
    }));
    let entry = json!({
        "name": name, "vers": version, "deps": deps, "cksum": file.sha256, "features": {}, "yanked": false,
    });
    let lines = lab.add_version(name, entry).iter().map(|entry| format!("{entry}\n")).collect();
    serve(lab, &format!("{}/{}/{name}", &name[..2], &name[2..4]), "text/plain", lines);
    file
}

fn serve(lab: &RegistryLab, path: &str, kind: &'static str, text: String) {
    lab.web.handle(&format!("index.crates.example/{path}"), move |request| {
        Answer::page(request, kind, &text).header("Cache-Control", "public,max-age=600")
    });
}
