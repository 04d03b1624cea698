//! Real programs two hops behind the gateway, through the proxy and intercepted. Router 1 is the
//! gateway and the origin's host, and routers 3 and 4 are behind router 2.

use std::io::{Read, Write};

use cache_lab::{Mesh, Origin, PROXY, Reply, StaticFile, Topology, require_lab};

use super::clients::{apt_download_from, publish_repository};
use super::logins::ntlm_site;
use super::{LONG_AGO, redirect};

/// With `intercepted`, clients need no proxy. The proxy that they must name otherwise comes last.
fn start(intercepted: bool) -> (Mesh, Option<String>) {
    let lab = Topology::graph(4, &[(1, 2), (2, 3), (2, 4)]).build();
    let intercept = if intercepted { "--intercept lo" } else { "" };
    let args = |number| {
        let intercept = if number > 2 { intercept } else { "" };
        Some(format!("--memory 8M --allow-origin 10.0.1.1/32 {intercept}"))
    };
    let mut mesh = Mesh::start_with(lab, args);
    mesh.origin = Origin::start_at(mesh.node(1), (mesh.node(1).addr(), 80).into());
    (mesh, (!intercepted).then(|| format!("http://{PROXY}")))
}

#[test]
fn apt_curl_and_aria2_work_through_the_proxy_and_intercepted() {
    require_lab!("apt-get", "dpkg-deb", "curl", "aria2c");
    for intercepted in [false, true] {
        let (mesh, proxy) = start(intercepted);
        let (node, origin) = (mesh.node(3), &mesh.origin);
        let flag =
            |flag: &str| proxy.as_ref().map_or(String::new(), |it| flag.replace("PROXY", it));

        let package = publish_repository(&mesh, "one", "public");
        let settings = flag(r#"Acquire::http::Proxy "PROXY";"#);
        for number in [3, 4] {
            let node = mesh.node(number);
            assert!(apt_download_from(node, &origin.url("/repo"), &settings) == package);
            node.sh(
                r#"mkdir -p root/var/lib/dpkg; touch root/var/lib/dpkg/status
                APT_CONFIG=apt.conf apt-get install -y -o Dir::Log="$PWD" \
                    -o DPkg::Options::=--root="$PWD/root" -o DPkg::Options::=--log="$PWD/log" hello"#,
            );
            assert_eq!(node.sh("cat root/text"), "one");
        }
        let asked = origin.received("/repo/hello_1_all.deb");
        let whole = asked.iter().filter(|it| it.header("if-none-match").is_none());
        assert_eq!(whole.count(), 1, "{asked:?}");

        origin.handle("/form", ntlm_site());
        let curl =
            format!("curl -sSf {} --ntlm -u a:b -d text {}", flag("-x PROXY"), origin.url("/form"));
        assert_eq!(node.sh(&curl), "secret[text]");

        let file = origin.host("/film", StaticFile::new(6_000_000));
        node.sh(&format!("aria2c -q -x4 -s4 -k1M {} {}", flag("--http-proxy=PROXY"), file.url));
        assert!(std::fs::read(node.dir().join("film")).unwrap() == *file.item().body);
        assert!(mesh.daemon(3).status().pieces() > 0, "it went past the cache");
    }
}

#[test]
#[ignore = "slow: cargo xtask test --all"]
fn chromium_logs_in_uploads_and_watches_through_the_proxy_and_intercepted() {
    require_lab!("chromium");
    const PAGE: &str = "<body><script>
        (async () => {
            const post = async (path, body) => (await fetch(path, { method: 'POST', body })).text();
            const user = await post('/login', 'alice');
            const saved = await post('/upload', new Uint8Array(2000000));
            const camera = (await fetch('/camera')).body.getReader();
            const frame = new TextDecoder().decode((await camera.read()).value);
            await camera.cancel();
            document.body.textContent = `${user}, ${saved}, ${frame}`;
        })();
        </script>";
    for intercepted in [false, true] {
        let (mesh, proxy) = start(intercepted);
        let origin = &mesh.origin;
        origin.serve("/", Reply::fresh(PAGE, 600).header("Content-Type", "text/html"));
        origin.handle("/login", |request| {
            redirect("/home")
                .header("Set-Cookie", &format!("id={}", String::from_utf8_lossy(&request.body)))
        });
        origin.handle("/home", |request| {
            Reply::new(200, request.header("cookie").unwrap_or_default())
                .header("Last-Modified", LONG_AGO)
        });
        origin.handle("/upload", |request| Reply::new(200, request.body.len().to_string()));
        origin.script("/camera", |_, stream| {
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Type: video/mp4\r\nLast-Modified: {LONG_AGO}\r\n\r\nframe")?;
            stream.read(&mut [0]).map(drop)
        });
        let mut chromium = super::chromium(proxy.as_deref());
        let page = mesh.node(3).run(chromium.arg(origin.url("/"))).success();
        assert!(page.contains("id=alice, 2000000, frame"), "{page}");
        assert!(
            origin.received("/upload")[0]
                .header("via")
                .or(origin.received("/upload")[0].header("cdn-loop"))
                .is_some()
        );
        assert_eq!(mesh.daemon(4).get(&origin.url("/home")).text(), "");
    }
}
