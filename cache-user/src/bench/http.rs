//! HTTP/1.1 on a kept connection, to a proxy or straight to the origin. It does as little as it
//! can, so that the server is what gets measured.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use super::item::BenchItem;
use super::options::LoadOptions;
use super::transport::{Answer, Answerer, BenchFault, Transport, connect};

/// The details that a node's Cache-Status gives.
const ROLES: [&str; 7] = ["kernel", "local", "neighbour", "path", "redirect", "server", "origin"];

pub(super) struct Http {
    peer: SocketAddr,
    /// What comes before an item's path in a request's target.
    prefix: String,
    origin: String,
    timeout: Duration,
    connection: Option<TcpStream>,
    buffer: Vec<u8>,
}

/// What matters of a response's head.
struct Head {
    len: usize,
    closes: bool,
    hops: Option<u8>,
    by: Answerer,
}

impl Http {
    pub(super) fn new(options: &LoadOptions) -> io::Result<Self> {
        let origin = options.origin.clone();
        let (peer, prefix) = match options.proxy {
            Some(proxy) => (Some(proxy), format!("http://{origin}")),
            None => (origin.to_socket_addrs()?.next(), String::new()),
        };
        let peer = peer.ok_or_else(|| io::Error::other(format!("{origin} has no address")))?;
        let buffer = vec![0; 128 << 10];
        Ok(Self { peer, prefix, origin, timeout: options.timeout.0, connection: None, buffer })
    }

    fn get(&mut self, item: &BenchItem) -> Result<Answer, BenchFault> {
        let request =
            format!("GET {}{item} HTTP/1.1\r\nHost: {}\r\n\r\n", self.prefix, self.origin);
        let asked = Instant::now();
        let mut stream =
            self.connection.take().map_or_else(|| connect(self.peer, self.timeout), Ok)?;
        stream.write_all(request.as_bytes())?;

        let mut filled = read(&mut stream, &mut self.buffer)?;
        let first_byte = Instant::now();
        let mut last_byte = first_byte;
        let head = loop {
            if let Some(head) = Head::parse(&self.buffer[..filled], item)? {
                break head;
            }
            filled += read(&mut stream, &mut self.buffer[filled..])?;
            last_byte = Instant::now();
        };
        let (mut fresh, mut offset) = (head.len..filled, 0);
        loop {
            if !item.has_at(offset, &self.buffer[fresh.clone()]) {
                return Err(BenchFault::Wrong);
            }
            offset += fresh.len() as u64;
            if offset == item.size {
                break;
            }
            fresh = 0..read(&mut stream, &mut self.buffer)?;
            last_byte = Instant::now();
        }
        self.connection = (!head.closes).then_some(stream);
        Ok(Answer { asked, first_byte, last_byte, bytes: offset, hops: head.hops, by: head.by })
    }
}

impl Transport for Http {
    fn fetch(&mut self, items: &[BenchItem]) -> Vec<Result<Answer, BenchFault>> {
        items.iter().map(|item| self.get(item)).collect()
    }
}

fn read(stream: &mut TcpStream, buffer: &mut [u8]) -> Result<usize, BenchFault> {
    match stream.read(buffer)? {
        0 => Err(BenchFault::failed("the response was cut short")),
        len => Ok(len),
    }
}

impl Head {
    /// `None` until `bytes` hold all of it.
    fn parse(bytes: &[u8], item: &BenchItem) -> Result<Option<Self>, BenchFault> {
        let mut fields = [httparse::EMPTY_HEADER; 48];
        let mut response = httparse::Response::new(&mut fields);
        let httparse::Status::Complete(len) = response.parse(bytes).map_err(BenchFault::failed)?
        else {
            return Ok(None);
        };
        let field = |name: &str| {
            let field = response.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(field.value).ok()
        };
        if let Some(code) = response.code.filter(|&code| code != 200) {
            return Err(BenchFault::Failed(format!("HTTP status {code}")));
        }
        let length =
            field("content-length").ok_or_else(|| BenchFault::failed("no Content-Length"))?;
        if length.parse() != Ok(item.size) {
            return Err(BenchFault::Wrong);
        }

        let member = field("cache-status")
            .and_then(|all| all.rsplit(',').find(|member| member.contains("detail=")))
            .unwrap_or("");
        let parts = || member.split(';').map(str::trim);
        let parameter = |name: &str| parts().find_map(|part| part.strip_prefix(name));
        let role = ROLES.into_iter().find(|&role| parameter("detail=") == Some(role));
        let addr = parts().next().and_then(|name| name.trim_matches('"').parse().ok());
        // Other proxies can be set to say this much.
        let hit = field("x-cache").is_some_and(|verdict| verdict.starts_with("HIT"));
        Ok(Some(Self {
            len,
            closes: field("connection").is_some_and(|it| it.eq_ignore_ascii_case("close")),
            hops: parameter("hops=").and_then(|hops| hops.parse().ok()),
            by: Answerer { addr, role: role.unwrap_or(if hit { "proxy" } else { "origin" }) },
        }))
    }
}
