//! Pinned content stays, and is served to every router once the origin is gone.

use cache_lab::{
    Mesh, Program, Reply, StaticFile, Topology, Validators, content, require_lab, wait_until,
};
use nix::sys::signal::Signal;

use super::{HASTY, MB, assert_fails, expired, first_pin, flush, json};

fn pair(args: &str) -> Mesh {
    Mesh::start(Topology::chain(2).build(), &format!("--memory 8M {args}"))
}

#[test]
fn a_pin_outlasts_what_passes_and_serves_other_routers_expired() {
    require_lab!();
    let mesh = Mesh::start(Topology::chain(3).build(), &format!("--memory 8M {HASTY}"));
    let [tile, package, image, unpinned] =
        [500, 100_000, 2 * MB, 600].map(|len| expired(&mesh, &format!("/{len}"), len).item());
    mesh.node(2)
        .write("list", format!("\u{feff}# mine\r\n{}\r\n\r\n{} # too\r\n", tile.url, package.url));
    mesh.node(2).cache_user("pin --from list").success();
    mesh.node(2).cache_user(&format!("pin {}", image.url)).success();
    flush(&mesh, mesh.daemon(2));
    mesh.fetch(2, &unpinned);
    mesh.origin.stop();

    for router in [3, 1, 2] {
        [&tile, &package, &image].into_iter().for_each(|item| _ = mesh.fetch(router, item));
    }
    // Only a pin outranks the origin's own error.
    mesh.origin.resume();
    ["/500", "/600"].into_iter().for_each(|path| mesh.origin.serve(path, Reply::new(503, "")));
    for router in [3, 1, 2] {
        mesh.fetch(router, &tile);
        assert!(mesh.daemon(router).get(&unpinned.url).status >= 500);
    }
    assert!(mesh.node(2).cache_user("unpin --all").success().contains("3 pins"));
    assert!(mesh.daemon(2).get(&tile.url).status >= 500);
    assert_eq!(json(mesh.node(2), "pins")["bytes"], 0);
}

/// Of these two, neither looks for copies off the way to the server, and `none` keeps nothing.
#[test]
fn a_pin_is_found_under_any_scheme() {
    require_lab!();
    for scheme in ["none", "simple"] {
        let mesh = Mesh::start(Topology::testbed().build(), &format!("--scheme {scheme} {HASTY}"));
        let items = [expired(&mesh, "/old", 600_000).item(), mesh.publish("/fresh", 600_000, 600)];
        mesh.node(5).cache_user(&format!("pin {} {}", items[0].url, items[1].url)).success();
        mesh.node(1).cache_user("free --for 1s").success();
        mesh.origin.stop();
        items.iter().for_each(|item| _ = mesh.fetch(4, item));
    }
}

#[test]
fn what_may_not_be_stored_is_refused_and_what_must_be_revalidated_is_served() {
    require_lab!();
    let (mesh, say) = (pair(HASTY), |words| Reply::new(200, "x").header("Cache-Control", words));
    mesh.origin.serve("/private", say("no-store"));
    mesh.origin.serve("/strict", say("max-age=0, must-revalidate").header("ETag", "\"1\""));
    let [private, strict, absent] =
        ["/private", "/strict", "/absent"].map(|it| mesh.origin.url(it));
    assert_fails(mesh.node(2), &format!("pin {private}"), &["forbids storing"]);
    assert_fails(mesh.node(2), &format!("pin {absent} {strict}"), &["404", "1 of 2"]);
    assert_eq!(first_pin(mesh.node(2))["must_revalidate"], true);
    assert_eq!(json(mesh.node(2), "pins")["pins"].as_array().unwrap().len(), 1);
    mesh.origin.stop();
    let found = json(mesh.node(1), &format!("where {strict}"));
    assert!(found["within_reach"] == true && found["pinned"] == true, "{found}");
    assert_eq!([1, 2].map(|router| mesh.daemon(router).get(&strict).text()), ["x", "x"]);
}

#[test]
fn making_room_for_an_upgrade_spares_its_pinned_image() {
    require_lab!();
    let mesh = pair(HASTY);
    let (image, cached) =
        (expired(&mesh, "/image", 2 * MB).item(), mesh.publish("/cached", 900_000, 600));
    mesh.node(2).cache_user(&format!("pin {}", image.url)).success();
    mesh.fetch(2, &cached);
    let in_ram = || mesh.daemon(2).status().number("store", "memory_bytes");
    for router in [1, 2] {
        mesh.node(router).cache_user("free --for 30m").success();
    }
    mesh.fetch(2, &cached);
    mesh.origin.stop();
    mesh.fetch(2, &image);
    assert!(in_ram() < 2 * MB + 400_000, "{}", in_ram());
    mesh.node(2).cache_user("free --pins").success();
    assert!(in_ram() < 100_000, "{}", in_ram());
}

