//! A login that holds for a connection, as NTLM's does, stays with the client that made it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Mutex;

use cache_lab::{Mesh, PROXY, Received, Reply, Topology, require_lab};

/// The least that curl takes for NTLM's second message.
const CHALLENGE: &str = "NTLM TlRMTVNTUAACAAAAAAAAAAAAAAABAgAAMTIzNDU2Nzg=";

/// A site that knows its users by their connections, and says that its pages are for all.
pub(super) fn ntlm_site() -> impl Fn(&Received) -> Reply + Send + Sync + use<> {
    let steps = Mutex::new(HashMap::<SocketAddr, u8>::new());
    move |request| {
        let mut steps = steps.lock().unwrap();
        let step = steps.entry(request.peer).or_default();
        let message = request.header("authorization").unwrap_or_default();
        if message.contains(" TlRMTVNTUAAB") {
            *step = 1;
        } else if message.contains(" TlRMTVNTUAAD") && *step == 1 {
            *step = 2;
        }
        let page = format!("secret[{}]", String::from_utf8_lossy(&request.body));
        match *step {
            0 => Reply::new(401, "who?").header("WWW-Authenticate", "NTLM"),
            1 => Reply::new(401, "").header("WWW-Authenticate", CHALLENGE),
            _ => Reply::new(200, page).header("Cache-Control", "public, max-age=600"),
        }
    }
}

#[test]
fn a_logged_in_connection_serves_its_own_client_alone_on_every_route() {
    require_lab!("curl");
    let args = "--allow-origin 10.0.1.1/32 --mirror /m=http://10.0.1.1 --intercept lo";
    let mesh = Mesh::start(Topology::chain(3).build(), args);
    let origin = cache_lab::Origin::start_at(mesh.node(1), (mesh.node(1).addr(), 80).into());
    // The gateway does not intercept what goes to its own address.
    let ways = [
        (1, format!("-x {PROXY}"), origin.url("")),
        (3, format!("-x {PROXY}"), origin.url("")),
        (3, String::new(), format!("http://{PROXY}/m")),
        (3, String::new(), origin.url("")),
    ];
    origin.handle("/?*", ntlm_site());
    for (number, proxy, base) in ways {
        let curl = |args: String| mesh.node(number).sh(&format!("curl -sS {proxy} {args}"));
        // curl sends no credential for the second page.
        let pages = curl(format!("--ntlm -u a:b {base}/?first {base}/?second"));
        assert_eq!(pages, "secret[]secret[]");
        assert_eq!(curl(format!("--ntlm -u a:b -d form {base}/?post")), "secret[form]");
        for path in ["/?first", "/?second", "/?other"] {
            assert_eq!(curl(format!("{base}{path}")), "who?", "N{number} {base}{path}");
            assert_eq!(mesh.daemon(2).get(&origin.url(path)).status, 401);
        }
    }
    assert!(mesh.daemons().all(|daemon| daemon.status().items() == 0));
}

#[test]
fn a_connection_that_carried_an_unknown_scheme_is_not_used_again() {
    require_lab!();
    let alone = super::alone("");
    alone.origin.serve("/a", Reply::new(401, "").header("WWW-Authenticate", "Negotiate"));
    let request = || alone.daemon.request(&alone.origin.url("/a"));
    for login in ["negotiate YII=", "Custom 1"] {
        let refused = super::send(request().header("Authorization", login));
        assert_eq!(refused.header("proxy-support").unwrap(), "Session-Based-Authentication");
        super::send(request());
        let [.., own, next] = &alone.origin.received("/a")[..] else { panic!("not asked") };
        assert_ne!(own.peer, next.peer, "{login}");
    }
}
