//! Bodies arrive whole or visibly not at all, and a range is the bytes that it names.

use std::io::ErrorKind::{ConnectionReset, UnexpectedEof};
use std::io::Write;
use std::process::Command;
use std::sync::{Arc, Barrier};

use cache_lab::{Reply, content, require_lab, wait_until};

use super::{alone, in_two_halves, send, star, tagged};

#[test]
fn a_body_cut_short_is_neither_passed_off_nor_stored() {
    require_lab!();
    let mesh = star("");
    for len in [10, 300_000] {
        let cuts = [
            ("length", format!("Content-Length: {}\r\n\r\n", len + 1), ""),
            ("chunks", format!("Transfer-Encoding: chunked\r\n\r\n{len:x}\r\n"), "\r\n"),
        ];
        for (name, framing, end) in cuts {
            let path = format!("/{name}{len}");
            mesh.origin.script(&path, move |_, stream| {
                let body = "x".repeat(len);
                write!(
                    stream,
                    "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\n{framing}{body}{end}"
                )
            });
            for number in [1, 2] {
                let hits = mesh.origin.hits(&path);
                let got = mesh.daemon(number).request(&mesh.origin.url(&path)).send();
                // A 502 is right only while no head has been sent.
                let visible = match &got {
                    Ok(response) => response.status == 502,
                    Err(error) => matches!(error.kind(), ConnectionReset | UnexpectedEof),
                };
                assert!(visible, "{path} at N{number}: {got:?}");
                assert!(mesh.origin.hits(&path) > hits, "{path} failed before the origin's cut");
            }
            let mended = mesh.publish(&path, len, 600);
            mesh.fetch(2, &mended);
            mesh.fetch(1, &mended);
        }
    }
}

