//! What residents get at `--portal`, and `pin --site`. Router 1 is the gateway, and 3 has the portal.

use std::net::SocketAddr;

use cache_lab::{
    ADMIN, Mesh, PROXY, Reply, Request, Response, StaticFile, Topology, content, require_lab,
    wait_until,
};

use crate::browser;

const SITE: &str = "/http/10.255.0.1";

/// Router 2 publishes its folder `files`. `args` takes a router's number.
fn start(args: impl Fn(usize) -> String) -> Mesh {
    let lab = Topology::chain(3).build();
    lab.node(2).sh("mkdir files");
    let role = Mesh::roles(&lab);
    let mesh = Mesh::start_each_with_uplink(lab, |node| {
        let own = ["", "--serve files.mesh=files", "--portal 0.0.0.0:80"][node.number() - 1];
        Some(node.daemon(&format!("{} {own} {}", role(node), args(node.number()))))
    });
    mesh.wait_for_neighbours();
    mesh.daemon(3)
        .wait_for_status("the folder", |it| it.0["servers"].to_string().contains("files"));
    mesh
}

fn request(mesh: &Mesh, path: &str) -> Request {
    Request::new(mesh.node(3), SocketAddr::new(mesh.node(3).addr(), 80), path)
}

#[track_caller]
fn get(mesh: &Mesh, path: &str) -> Response {
    request(mesh, path).send().unwrap()
}

/// Each link's target and text.
fn links(page: &Response) -> Vec<(String, String)> {
    let link = |tag: &str| {
        let (href, rest) = tag.split_once('"')?;
        Some((href.to_owned(), rest.split(['>', '<']).nth(1)?.to_owned()))
    };
    page.text().split("<a href=\"").skip(1).filter_map(link).collect()
}

#[track_caller]
fn follow(mesh: &Mesh, page: &Response, text: &str) -> Response {
    let found = links(page).into_iter().find(|it| it.1 == text);
    get(mesh, &found.unwrap_or_else(|| panic!("no link {text} in {}", page.text())).0)
}

fn page(text: &str) -> Reply {
    Reply::new(200, text).header("Content-Type", "text/html")
}

/// A guide whose pages have no validator, with a font on another host. Returns that host.
fn publish_guide(mesh: &Mesh) -> cache_lab::Origin {
    let origin = &mesh.origin;
    let cdn = cache_lab::Origin::start_at(mesh.uplink().web(), (origin.addr().ip(), 81).into());
    let typed = |kind, body: &str| {
        Reply::fresh(body, 0).header("ETag", "\"1\"").header("Content-Type", kind)
    };
    let script = format!(
        "onload = async () => {{
            const reach = (url) => fetch(url, {{ mode: 'no-cors' }}).then(() => 'yes', () => 'no');
            const style = getComputedStyle(document.body);
            document.body.append(`[${{document.images[0].naturalWidth}} ${{style.marginTop}} admin ${{await reach('http://{ADMIN}/')}}]`);
        }}"
    );
    origin.serve("/guide", Reply::new(301, "").header("Location", "/guide/"));
    origin.serve("/guide/", page(&format!(
        "<link rel=stylesheet href=/s.css><script src=/s.js></script><img src='{}'><img src=gone.png>\
         <a href=\"/guide/a/\">Burns</a> <a href=\"../shop\">Shop</a> <a href=\"/guide/film.MP4\">Film</a>",
        origin.url("/logo.svg")
    )));
    origin.serve("/guide/a/", page("Cool it. <a href=\"deep\">Deep</a>"));
    origin.serve("/guide/a/deep", page("deep"));
    origin.serve("/shop", page("shop"));
    origin.serve("/s.css", typed("text/css", "@import 'more.css';"));
    let font = format!("body {{ margin: 7px }} @font-face {{ src: url({}) }}", cdn.url("/f.woff2"));
    origin.serve("/more.css", typed("text/css", &font));
    origin.serve("/s.js", typed("text/javascript", &script));
    origin.serve(
        "/logo.svg",
        typed("image/svg+xml", "<svg xmlns='http://www.w3.org/2000/svg' width='33' height='9'/>"),
    );
    cdn.serve("/f.woff2", typed("font/woff2", "font"));
    origin.host("/guide/film.MP4", StaticFile::of(&content("film", 900_000)).fresh_for(0));
    cdn
}

