//! Indexes keep their forms, and are rewritten whole at any size.

use cache_lab::registries::Registry::{self, Npm, Python};
use cache_lab::registries::{Answer, Blob};
use cache_lab::{Daemon, PROXY, Response};

use super::{A, B};

fn get(daemon: &Daemon, path: &str, accept: &str) -> Response {
    let response = daemon.request(path).header("Accept", accept).send().unwrap();
    assert_eq!(response.status, 200, "{path}: {response:?}");
    response
}

#[test]
fn each_client_gets_the_form_that_it_accepts() {
    let python = ["text/html", "application/vnd.pypi.simple.v1+json"];
    let npm = ["application/json", "application/vnd.npm.install-v1+json"];
    for (registry, path, kinds) in
        [(Python, "/pypi/simple/weather/", python), (Npm, "/npm/@school%2fweather", npm)]
    {
        let lab = lab!(registry, "");
        lab.publish("weather", 1, 1_000);
        for (router, kind) in [A, B].into_iter().flat_map(|router| kinds.map(|kind| (router, kind)))
        {
            let response = get(lab.mesh.daemon(router), path, kind);
            assert_eq!(response.header("content-type").as_deref(), Some(kind));
            assert!(!response.text().contains("https://"), "{}", response.text());
        }
    }
}

#[test]
fn a_name_that_is_not_normalised_stays_on_the_mirror() {
    let lab = lab!(Python, "");
    lab.publish("weather", 1, 1_000);
    let response = lab.mesh.daemon(A).get("/pypi/simple/Weather_Data");
    match response.header("location") {
        Some(to) => {
            assert_eq!(to.replace(&format!("http://{PROXY}"), ""), "/pypi/simple/weather-data/")
        }
        None => assert!(response.text().contains("/pypi-files/packages/"), "{response:?}"),
    }
}

