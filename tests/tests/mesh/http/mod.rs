//! HTTP across the mesh. In most tests router 1 is the gateway, and no other can reach the origin.

mod bodies;
mod clients;
mod cors;
mod express;
mod failures;
mod guards;
mod intercept;
mod intercept_faults;
mod interim;
mod logins;
mod mirrors;
mod names;
mod no_route;
mod no_setup;
mod one_copy;
mod outages;
mod own_request;
mod parent_proxy;
mod privacy;
mod real_use;
mod repositories;
mod semantics;
mod sloppy;
mod streams;
mod what_is_kept;

use std::io::Write;
use std::process::Command;
use std::sync::{Arc, Barrier};

use cache_lab::{
    Daemon, Lab, Mesh, Origin, Received, Reply, Request, Response, Topology, wait_until,
};

/// A gateway, with routers 2 and 3 each one hop from it.
fn star(args: &str) -> Mesh {
    Mesh::start(Topology::graph(3, &[(1, 2), (1, 3)]).build(), args)
}

/// The same, but every router can reach the origin itself.
fn open_star() -> (Mesh, Origin) {
    let mesh = star("--allow-origin 10.0.1.1/32");
    let origin = Origin::start(mesh.node(1));
    (mesh, origin)
}

/// A gateway, and a leaf with no route two hops from it.
fn chain() -> Mesh {
    Mesh::start_with_uplink(Topology::chain(3).build(), "--memory 8M")
}

/// One router with no mesh, and an origin that it may reach.
struct Alone {
    daemon: Daemon,
    origin: Origin,
    lab: Lab,
}

fn alone(args: &str) -> Alone {
    let lab = Topology::chain(1).build();
    let origin = Mesh::origin_behind(lab.node(1));
    Alone {
        daemon: lab.node(1).daemon(&format!("--allow-origin 10.255.0.1/32 {args}")),
        origin,
        lab,
    }
}

const LONG_AGO: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

fn redirect(to: &str) -> Reply {
    Reply::new(302, "").header("Location", to)
}

/// Prints the page at the URL that is added to it, once its scripts have run.
fn chromium(proxy: Option<&str>) -> Command {
    let flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --no-first-run \
        --user-data-dir=profile --virtual-time-budget=10000 --dump-dom";
    let mut chromium = Command::new("chromium");
    chromium.args(flags.split_whitespace());
    chromium.args(proxy.map(|proxy| format!("--proxy-server=http={proxy}")));
    chromium
}

#[track_caller]
fn send(request: Request) -> Response {
    request.send().expect("the request failed")
}

/// `body` under `etag`, or a 304 for a request that names it.
fn tagged(body: &[u8], etag: &str, cache_control: &str) -> impl Fn(&Received) -> Reply + use<> {
    let (body, etag, cache_control) =
        (body.to_vec(), format!("\"{etag}\""), cache_control.to_owned());
    move |request| {
        let known = request.header("if-none-match").as_ref() == Some(&etag);
        let reply = if known { Reply::new(304, "") } else { Reply::new(200, &body) };
        reply.header("ETag", &etag).header("Cache-Control", &cache_control)
    }
}

/// A file on a plain static server: modified long ago, with an ETag and no lifetime.
fn static_file(body: &[u8], etag: &str) -> impl Fn(&Received) -> Reply + use<> {
    let (body, etag) = (body.to_vec(), format!("\"{etag}\""));
    move |request| {
        let known = request.header("if-none-match").is_some_and(|tags| tags.contains(&etag));
        let reply = if known { Reply::new(304, "") } else { Reply::new(200, &body) };
        reply.header("ETag", &etag).header("Last-Modified", LONG_AGO)
    }
}

/// Has `origin` send half of `body` at `path`, and the rest once the test waits on the barrier.
fn in_two_halves(origin: &Origin, path: &str, body: &[u8]) -> Arc<Barrier> {
    let (barrier, body) = (Arc::new(Barrier::new(2)), body.to_vec());
    let gate = barrier.clone();
    origin.script(path, move |_, stream| {
        let (first, second) = body.split_at(body.len() / 2);
        stream.write_all(Reply::fresh(&body, 600).head().as_bytes())?;
        stream.write_all(first)?;
        gate.wait();
        stream.write_all(second)
    });
    barrier
}

fn holds_fresh(daemon: &Daemon, url: &str) -> bool {
    let response = send(daemon.request(url).header("Cache-Control", "only-if-cached"));
    assert!(matches!(response.status, 200 | 504), "{response:?}");
    response.status == 200
}

fn wait_until_stale(daemon: &Daemon, url: &str) {
    wait_until("a copy to expire", || !holds_fresh(daemon, url));
}