#[test]
fn a_phone_with_no_setting_browses_a_pinned_site_while_the_uplink_is_silent() {
    require_lab!("chromium");
    let mesh = start(|router| match router {
        1 => "--pin-duty 1 --pin-rate 1K".into(),
        3 => "--portal-title Dorfnetz<b> --portal-text Willkommen!".into(),
        _ => String::new(),
    });
    let cdn = publish_guide(&mesh);
    let command =
        format!("pin --now --depth 1 --title Erste-Hilfe --site {}", mesh.origin.url("/guide"));
    let pinned = mesh.node(1).cache_user(&command);
    for words in ["gone.png (the origin answered 404", "deep (beyond --depth 1)"] {
        assert!(pinned.stderr.contains(words), "{pinned:?}");
    }
    assert!(pinned.success().contains("in 8 files"));
    let (unlisted, fetched) =
        (mesh.publish("/unlisted", 99, 600), mesh.publish("/fetched", 99, 600));
    mesh.node(1).cache_user(&format!("pin --now {}", unlisted.url)).success();
    mesh.fetch(3, &fetched);
    assert!(get(&mesh, "/").text().contains("The internet works"));

    mesh.uplink().silence();
    wait_until("the portal to notice", || get(&mesh, "/").text().contains("The internet is down"));
    let front = get(&mesh, "/");
    let names = Vec::from_iter(links(&front).into_iter().map(|it| it.1).step_by(2));
    assert_eq!(names, ["Erste-Hilfe", "files.mesh"]);
    assert!(front.text().contains("Dorfnetz&#60;b&#62;") && !front.text().contains("<script"));
    let guide = follow(&mesh, &front, "Erste-Hilfe");
    assert!(follow(&mesh, &guide, "Burns").text().starts_with("Cool it."));
    assert!(follow(&mesh, &guide, "Shop").text().contains("Not in this network"));
    let font = cdn.url("/f.woff2").replace("http://", "/http/");
    assert!(get(&mesh, &format!("{SITE}/more.css")).text().contains(&format!("url({font})")));
    assert_eq!(get(&mesh, &font).text(), "font");
    let film = request(&mesh, &format!("{SITE}/guide/film.MP4"))
        .range(&(800_000..800_100))
        .send()
        .unwrap();
    assert_eq!((film.status, film.header("content-type").unwrap()), (206, "video/mp4".into()));
    assert_eq!(film.body, content("film", 900_000)[800_000..800_100]);
    for name in ["unlisted", "fetched"] {
        assert_eq!(get(&mesh, &format!("{SITE}/{name}")).status, 404);
        assert_eq!(links(&get(&mesh, &format!("/search?q={name}"))), []);
    }
    assert_eq!(links(&get(&mesh, "/search?q=FILM+mp4")).len(), 1);

    let home = format!("http://{}", mesh.node(3).addr());
    for width in [360, 1000] {
        let shown = browser::show(mesh.node(3), &home, "portal", width);
        assert!(
            shown.contains("Dorfnetz&lt;b&gt;</h1>") && shown.contains("Willkommen!"),
            "{shown}"
        );
    }
    let shown = browser::show(mesh.node(3), &format!("{home}{SITE}/guide/"), "site", 360);
    assert!(shown.contains("[33 7px admin no]"), "{shown}");
}