#[test]
fn an_http_1_0_client_sees_a_cut_as_an_error() {
    require_lab!("curl");
    /// curl's exit code for a connection that was reset.
    const RECEIVE_ERROR: i32 = 56;
    let alone = alone("");
    let cut = Arc::new(Barrier::new(2));
    let gate = cut.clone();
    alone.origin.script("/a", move |_, stream| {
        write!(stream, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n")?;
        gate.wait();
        Ok(())
    });
    let node = alone.lab.node(1);
    let options = "-sS --http1.0 --no-buffer -x 127.0.0.1:3128 -o got -w %{http_code}";
    let curl =
        node.spawn(Command::new("curl").args(options.split(' ')).arg(alone.origin.url("/a")));
    wait_until("the first byte", || {
        std::fs::read(node.dir().join("got")).is_ok_and(|it| it == b"x")
    });
    cut.wait();
    let ended = curl.wait();
    assert_eq!((ended.status.code(), &*ended.stdout), (Some(RECEIVE_ERROR), "200"), "{ended:?}");
    // A daemon that died would reset the connection too.
    alone.origin.serve("/b", Reply::fresh("b", 600));
    assert_eq!(node.sh(&format!("curl -sS -x 127.0.0.1:3128 {}", alone.origin.url("/b"))), "b");
}

#[test]
fn concurrent_requests_cost_one_fetch_and_stream_past_a_client_that_hangs_up() {
    require_lab!();
    let mesh = star("");
    let (url, body) = (mesh.origin.url("/a"), content("a", 1_000_000));
    let rest = in_two_halves(&mesh.origin, "/a", &body);
    let mut downloads: Vec<_> =
        [2, 2, 3, 1].map(|n| mesh.daemon(n).request(&url).open().unwrap()).into();
    for download in &mut downloads {
        assert_eq!(download.advance(200_000).unwrap(), 200_000);
    }
    downloads.remove(0);
    rest.wait();
    for download in downloads {
        assert!(download.finish().unwrap().body == body);
    }
    assert_eq!(mesh.origin.hits("/a"), 1);
}

#[test]
fn a_lone_client_that_hangs_up_leaves_no_fragment() {
    require_lab!();
    let mesh = star("");
    let body = content("/a", 1_000_000);
    let rest = in_two_halves(&mesh.origin, "/a", &body);
    mesh.daemon(2).request(&mesh.origin.url("/a")).open().unwrap().advance(1000).unwrap();
    let item = mesh.publish("/a", body.len(), 600);
    rest.wait();
    for number in [2, 1, 3] {
        mesh.fetch(number, &item);
    }
}

#[test]
fn ranges_are_exact_though_the_origin_ignores_them() {
    require_lab!();
    let mesh = star("");
    for len in [1000, 400_000] {
        let (path, body) = (format!("/{len}"), content("a", len));
        mesh.origin.handle(&path, tagged(&body, "v1", "max-age=600"));
        let request = |number| mesh.daemon(number).request(&mesh.origin.url(&path));
        for (number, range, expected) in
            [(2, "500-599", 500..600), (2, "-10", len - 10..len), (3, "700-", 700..len)]
        {
            let part = send(
                request(number)
                    .header("Range", &format!("bytes={range}"))
                    .header("If-Range", "\"v1\""),
            );
            let named = format!("bytes {}-{}/{len}", expected.start, expected.end - 1);
            assert_eq!((part.status, part.header("content-range")), (206, Some(named)));
            assert!(part.body == body[expected]);
        }
        let several = send(request(2).header("Range", "bytes=0-9,100-109"));
        let outdated = send(request(2).header("Range", "bytes=5-").header("If-Range", "\"v0\""));
        assert!(outdated.status == 200 && outdated.body == body, "{outdated:?}");
        let has = |part: &[u8]| several.body.windows(part.len()).any(|it| it == part);
        assert!(several.status == 206 && has(&body[..10]) && has(&body[100..110]), "{several:?}");
        assert_eq!(mesh.origin.hits(&path), 1);
    }
    let empty = mesh.publish("/empty", 0, 600);
    let none = send(mesh.daemon(2).request(&empty.url).header("Range", "bytes=0-"));
    assert_eq!((none.status, none.header("content-range").unwrap().as_str()), (416, "bytes */0"));
    mesh.fetch(2, &empty);
}

#[test]
fn a_range_of_a_body_too_large_to_keep_is_exact_whoever_cuts_it() {
    require_lab!();
    let mesh = star("--memory 4M");
    let body = content("a", 6_000_000);
    let whole = Reply::fresh(&body, 600);
    let part = Reply::new(206, &body[5_000_000..5_000_010])
        .header("Content-Range", "bytes 5000000-5000009/6000000");
    mesh.origin.serve("/ignores", whole.clone());
    mesh.origin
        .handle("/obeys", move |request| request.header("range").map_or(&whole, |_| &part).clone());
    // What was fetched with a cookie stays whole, and so is not kept.
    for (number, path, field, by_origin) in [
        (1, "/obeys", "Cookie", true),
        (1, "/ignores", "Cookie", false),
        (2, "/obeys", "Referer", false),
        (1, "/ignores", "Referer", false),
    ] {
        let request = mesh.daemon(number).request(&mesh.origin.url(path)).header(field, "a");
        let part = send(request.header("Range", "bytes=5000000-5000009"));
        assert!(part.status == 206 && part.body == body[5_000_000..5_000_010], "{part:?}");
        assert_eq!(part.answerer().fwd.as_deref() == Some("bypass"), by_origin);
    }
}

#[test]
fn a_range_of_a_private_response_is_the_origins_to_answer() {
    require_lab!();
    let alone = alone("");
    alone.origin.handle("/a", |request| {
        let part = Reply::new(206, "cd").header("Content-Range", "bytes 2-3/4");
        request
            .header("range")
            .map_or(Reply::new(200, "abcd"), |_| part)
            .header("Cache-Control", "private")
    });
    for _ in 0..2 {
        let part = send(alone.daemon.request(&alone.origin.url("/a")).header("Range", "bytes=2-"));
        assert_eq!((part.status, part.text().as_str()), (206, "cd"));
    }
    assert_eq!(alone.origin.hits("/a"), 2);
}
