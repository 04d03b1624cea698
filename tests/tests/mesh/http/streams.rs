//! A response with no end reaches its client as it comes, and ends when that leaves.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use cache_lab::{PROXY, require_lab, wait_until};

use super::{LONG_AGO, chain};

/// Sends `bytes` and no more, and counts the connections that the other end has closed.
fn fall_silent(origin: &cache_lab::Origin, path: &str, bytes: String) -> Arc<AtomicUsize> {
    let closed = Arc::new(AtomicUsize::new(0));
    let count = closed.clone();
    origin.script(path, move |_, stream| {
        stream.write_all(bytes.as_bytes())?;
        _ = stream.read(&mut [0]);
        count.fetch_add(1, Ordering::Relaxed);
        Ok(())
    });
    closed
}

#[test]
fn a_first_frame_arrives_with_no_second_and_the_origin_is_left_with_its_viewer() {
    require_lab!();
    let mesh = chain();
    let types = ["multipart/x-mixed-replace; boundary=a", "audio/mpeg", "application/json"];
    std::thread::scope(|scope| {
        for (at, kind) in types.into_iter().enumerate() {
            for number in [1, 3] {
                let (path, mesh) = (format!("/{at}/{number}"), &mesh);
                let head = format!(
                    "HTTP/1.1 200 OK\r\nContent-Type: {kind}\r\nLast-Modified: {LONG_AGO}\r\n\r\n"
                );
                let closed = fall_silent(&mesh.origin, &path, head + "frame");
                scope.spawn(move || {
                    let mut viewer =
                        mesh.daemon(number).request(&mesh.origin.url(&path)).open().unwrap();
                    assert_eq!(viewer.advance(5).unwrap(), 5, "{kind}");
                    // Sooner, it would be taken for a client that has only closed its side.
                    std::thread::sleep(std::time::Duration::from_millis(500));
                    drop(viewer);
                    wait_until("the origin to be left", || closed.load(Ordering::Relaxed) == 1);
                    assert_eq!(mesh.origin.hits(&path), 1, "{kind}");
                });
            }
        }
    });
}

#[test]
fn an_origin_that_has_not_answered_is_left_with_its_client() {
    require_lab!();
    let mesh = chain();
    let cases = [(1, "/poll"), (3, "/poll2"), (1, "/a.deb"), (3, "/index.json")];
    let waiting = cases.map(|(number, path)| {
        let closed = fall_silent(&mesh.origin, path, String::new());
        let mut client = mesh.node(number).enter(|| TcpStream::connect(PROXY)).unwrap();
        write!(client, "GET {} HTTP/1.1\r\n\r\n", mesh.origin.url(path)).unwrap();
        wait_until("the request", || mesh.origin.hits(path) == 1);
        (client, closed)
    });
    std::thread::sleep(std::time::Duration::from_millis(500));
    for closed in waiting.map(|(_, closed)| closed) {
        wait_until("the origin to be left", || closed.load(Ordering::Relaxed) == 1);
    }
}
