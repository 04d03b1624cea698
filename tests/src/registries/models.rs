//! The Hugging Face Hub, as far as `huggingface_hub` uses it to download. It offers Xet, but has no
//! Xet service, so a client that takes up the offer fails.

use serde_json::{Value, json};

use super::{Answer, Blob, RegistryLab, query, signed, with_signature};

const JSON: &str = "application/json; charset=utf-8";
const FILE_INFO: &str = "application/vnd.xet-fileinfo+json";
const ENTRIES_TO_A_PAGE: usize = 2;

pub(super) fn start(lab: &RegistryLab) {
    lab.web.serve("models.example/*", missing("RepoNotFound"));
    // A client with an empty home asks for this first, and waits up to 3 s for it.
    lab.web.handle("models.example/api/agent-harnesses", |request| {
        Answer::page(request, JSON, r#"{"standardEnvVars": [], "harnesses": {}}"#)
    });
}

fn missing(code: &str) -> Answer {
    Answer::new(404, json!({"error": code}).to_string()).header("X-Error-Code", code)
}

/// Moves `main` to a new commit, and returns that.
pub(super) fn publish(lab: &RegistryLab, name: &str, [small, large]: &[Blob; 2]) -> String {
    let (web, repo) = (&lab.web, format!("school/{name}"));
    let commit = small.sha256[..40].to_owned();
    let config = Blob::of(json!({"model_type": name, "commit": commit}).to_string());
    let plain = [("config.json", &config), ("tokenizer/vocab.bin", small)]
        .map(|(path, blob)| (path, blob, git_id(lab, &blob.bytes())));
    let (weights, hash, size) = ("model.safetensors", &large.sha256, large.size);
    let pointer = format!("version https://lfs.example/spec/v1\noid sha256:{hash}\nsize {size}\n");
    let xet = Blob::of(hash).sha256;

    let mut tree =
        vec![json!({"type": "directory", "oid": commit, "size": 0, "path": "tokenizer"})];
    for (path, blob, id) in &plain {
        tree.push(json!({"type": "file", "oid": id, "size": blob.size, "path": path}));
        let file = Answer::file(blob).header("ETag", &format!("\"{id}\""));
        let place = format!("models.example/api/resolve-cache/models/{repo}/{commit}/{path}");
        web.serve(&place, file.header("X-Repo-Commit", &commit));
    }
    tree.push(json!({
        "type": "file", "oid": git_id(lab, pointer.as_bytes()), "size": size, "path": weights,
        "lfs": {"oid": hash, "size": size, "pointerSize": pointer.len()}, "xetHash": xet,
    }));
    let cdn = format!("cdn.weights.example/xet-bridge/{xet}");
    web.handle(&cdn, with_signature(large));
    let siblings = [plain[0].0, weights, plain[1].0].map(|path| json!({"rfilename": path}));
    let info =
        json!({"id": repo, "modelId": repo, "sha": commit, "private": false, "siblings": siblings});

    let api = format!("models.example/api/models/{repo}");
    for place in [api.clone(), format!("{api}/revision/main"), format!("{api}/revision/{commit}")] {
        let info = info.to_string();
        web.handle(&place, move |request| Answer::page(request, JSON, &info));
    }
    web.serve(&format!("{api}/*"), missing("RevisionNotFound"));
    web.serve(&format!("models.example/{repo}/resolve/*"), missing("RevisionNotFound"));
    for revision in ["main", &commit] {
        serve_tree(lab, format!("{api}/tree/{revision}"), tree.clone());
        let resolve = format!("models.example/{repo}/resolve/{revision}");
        web.serve(
            &format!("{resolve}/*"),
            missing("EntryNotFound").header("X-Repo-Commit", &commit),
        );
        for (path, _, id) in &plain {
            let to = format!("/api/resolve-cache/models/{repo}/{commit}/{path}?etag=%22{id}%22");
            let redirect = Answer::redirect(307, &to).header("X-Repo-Commit", &commit);
            web.serve(&format!("{resolve}/{path}"), redirect);
        }
        let fields = [
            ("X-Repo-Commit", commit.clone()),
            ("X-Linked-Etag", format!("\"{hash}\"")),
            ("X-Linked-Size", size.to_string()),
            ("X-Xet-Hash", xet.clone()),
            ("Link", format!("<https://{api}/xet-read-token/{commit}>; rel=\"xet-auth\"")),
            ("Cache-Control", "no-store".into()),
            ("Vary", "Origin, Accept".into()),
        ];
        let (cdn, file_info) = (cdn.clone(), json!({"hash": xet, "size": size}).to_string());
        web.handle(&format!("{resolve}/{weights}"), move |request| {
            let answer = match request.header("accept").is_some_and(|it| it.contains(FILE_INFO)) {
                true => Answer::new(200, &file_info).header("Content-Type", FILE_INFO),
                false => Answer::redirect(302, &signed(&cdn)),
            };
            fields.iter().fold(answer, |answer, (name, value)| answer.header(name, value))
        });
    }
    commit
}

fn serve_tree(lab: &RegistryLab, place: String, tree: Vec<Value>) {
    lab.web.handle(&place.clone(), move |request| {
        let recursive = query(request, "recursive").unwrap_or("false".into());
        let is_deep = matches!(recursive.as_str(), "true" | "True" | "1");
        let listed =
            tree.iter().filter(|it| is_deep || !it["path"].as_str().unwrap().contains('/'));
        let start = query(request, "cursor").and_then(|it| it.parse().ok()).unwrap_or(0);
        let mut rest = listed.skip(start);
        let entries: Vec<_> = rest.by_ref().take(ENTRIES_TO_A_PAGE).collect();
        let page = Answer::page(request, JSON, &json!(entries).to_string());
        if rest.next().is_none() {
            return page;
        }
        let next = format!("expand=false&recursive={recursive}&cursor={}", start + entries.len());
        page.header("Link", &format!("<https://{place}?{next}>; rel=\"next\""))
    });
}

fn git_id(lab: &RegistryLab, bytes: &[u8]) -> String {
    let node = lab.mesh.uplink().web();
    node.write("object", [format!("blob {}\0", bytes.len()).as_bytes(), bytes].concat());
    node.sh("sha1sum object")[..40].to_owned()
}
