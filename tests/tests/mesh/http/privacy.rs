//! What is for one user reaches no other, and no secret enters the mesh.

use std::sync::{Arc, Barrier};

use cache_lab::{Received, Reply, require_lab, wait_until};

use super::{alone, open_star, send, star};

fn user(request: &Received) -> String {
    request.header("cookie").or(request.header("authorization")).unwrap_or("nobody".into())
}

#[test]
fn waiters_never_get_the_first_callers_private_answer() {
    require_lab!();
    let (mesh, origin) = open_star();
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    origin.handle("/me", move |request| {
        if user(request) == "user=0" {
            held.wait();
        }
        Reply::new(200, user(request)).header("Cache-Control", "private, max-age=600")
    });
    std::thread::scope(|scope| {
        for (index, number) in [1, 1, 2, 2, 3].into_iter().enumerate() {
            let cookie = format!("user={index}");
            let request = mesh.daemon(number).request(&origin.url("/me")).header("Cookie", &cookie);
            scope.spawn(move || assert_eq!(send(request).text(), cookie));
            wait_until("the first caller to reach the origin", || origin.hits("/me") > 0);
        }
        mesh.daemon(1).wait_for_status("waiters", |status| status.counter("collapsed") >= 2);
        gate.wait();
    });
    assert!(mesh.daemons().all(|daemon| daemon.status().items() == 0));
}

#[test]
fn an_authorised_response_is_shared_only_if_it_says_so() {
    require_lab!();
    let (mesh, origin) = open_star();
    for (path, directives, second_sees) in
        [("/own", "max-age=600", "nobody"), ("/all", "public, max-age=600", "alice")]
    {
        origin.handle(path, move |request| {
            Reply::new(200, user(request)).header("Cache-Control", directives)
        });
        assert_eq!(
            send(mesh.daemon(1).request(&origin.url(path)).header("Authorization", "alice")).text(),
            "alice"
        );
        assert_eq!(mesh.daemon(2).get(&origin.url(path)).text(), second_sees);
    }
}

#[test]
fn a_client_with_a_cookie_is_not_given_the_page_for_strangers() {
    require_lab!();
    let (mesh, origin) = open_star();
    origin.handle("/varies", |request| Reply::fresh(user(request), 600).header("Vary", "Cookie"));
    origin.handle("/silent", |request| Reply::new(200, user(request)).header("ETag", "\"same\""));
    origin
        .handle("/index.json", |request| Reply::new(200, user(request)).header("ETag", "\"same\""));
    origin.handle("/old", |request| {
        Reply::new(200, user(request)).header("Last-Modified", "Sun, 06 Nov 1994 08:49:37 GMT")
    });
    for path in ["/varies", "/silent", "/index.json", "/old"] {
        let request = || mesh.daemon(2).request(&origin.url(path));
        for cookie in ["user=a", "user=b"] {
            assert_eq!(send(request().header("Cookie", cookie)).text(), cookie);
            assert_eq!(send(request()).text(), "nobody");
        }
    }
}

#[test]
fn a_leaf_gets_public_items_and_its_credentials_stay_at_home() {
    require_lab!();
    let mesh = star("");
    for (name, path) in [("Cookie", "/a"), ("Authorization", "/b"), ("X-Api-Key", "/c")] {
        let item = mesh.publish(path, 100, 600);
        item.check(&send(mesh.daemon(2).request(&item.url).header(name, "secret")));
        assert_eq!(mesh.origin.received(path)[0].header(name), None);
    }
    mesh.origin.handle("/d", |request| Reply::fresh(user(request), 600).header("Vary", "Cookie"));
    assert_eq!(
        send(mesh.daemon(2).request(&mesh.origin.url("/d")).header("Cookie", "secret")).status,
        502
    );
    assert!(mesh.origin.received("/d").iter().all(|request| user(request) == "nobody"));
}

#[test]
fn a_cookie_is_set_for_the_client_that_fetched_alone() {
    require_lab!();
    let alone = alone("");
    alone.origin.serve("/a", Reply::fresh("a", 600).header("Set-Cookie", "id=1"));
    let cookie = || alone.daemon.get(&alone.origin.url("/a")).header("set-cookie");
    assert_eq!([cookie(), cookie()], [Some("id=1".into()), None]);
    assert_eq!(alone.origin.hits("/a"), 1);
}
