//! Python's simple API: PEP 503, 592, 658, 691 and 714.

use serde_json::{Value, json};

use super::archive::zip;
use super::{Answer, Blob, Package, RegistryLab};

const JSON: &str = "application/vnd.pypi.simple.v1+json";

pub(super) fn start(lab: &RegistryLab) {
    lab.web.handle("pypi.example/simple/*", |request| {
        let name = request.path["/simple/".len()..].trim_end_matches('/');
        let normal = format!("/simple/{}/", name.to_lowercase().replace(['_', '.'], "-"));
        if normal == request.path { Answer::new(404, "") } else { Answer::redirect(301, &normal) }
    });
}

pub(super) fn publish(lab: &RegistryLab, package: &Package) -> Blob {
    let Package { name, version, needs, payload } = package;
    let module = name.replace('-', "_");
    let mut metadata = format!(
        "Metadata-Version: 2.1\nName: {name}\nVersion: {version}\nRequires-Python: >=3.8\n"
    );
    metadata.extend(needs.iter().map(|other| format!("Requires-Dist: {other}=={version}\n")));
    let info = format!("{module}-{version}.dist-info");
    let tags = "Wheel-Version: 1.0\nGenerator: lab\nRoot-Is-Purelib: true\nTag: py3-none-any\n";
    let mut files = vec![
        (format!("{module}/payload"), payload.bytes()),
        (format!("{info}/METADATA"), metadata.clone().into()),
        (format!("{info}/WHEEL"), tags.into()),
    ];
    let record: String = files.iter().map(|(path, _)| format!("{path},,\n")).collect();
    files.push((format!("{info}/RECORD"), format!("{record}{info}/RECORD,,\n").into()));
    let (wheel, metadata) = (Blob::of(zip(&files)), Blob::of(metadata));

    let hash = &wheel.sha256;
    let folder =
        format!("files.pypi.example/packages/{}/{}/{}", &hash[..2], &hash[2..4], &hash[4..]);
    let entry = |version: &str, python: &str, yanked: Value| {
        let filename = format!("{module}-{version}-py3-none-any.whl");
        json!({
            "filename": filename, "url": format!("https://{folder}/{filename}"),
            "hashes": {"sha256": hash}, "core-metadata": {"sha256": metadata.sha256},
            "requires-python": python, "yanked": yanked,
        })
    };
    let own = entry(version, ">=3.8", false.into());
    let place = &own["url"].as_str().unwrap()["https://".len()..];
    lab.web.serve(place, Answer::file(&wheel));
    lab.web.serve(&format!("{place}.metadata"), Answer::file(&metadata));

    let mut entries = lab.add_version(name, own);
    if needs.is_some() {
        // These have no file, so an install fails if a mirror loses what rules them out.
        entries.push(entry("98.0.0", ">=3.8", "broken".into()));
        entries.push(entry("99.0.0", ">=4", false.into()));
    }
    let links: String = entries.iter().map(link).collect();
    let html = format!("<!DOCTYPE html>\n<html><body>\n{links}</body></html>\n");
    let json = json!({"meta": {"api-version": "1.0"}, "name": name, "files": entries}).to_string();
    let knows_json = !lab.html_only;
    lab.web.handle(&format!("pypi.example/simple/{name}/"), move |request| {
        let page = match knows_json && request.header("accept").is_some_and(|it| it.contains(JSON))
        {
            true => Answer::page(request, JSON, &json),
            false => Answer::page(request, "text/html", &html),
        };
        page.header("Vary", "Accept, Accept-Encoding")
            .header("Cache-Control", "max-age=600, public")
    });
    wheel
}

fn link(entry: &Value) -> String {
    let text = |pointer| entry.pointer(pointer).and_then(Value::as_str).unwrap();
    let yanked = entry["yanked"].as_str().map(|reason| format!(" data-yanked=\"{reason}\""));
    format!(
        "<a href=\"{}#sha256={}\" data-requires-python=\"{}\" data-core-metadata=\"sha256={}\"{}>{}</a><br>\n",
        text("/url"),
        text("/hashes/sha256"),
        text("/requires-python").replace('>', "&gt;"),
        text("/core-metadata/sha256"),
        yanked.unwrap_or_default(),
        text("/filename"),
    )
}
