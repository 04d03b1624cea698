//! The short cut for plain hits gives what the long way gives.

use std::io::{Read, Write};
use std::net::TcpStream;

use cache_lab::{PROXY, Reply, patience, require_lab, wait_until};

use super::{alone, send};

#[test]
fn a_plain_hit_has_the_head_and_body_of_any_other() {
    require_lab!();
    let node = alone("");
    for len in [0, 3000, 3_000_000] {
        let item = node.origin.publish(&format!("/{len}"), len, 600);
        node.daemon.fetch(&item);
        // Their ages differ if a second turns between them.
        wait_until("two equal heads", || {
            let plain = node.daemon.request(&item.url);
            let [short, long] = [plain.clone(), plain.header("X-Other", "1")].map(|request| {
                let mut response = request.send().unwrap();
                assert_eq!(item.check(&response).detail, "local");
                response.headers.sort();
                response.headers
            });
            short == long
        });
    }
}

#[test]
fn both_ways_agree_on_whatever_is_stored_and_whichever_inert_fields_are_sent() {
    require_lab!();
    let node = alone("");
    let cases = [
        ("fresh", 200, "max-age=600", None),
        ("gone", 404, "max-age=600", None),
        ("never-fresh", 200, "no-cache", None),
        ("stale", 200, "max-age=600", Some(("Age", "700"))),
        ("varied", 200, "max-age=600", Some(("Vary", "Accept-Language"))),
        ("with-cookie", 200, "max-age=600", Some(("Set-Cookie", "a=b"))),
        ("a.ipk", 200, "max-age=600", None),
        ("InRelease", 200, "max-age=600", None),
    ];
    let inert = [
        ("User-Agent", "a/1"),
        ("Accept", "text/html"),
        ("Accept-Encoding", "gzip"),
        ("Accept-Language", "cy"),
        ("Referer", "http://a/"),
    ];
    for (name, status, cache_control, field) in cases {
        let way = |way: &str, mark: Option<(&str, &str)>| {
            let path = format!("/{name}/{way}/{name}");
            let reply = Reply::new(status, name).header("Cache-Control", cache_control);
            let reply =
                field.iter().fold(reply.header("ETag", "\"a\""), |it, (n, v)| it.header(n, v));
            node.origin.serve(&path, reply);
            [&[][..], &[], &inert, &inert, &[]].map(|fields| {
                let request = node.daemon.request(&node.origin.url(&path));
                let fields = fields.iter().chain(&mark);
                let response = send(fields.fold(request, |it, (n, v)| it.header(n, v)));
                let mut names: Vec<_> = response.headers.iter().map(|it| it.0.clone()).collect();
                names.sort();
                let detail = response.answerer().detail;
                (response.status, names, detail, response.body, node.origin.hits(&path))
            })
        };
        assert_eq!(
            way("short", None),
            way("long", Some(("Cache-Control", "no-transform"))),
            "{name}"
        );
    }
}

#[test]
fn requests_on_one_connection_change_ways_and_lose_no_byte() {
    require_lab!();
    let node = alone("");
    let items =
        [10, 3_000_000, 60_000].map(|len| node.origin.publish(&format!("/{len}"), len, 600));
    // Misses, hits and requests that only hyper takes, over more than one read's worth.
    let order: Vec<_> = (0..40).map(|turn| &items[[0, 1, 0, 2, 2, 0, 0][turn % 7]]).collect();
    let request = |(turn, item): (usize, &&cache_lab::Item)| {
        let field = if turn == 39 {
            "Connection: close\r\n"
        } else if turn % 5 == 3 {
            "X-Other: 1\r\n"
        } else {
            ""
        };
        format!("GET {} HTTP/1.1\r\nHost: 10.255.0.1\r\n{field}\r\n", item.url)
    };
    let mut stream = node.lab.node(1).enter(|| TcpStream::connect(PROXY)).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(order.iter().enumerate().map(request).collect::<String>().as_bytes()).unwrap();
    let mut all = Vec::new();
    stream.read_to_end(&mut all).unwrap();
    let rest = order.iter().fold(&all[..], |rest, item| {
        assert!(rest.starts_with(b"HTTP/1.1 200"));
        let head = rest.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4;
        rest[head..].strip_prefix(&*item.body).expect("a body is wrong")
    });
    assert!(rest.is_empty());
}

#[test]
fn a_kept_head_ages_and_goes_with_its_item() {
    require_lab!();
    let node = alone("");
    let url = node.origin.url("/a");
    node.origin.serve("/a", Reply::fresh("old", 600));
    let age = || node.daemon.get(&url).header("age").unwrap().parse::<u32>().unwrap();
    let first = age().max(age());
    wait_until("a greater age", || age() > first);

    node.origin.serve("/a", Reply::fresh("the new one", 600));
    node.daemon.request(&url).header("Cache-Control", "no-cache").send().unwrap();
    assert_eq!(node.daemon.get(&url).text(), "the new one");
}

#[test]
fn requests_sent_together_are_answered_in_order_across_the_change_of_way() {
    require_lab!();
    let node = alone("");
    for name in ["held", "missed"] {
        node.origin.serve(&format!("/{name}"), Reply::fresh(format!("<{name}>"), 600));
    }
    node.daemon.get(&node.origin.url("/held"));
    let get = |path, fields| format!("GET {} HTTP/1.1\r\n{fields}\r\n", node.origin.url(path));
    // Enough that one of them straddles two reads.
    let mut requests = get("/held", "").repeat(40);
    requests += &(get("/missed", "") + &get("/held", "Connection: close\r\n"));

    let mut stream = node.lab.node(1).enter(|| TcpStream::connect(PROXY)).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(requests.as_bytes()).unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    let bodies = text.split('<').skip(1).filter_map(|rest| rest.split('>').next());
    assert_eq!(bodies.collect::<Vec<_>>(), [&["held"; 40][..], &["missed", "held"]].concat());
}