/// `text` has `BASE` for each link to the mirror at `prefix`, whose target is `target`.
fn huge(
    registry: Registry,
    [place, path, kind]: [&'static str; 3],
    [target, prefix]: [&str; 2],
    text: String,
) {
    let lab = lab!(registry, "--memory 8M");
    assert!(text.len() > 50_000_000);
    // `Answer::page` compresses for each request, which takes too long in a debug build.
    let node = lab.mesh.uplink().web();
    node.write("page", text.replace("BASE", target));
    node.sh("gzip -1 --keep page");
    let [plain, packed] = ["page", "page.gz"].map(|name| {
        let page = Answer::new(200, std::fs::read(node.dir().join(name)).unwrap());
        let page = page.header("Content-Type", kind).header("ETag", &format!("\"{name}\""));
        page.header("Vary", "Accept-Encoding").header("Cache-Control", "max-age=600")
    });
    lab.web.handle(place, move |request| match request.header("accept-encoding") {
        Some(codings) if codings.contains("gzip") => {
            packed.clone().header("Content-Encoding", "gzip")
        }
        _ => plain.clone(),
    });
    for router in [A, 1] {
        // A link may be absolute, or start at the root.
        let got =
            get(lab.mesh.daemon(router), path, kind).text().replace(&format!("http://{PROXY}"), "");
        assert!(
            got == text.replace("BASE", prefix),
            "N{router} got {} bytes: {got:.300}",
            got.len()
        );
    }
    for daemon in lab.mesh.daemons() {
        // The program's own pages are left out, since a debug build has many more.
        let peak = daemon.peak_resident() - (daemon.resident() - daemon.allocated());
        assert!(peak < 20 << 20, "N{} took {peak} bytes", daemon.node().number());
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn fifty_megabytes_of_json_are_rewritten_whole() {
    let versions = Vec::from_iter((0..200_000).map(|n| {
        let dist = format!(r#""integrity":"sha512-{n:086}==","tarball":"BASE/huge/-/huge-{n}.0.0.tgz""#);
        format!(r#""{n}.0.0":{{"name":"huge","version":"{n}.0.0","description":"{n:040}","dist":{{{dist}}}}}"#)
    }));
    let text = format!(r#"{{"name":"huge","versions":{{{}}}}}"#, versions.join(","));
    huge(
        Npm,
        ["npm.example/huge", "/npm/huge", "application/json"],
        ["https://npm.example", "/npm"],
        text,
    );
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn fifty_megabytes_of_html_are_rewritten_whole() {
    let links = String::from_iter((0..260_000).map(|n| {
        format!(
            "<a href=\"BASE/packages/{n:060}/huge-{n}.tar.gz#sha256={n:064}\">huge-{n}.tar.gz</a>\n"
        )
    }));
    let page = ["pypi.example/simple/huge/", "/pypi/simple/huge/", "text/html"];
    huge(
        Python,
        page,
        ["https://files.pypi.example", "/pypi-files"],
        format!("<html><body>\n{links}</body></html>"),
    );
}

fn page(link: &str) -> Answer {
    Answer::new(200, format!("<a href=\"{link}\">file</a>")).header("Content-Type", "text/html")
}

#[test]
fn what_only_looks_like_a_registry_is_treated_as_any_mirror() {
    let lab = lab!(Python, "");
    let daemon = lab.mesh.daemon(A);
    for path in ["/api/datasets/p", "/a/resolve/b/c", "/v2/a/manifests/b", "/ab/cd/abcdef"] {
        lab.web.handle(&format!("pypi.example{path}"), |request| {
            let accept = request.header("accept").unwrap_or_default();
            let answer = Answer::new(200, accept).header("Set-Cookie", "user=1");
            answer.header("Cache-Control", "private, max-age=600")
        });
        let response = get(daemon, &format!("/pypi{path}"), "text/csv");
        assert_eq!(response.text(), "text/csv", "{path}");
        assert_eq!(response.header("cache-control").as_deref(), Some("private, max-age=600"));
        assert!(response.header("set-cookie").is_some(), "{path}");
    }
    let file = Answer::new(200, "0123456789").header("Cache-Control", "max-age=600");
    lab.web.serve("pypi.example/12/34/123456", file);
    let part = daemon.request("/pypi/12/34/123456").header("Range", "bytes=2-3").send().unwrap();
    assert_eq!((part.status, part.text()), (206, "23".into()));
    lab.web.serve("pypi.example/folder/", page("/a"));
    assert!(daemon.get("/pypi/folder/").text().contains("\"/a\""));
}

#[test]
fn links_are_relative_to_where_a_redirect_has_led() {
    let lab = lab!(Python, "");
    let to = "https://pypi.example/team/+simple/moved/";
    lab.web.serve("pypi.example/simple/moved/", Answer::redirect(302, to));
    lab.web.serve(&to["https://".len()..], page("../../+f/x.whl").header("ETag", "\"1\""));
    let text = lab.mesh.daemon(A).get("/pypi/simple/moved/").text();
    assert!(text.contains("/pypi/team/+f/x.whl"), "{text}");
}

#[test]
fn a_password_is_not_led_to_another_host() {
    let (lab, link) = (lab!(Python, ""), "https://files.pypi.example/x.whl");
    lab.web.serve("pypi.example/simple/own/", page(link));
    let request = lab.mesh.daemon(1).request("/pypi/simple/own/");
    assert!(!request.clone().send().unwrap().text().contains(link));
    assert!(request.header("Authorization", "Basic dTpw").send().unwrap().text().contains(link));
}

#[test]
fn a_file_that_is_replaced_under_its_name_is_fetched_again() {
    let (lab, path) = (lab!(Python, ""), "/packages/own-1-py3-none-any.whl");
    for text in ["first", "second"] {
        let link = format!("https://files.pypi.example{path}#sha256={}", Blob::of(text).sha256);
        lab.web.serve("pypi.example/simple/own/", page(&link));
        lab.web.serve(&format!("files.pypi.example{path}"), Answer::new(200, text));
        for daemon in [A, B].map(|router| lab.mesh.daemon(router)) {
            get(daemon, "/pypi/simple/own/", "text/html");
            assert_eq!(daemon.get(&format!("/pypi-files{path}")).text(), text);
        }
    }
}

#[test]
fn a_registry_may_lie_below_its_mirrors_root() {
    let lab = lab!(Npm, "");
    let link = "https://npm.example/team/a/-/a-1.0.0.tgz";
    let tarball = format!(r#"{{"versions":{{"1.0.0":{{"dist":{{"tarball":"{link}"}}}}}}}}"#);
    let dl = r#"{"dl":"https://npm.example/team/crates"}"#.to_owned();
    for (agent, name, text) in [("npm/9.2.0", "a", tarball), ("cargo/1.90.0", "config.json", dl)] {
        let answer = Answer::new(200, &text).header("Content-Type", "application/json");
        lab.web.serve(&format!("npm.example/team/{name}"), answer);
        let request = lab.mesh.daemon(A).request(&format!("/npm/team/{name}"));
        let got = request.header("User-Agent", agent).send().unwrap().text();
        assert_eq!(got, text.replace("https://npm.example", &format!("http://{PROXY}/npm")));
    }
}

#[test]
fn two_registries_may_each_have_a_crate_of_one_name() {
    let lab = lab!(Registry::Cargo, "");
    let (daemon, teams) = (lab.mesh.daemon(A), ["red", "blue"]);
    for team in teams {
        let line = format!(r#"{{"name":"a","vers":"1.0.0","cksum":"{}"}}"#, Blob::of(team).sha256);
        lab.web.serve(&format!("index.crates.example/{team}/1/a"), Answer::new(200, line));
        let index = daemon.request(&format!("/crates/{team}/1/a"));
        assert_eq!(index.header("User-Agent", "cargo/1.90.0").send().unwrap().status, 200);
    }
    for team in teams {
        let place = format!("static.crates.example/{team}/a-1.0.0.crate");
        lab.web.serve(&place, Answer::new(200, team));
        for _ in 0..2 {
            assert_eq!(daemon.get(&format!("/crates-files/{team}/a-1.0.0.crate")).text(), team);
        }
        assert_eq!(lab.web.received(&place).len(), 1, "{team}");
    }
}

#[test]
fn with_no_gateway_an_installer_is_not_told_that_a_package_does_not_exist() {
    cache_lab::require_lab!();
    let lab = cache_lab::Topology::chain(2).build();
    let daemon = lab.node(1).daemon("");
    for agent in ["cargo/1.90.0", "docker/27.0", "unknown/None; hf_hub/2.9.0"] {
        let response =
            daemon.request("/v2/a/manifests/1").header("User-Agent", agent).send().unwrap();
        assert_eq!(response.status, 502, "{agent}: {response:?}");
    }
}
