//! What a browser takes from an origin passes through, even if it is not HTTP as the RFCs have it.

use std::io::{Read, Write};
use std::net::TcpStream;

use cache_lab::{Node, PROXY, Reply, patience, require_lab};

use super::{alone, chain};

fn connect(node: &Node, request: &str) -> TcpStream {
    let mut stream = node.enter(|| TcpStream::connect(PROXY)).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

#[test]
fn odd_and_long_heads_arrive_and_what_is_not_http_arrives_as_it_was() {
    require_lab!();
    let mesh = chain();
    let many: String = (0..120).map(|at| format!("X-{at}: 1\r\n")).collect();
    let long: String = (0..10).map(|at| format!("X-{at}: {}\r\n", "a".repeat(7000))).collect();
    let ok = |fields: &str| {
        format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=9\r\n{fields}Content-Length: 4\r\n\r\npage"
        )
    };
    let cases = [
        (ok("X Odd: 1\r\n"), "\r\n\r\npage"),
        (ok("X-Odd : 1\r\n"), "X-Odd: 1\r\n"),
        (ok("X-Odd: a\r\n b\r\n"), "X-Odd: a b\r\n"),
        (ok(&many), "X-119: 1\r\n"),
        (ok(&long), "X-9: aaa"),
        ("ICY 200 OK\r\nicy-name: a\r\n\r\npage".into(), ""),
        ("HTTP/1.1 OK\r\n\r\npage".into(), ""),
    ];
    for (at, (sent, part)) in cases.iter().enumerate() {
        for number in [1, 3] {
            let (path, bytes) = (format!("/{at}/{number}"), sent.clone());
            mesh.origin.script(&path, move |_, stream| stream.write_all(bytes.as_bytes()));
            let request =
                format!("GET {} HTTP/1.1\r\nConnection: close\r\n\r\n", mesh.origin.url(&path));
            let mut got = String::new();
            connect(mesh.node(number), &request).read_to_string(&mut got).unwrap();
            let is_right = match *part {
                "" => got == *sent,
                part => {
                    got.starts_with("HTTP/1.1 200") && got.contains(part) && got.ends_with("page")
                }
            };
            assert!(is_right && mesh.origin.hits(&path) == 1, "{path}: {got:.300}");
        }
    }
}

#[test]
fn only_the_origin_asks_for_an_upload() {
    require_lab!();
    let alone = alone("");
    let server = alone.lab.node(1).enter(|| std::net::TcpListener::bind("10.255.0.1:81")).unwrap();
    let head = "PUT http://10.255.0.1:81/ HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 9000000\r\n\r\n";
    for status in ["401 Unauthorized", "100 Continue"] {
        let mut client = connect(alone.lab.node(1), head);
        let (mut origin, _) = server.accept().unwrap();
        assert!(origin.read(&mut [0; 1000]).unwrap() > 0);
        let length = if status.starts_with('4') { "Content-Length: 0\r\n" } else { "" };
        write!(origin, "HTTP/1.1 {status}\r\n{length}\r\n").unwrap();
        let mut line = [0; 12];
        client.read_exact(&mut line).unwrap();
        assert_eq!(line, format!("HTTP/1.1 {status}").as_bytes()[..12]);
    }
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_uploading() {
    require_lab!("curl");
    let alone = alone("");
    let node = alone.lab.node(1);
    let server = node.enter(|| std::net::TcpListener::bind("10.255.0.1:81")).unwrap();
    node.write("upload", vec![0; 5_000_000]);
    const TRIES: usize = 20;
    let origin = std::thread::spawn(move || {
        for mut stream in server.incoming().take(TRIES).flatten() {
            assert!(stream.read(&mut [0; 1000]).unwrap() > 0);
            stream.write_all(Reply::new(413, "").head().as_bytes()).unwrap();
        }
    });
    for _ in 0..TRIES {
        let curl = format!(
            "curl -s -x {PROXY} -H Expect: -T upload -w %{{http_code}} http://10.255.0.1:81/"
        );
        assert_eq!(node.sh(&curl), "413");
    }
    origin.join().unwrap();
}