#[test]
fn awkward_origins_can_be_pinned() {
    require_lab!();
    let mesh = pair(HASTY);
    let old = |len| StaticFile::new(len).fresh_for(0);
    let files = [
        old(600_000).ignoring_range(),
        old(512 << 10).chunked(),
        old(600_000).validators(Validators::None).fresh_for(1),
        old(0),
    ];
    let mut items: Vec<_> = (0..)
        .zip(files)
        .map(|(at, file)| mesh.origin.host(&format!("/{at}"), file).item())
        .collect();
    let varying = Reply::fresh("text", 0).header("Vary", "Accept-Encoding").header("ETag", "\"1\"");
    mesh.origin.serve("/varying", varying);
    mesh.origin.serve("/moved", Reply::new(301, "").header("Location", "/varying"));
    let urls: Vec<_> =
        items.iter().map(|item| item.url.clone()).chain([mesh.origin.url("/moved")]).collect();
    mesh.node(2).cache_user(&format!("pin {}", urls.join(" "))).success();
    mesh.origin.stop();
    for router in [1, 2] {
        items.iter_mut().for_each(|item| _ = mesh.fetch(router, item));
        assert_eq!(mesh.daemon(router).get(&mesh.origin.url("/moved")).status, 301);
        let browser = mesh.daemon(router).request(&mesh.origin.url("/varying"));
        assert_eq!(browser.header("Accept-Encoding", "gzip").send().unwrap().text(), "text");
    }
}

#[test]
fn pins_that_cannot_fit_are_refused_together_before_anything_is_evicted() {
    require_lab!();
    let mesh = pair(HASTY);
    let cached = mesh.publish("/cached", 3_000_000, 600);
    mesh.fetch(2, &cached);
    let files = ["/a", "/b"].map(|path| expired(&mesh, path, 3 * MB));
    let command = format!("pin {} {}", files[0].url, files[1].url);
    assert_fails(mesh.node(2), &command, &["needs 2.9 MiB", "may take 4.1 MiB"]);
    assert!(files.iter().all(|file| file.sent() < 100_000));
    assert!(mesh.daemon(2).holds(&cached));
    let listing = json(mesh.node(2), "pins");
    assert_eq!((&listing["bytes"], listing["pins"].as_array().unwrap().len()), (&0.into(), 0));
}

#[test]
fn a_pin_goes_on_after_a_kill_and_outlasts_a_restart_into_a_smaller_store() {
    require_lab!();
    let mut mesh = pair(&format!("--store store {HASTY}"));
    let image = expired(&mesh, "/image", 2 * MB);
    image.stall_at(MB);
    let command =
        mesh.node(2).spawn(&mut Program::under_test().command(&format!("pin {}", image.url)));
    wait_until("progress", || command.log().contains("of 1.9 MiB"));
    mesh.daemon(2).kill();
    image.release();
    mesh.daemon_mut(2).restart();
    command.wait().success();
    assert!(image.sent() < 2 * MB + 300_000, "{}", image.sent());

    flush(&mesh, mesh.daemon(2));
    mesh.daemons().for_each(|daemon| _ = daemon.terminate());
    let alone = mesh.node(2).daemon("--store store --store-size 2600K");
    alone.fetch(&image.item());
    assert_eq!(first_pin(mesh.node(2))["complete"], true);
    assert!(alone.status().number("store", "bytes") <= 2600 << 10);
}

#[test]
fn a_pinned_version_stays_until_the_next_is_whole_even_if_a_client_has_begun_that() {
    require_lab!();
    let mesh = pair(HASTY);
    let image = expired(&mesh, "/image", MB);
    let old = image.item();
    mesh.node(2).cache_user(&format!("pin {}", image.url)).success();
    image.replace();
    image.stall_at(MB / 2);
    mesh.daemon(2).fetch_range(&image, 0..100);
    wait_until("the pin to follow", || first_pin(mesh.node(2))["state"] == "fetching");
    mesh.origin.stop();
    wait_until("that to fail", || first_pin(mesh.node(2))["state"] == "failed");
    [1, 2].into_iter().for_each(|router| _ = mesh.fetch(router, &old));

    image.release();
    mesh.origin.resume();
    mesh.node(2).cache_user(&format!("pin {}", image.url)).success();
    mesh.origin.stop();
    [1, 2].into_iter().for_each(|router| _ = mesh.fetch(router, &image.item()));
}

#[test]
fn the_config_has_pins_and_hours_and_both_follow_a_reload() {
    require_lab!();
    let lab = Topology::chain(2).build();
    let hour: u32 = lab.node(2).sh("date +%-H").trim().parse().unwrap();
    let closed = format!("pin-hours = '{}-{}'", (hour + 2) % 24, (hour + 3) % 24);
    lab.node(2).write("config", "");
    let mesh = Mesh::start_with(lab, |router| Some(["", "--config config"][router - 1].into()));
    let (node, file) = (mesh.node(2), mesh.publish("/file", 300_000, 600));
    mesh.origin.serve("/list", Reply::fresh(format!("{}\n{}2\n", file.url, file.url), 600));
    mesh.origin.serve("/other", Reply::fresh(content("other", 9), 600));
    let pins = format!("[[pin]]\nfrom = '{}'\nmatch = 'file'", mesh.origin.url("/list"));
    let reload = |config: &str| {
        node.write("config", config);
        mesh.daemon(2).signal(Signal::SIGHUP);
    };

    reload(&format!("{closed}\n{pins}"));
    wait_until("the pin", || first_pin(node)["state"] == "waiting");
    assert!(node.cache_user("pins").success().contains("Fetching waits for"));
    assert_eq!(mesh.origin.hits("/list"), 0);
    reload(&pins);
    wait_until("the hours to end", || first_pin(node)["state"] == "held");
    assert!(mesh.daemon(2).holds(&file));
    assert_fails(node, &format!("unpin {}", file.url), &["through its index"]);
    assert_fails(node, &format!("unpin {}", mesh.origin.url("/list")), &["configuration"]);

    reload(&format!("pin = ['{}']", mesh.origin.url("/other")));
    wait_until("the other pin", || {
        let pin = first_pin(node);
        pin["url"] == mesh.origin.url("/other") && pin["state"] == "held"
    });
}