#[test]
fn plain_links_lead_to_every_file_of_a_folder_and_to_nothing_else() {
    require_lab!();
    let mesh = start(|_| String::new());
    let names = ["<i>&\"'.PDF", "دليل #1?.mp3", "100%.epub", "a:b.vtt"];
    mesh.node(2).sh("mkdir files/many files/.git; cd files; echo secret | tee .env .git/config; cd many; seq 450 | xargs touch");
    names.iter().for_each(|name| _ = mesh.node(2).write(&format!("files/{name}"), name));
    mesh.uplink().silence();
    mesh.daemon(1).kill();

    let folder = follow(&mesh, &get(&mesh, "/"), "files.mesh");
    let files = links(&folder).into_iter().filter(|it| it.1 != "many/").map(|it| get(&mesh, &it.0));
    let files = Vec::from_iter(files.map(|it| (it.text(), it.header("content-type").unwrap())));
    let types = ["application/epub+zip", "application/pdf", "text/vtt", "audio/mpeg"];
    let expected =
        [2, 0, 3, 1].into_iter().zip(types).map(|(at, kind)| (names[at].into(), kind.into()));
    assert_eq!(files, Vec::from_iter(expected));
    assert!(
        !folder.text().contains("<i>") && folder.text().contains("<small>9 B"),
        "{}",
        folder.text()
    );

    let (mut listing, mut count) = (follow(&mesh, &folder, "many/"), 0);
    loop {
        let (more, files): (Vec<_>, _) =
            links(&listing).into_iter().partition(|it| it.0.starts_with('?'));
        count += files.len();
        let [(query, _)] = &more[..] else { break };
        listing = get(&mesh, &format!("/http/files.mesh/many/{query}"));
    }
    assert_eq!(count, 450);
    assert_eq!(links(&get(&mesh, "/search?q=%D8%AF%D9%84%D9%8A%D9%84")).len(), 1);
    assert!(get(&mesh, "/search?q=%22%3E%3Ci%3E").text().contains("&#34;&#62;&#60;i&#62;"));

    for path in [
        "/http/files.mesh/.env",
        "/list/http/files.mesh/.git/",
        "/http/files.mesh/..%2f.env",
        "/http/127.0.0.1:7223/status.json",
        "http://files.mesh/100%25.epub",
    ] {
        let response = get(&mesh, path);
        assert!(
            response.status >= 400 && !response.text().contains("secret"),
            "{path}: {response:?}"
        );
    }
    assert_eq!(request(&mesh, "/").method("POST").body(b"").send().unwrap().status, 405);
    assert_eq!(mesh.daemon(3).get("http://files.mesh/.env").status, 404);
    let at_proxy = Request::new(mesh.node(3), PROXY, "/").send().unwrap();
    assert_eq!(at_proxy.header("location").unwrap(), "http://127.0.0.1:80/");
}

#[test]
fn a_router_with_no_key_lists_a_folder_that_it_has_pinned_in_a_mesh_with_signatures() {
    require_lab!();
    let lab = Topology::chain(3).build();
    let key = lab.node(1).cache_user("keygen key").success();
    lab.node(1)
        .sh("mkdir -p files/a; cd files/a; seq 210 | xargs touch; head -c 9000 /dev/zero > z");
    let mut mesh = Mesh::start_each(lab, |node| {
        let own = ["--serve files.mesh=files --sign key", "--store store", "--portal 0.0.0.0:80"];
        Some(node.daemon(&format!("--trust {key} {}", own[node.number() - 1])))
    });
    mesh.wait_for_servers(&[1]);
    let pin = |limits| {
        mesh.node(2).cache_user(&format!("pin --now --list {limits} --site http://files.mesh/"))
    };
    let few = pin("--max-files 9");
    assert!(
        few.stderr.contains("over --max-files 9") && few.stdout.contains("in 9 files"),
        "{few:?}"
    );
    assert!(pin("--max-size 20K").stderr.contains("/z (over --max-size"));
    assert!(pin("").success().contains("in 214 files"));

    mesh.daemon(1).kill();
    mesh.daemon_mut(2).restart();
    mesh.daemon_mut(3).restart();
    wait_until("the pin to be offered", || get(&mesh, "/").text().contains("files.mesh"));
    assert_eq!(get(&mesh, "/http/files.mesh/a/z").body.len(), 9000);
}

#[test]
fn an_urgent_pin_passes_one_that_waits_and_a_slow_one_says_how_long_it_has_left() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(2).build(), "--pin-rate 400K");
    let [slow, urgent] = [("/slow", 1_500_000), ("/urgent", 9_000_000)]
        .map(|(path, len)| mesh.origin.host(path, StaticFile::new(len)));
    std::thread::scope(|scope| {
        let paced = scope.spawn(|| mesh.node(2).cache_user(&format!("pin {}", slow.url)));
        wait_until("the slow one to begin", || slow.sent() > 0);
        mesh.node(2).cache_user(&format!("pin --now {}", urgent.url)).success();
        let paced = paced.join().unwrap();
        assert!(paced.status.success() && paced.stderr.contains("s left"), "{paced:?}");
    });
}
