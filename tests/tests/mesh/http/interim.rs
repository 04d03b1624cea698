//! Interim responses and trailers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Barrier};

use cache_lab::{Mesh, PROXY, patience, require_lab};

use super::star;

const HINT: &[u8] = b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n";

fn with_trailer(directive: &str) -> String {
    format!(
        "HTTP/1.1 200 OK\r\nCache-Control: {directive}\r\nTrailer: Checksum\r\n\
         Transfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\nChecksum: 42\r\n\r\n"
    )
}

fn ask(mesh: &Mesh, number: usize, line: &str) -> BufReader<TcpStream> {
    let mut stream = mesh.node(number).enter(|| TcpStream::connect(PROXY)).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    write!(stream, "{line}\r\nTE: trailers\r\nConnection: TE, close\r\n\r\n").unwrap();
    BufReader::new(stream)
}

fn rest(mut stream: impl Read) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text.to_lowercase()
}

#[test]
fn hints_arrive_before_the_origin_has_answered_and_trailers_after_the_body() {
    require_lab!();
    let mesh = star("");
    let (url, gate) = (mesh.origin.url("/a"), Arc::new(Barrier::new(2)));
    let held = gate.clone();
    mesh.origin.script("/a", move |request, stream| {
        stream.write_all(HINT)?;
        if request.header("x-wait").is_some() {
            held.wait();
        }
        stream.write_all(with_trailer("no-store").as_bytes())
    });
    for (number, method) in [(1, "GET"), (1, "POST"), (2, "GET"), (2, "OPTIONS")] {
        let mut stream = ask(&mesh, number, &format!("{method} {url} HTTP/1.1\r\nX-Wait: 1"));
        let mut first = String::new();
        stream.read_line(&mut first).unwrap();
        assert!(first.starts_with("HTTP/1.1 103 "), "N{number} {method}: {first}");
        gate.wait();
        let text = rest(stream);
        assert!(text.starts_with("link: </a.css>\r\n\r\nhttp/1.1 200 "), "{text}");
        assert!(text.ends_with("body\r\n0\r\nchecksum: 42\r\n\r\n"), "{text}");
    }
    let old = rest(ask(&mesh, 1, &format!("GET {url} HTTP/1.0")));
    assert!(old.starts_with("http/1.0 200 ") && old.ends_with("\r\n\r\nbody"), "{old}");
}

#[test]
fn a_stored_response_keeps_its_trailers_but_not_its_hints() {
    require_lab!();
    let mesh = star("");
    mesh.origin.script("/a", |_, stream| {
        stream.write_all(&[HINT, with_trailer("max-age=600").as_bytes()].concat())
    });
    let url = mesh.origin.url("/a");
    for (number, status) in [(1, 103), (1, 200), (2, 200)] {
        let text = rest(ask(&mesh, number, &format!("GET {url} HTTP/1.1")));
        assert!(text.starts_with(&format!("http/1.1 {status} ")), "{text}");
        assert!(text.ends_with("body\r\n0\r\nchecksum: 42\r\n\r\n"), "{text}");
    }
    let plain = mesh.daemon(2).get(&url);
    assert!(plain.text() == "body" && !format!("{plain:?}").contains("checksum"), "{plain:?}");
    assert_eq!(mesh.origin.hits("/a"), 1);
}
