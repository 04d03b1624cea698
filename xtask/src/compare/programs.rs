//! Has curl, wget or aria2c make a visit.

use std::fs;
use std::path::Path;
use std::process::Command;

use cache_lab::Node;

use super::case::*;
use super::client::{CONTINUE_TIMEOUT, Ending, Outcome, PATIENCE, Route};
use super::script::Visit;
use super::wire::Head;

/// The status with which timeout(1) says that it ended the program.
const TIMED_OUT: i32 = 124;

pub fn visit(host: &Node, visit: &Visit, route: &Route) -> Outcome {
    let dir = tempfile::tempdir_in(host.dir()).expect("cannot make a folder");
    let dir = dir.path();
    let mut command = Command::new("timeout");
    command.arg((2 * PATIENCE.as_secs()).to_string()).current_dir(dir);
    let proxy = route.proxy.map(|proxy| format!("http://{proxy}"));
    match visit.case.program {
        Program::Wget => {
            command.args([
                "wget",
                "--no-config",
                "--no-hsts",
                "-q",
                "--tries=1",
                "-c",
                "-O",
                "body",
            ]);
            command.args(proxy.map(|proxy| format!("--execute=http_proxy={proxy}")));
        }
        Program::Aria2 => {
            command.args(["aria2c", "--no-conf", "-q", "--max-tries=1", "-c", "-o", "body"]);
            command.args(["-x4", "-k1M", "--file-allocation=none", "--async-dns=false"]);
            command.args(proxy.map(|proxy| format!("--http-proxy={proxy}")));
        }
        _ => curl(&mut command, visit, dir, proxy),
    }
    if visit.case.program != Program::Curl && visit.case.range == Range::Resume {
        fs::write(dir.join("body"), vec![0; visit.resumes_at()]).expect("cannot write a file");
    }
    for (name, value) in visit.fields() {
        command.args(["--header", &format!("{name}: {value}")]);
    }
    let ending = match host.run(command.arg(&route.url)).status.code() {
        Some(0) => Ending::Complete,
        Some(TIMED_OUT) => Ending::TimedOut,
        _ => Ending::Broken,
    };
    let [heads, mut body] = ["heads", "body"].map(|it| fs::read(dir.join(it)).unwrap_or_default());
    if visit.case.method == Method::Head
        || !dir.join("heads").exists() && ending != Ending::Complete
    {
        body.clear();
    }
    let mut rest = &heads[..];
    let heads: Vec<_> = std::iter::from_fn(|| Head::read(&mut rest).ok()).collect();
    let is_redirect = |status: &u16| [301, 302].contains(status);
    let redirects = heads.iter().map(Head::status).filter(is_redirect).collect();
    let head = heads.last().filter(|it| it.status() >= 200 && !is_redirect(&it.status())).cloned();
    Outcome { redirects, head, body, ending, ..Outcome::default() }
}

fn curl(command: &mut Command, visit: &Visit, dir: &Path, proxy: Option<String>) {
    let case = &visit.case;
    command.args(["curl", "-q", "-sgL", "--path-as-is", "-D", "heads", "-o", "body"]);
    command.args(proxy.iter().flat_map(|proxy| ["--proxy", proxy]));
    if let Some(range) = visit.range() {
        command.args(["--range", range.trim_start_matches("bytes=")]);
    }
    if let Some(user) = visit.ntlm_user() {
        command.args(["--ntlm", "--user", &format!("{user}:secret")]);
    }
    match case.method {
        Method::Get | Method::Post => command.args::<_, &str>([]),
        Method::Head => command.arg("--head"),
        _ => command.args(["--request", &visit.method()]),
    };
    if let Some(upload) = visit.upload() {
        fs::write(dir.join("upload"), upload).expect("cannot write a file");
        let expect =
            if case.expect == Expect::Continue { "Expect: 100-continue" } else { "Expect:" };
        command.args(["--data-binary", "@upload", "--header", expect]);
        command.args(["--expect100-timeout", &CONTINUE_TIMEOUT.as_secs().to_string()]);
        if case.upload == Upload::Chunked {
            command.args(["--header", "Transfer-Encoding: chunked"]);
        }
    }
}
