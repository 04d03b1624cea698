//! A small HTTP/1.1 client that hides nothing: a body cut short is an error, and a test may stop
//! reading at any point.

use std::fmt;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::time::Duration;

use crate::message::{Body, Framing, Headers, header, read_head, write_head};
use crate::{Answerer, Node, patience};

#[derive(Clone)]
pub struct Request {
    from: Node,
    to: SocketAddr,
    method: String,
    target: String,
    headers: Headers,
    body: Vec<u8>,
    patience: Duration,
}

impl Request {
    /// A GET from a router to a proxy, for a URL, or to a server, for a path.
    pub fn new(from: &Node, to: SocketAddr, target: &str) -> Self {
        let host = target.split_once("://").and_then(|(_, rest)| rest.split('/').next());
        let headers = vec![("Host".into(), host.map_or(to.to_string(), str::to_owned))];
        let (from, target) = (from.clone(), target.to_owned());
        let (method, body) = ("GET".into(), Vec::new());
        Self { from, to, method, target, headers, body, patience: patience() }
    }

    /// How long it waits for any byte.
    pub fn waiting(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn method(self, method: &str) -> Self {
        Self { method: method.to_owned(), ..self }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn range(self, range: &Range<u64>) -> Self {
        self.header("Range", &format!("bytes={}-{}", range.start, range.end - 1))
    }

    pub fn body(self, body: &[u8]) -> Self {
        Self { body: body.to_vec(), ..self.header("Content-Length", &body.len().to_string()) }
    }

    /// Sends it and reads the whole response.
    pub fn send(&self) -> io::Result<Response> {
        self.open()?.finish()
    }

    /// Sends it and reads only the head.
    pub fn open(&self) -> io::Result<Download> {
        let mut stream = self.from.enter(|| TcpStream::connect_timeout(&self.to, self.patience))?;
        stream.set_read_timeout(Some(self.patience))?;
        let first = format!("{} {} HTTP/1.1", self.method, self.target);
        stream.write_all(&[write_head(&first, &self.headers).as_bytes(), &self.body].concat())?;

        let mut stream = BufReader::new(stream);
        let (first, headers) = read_head(&mut stream)?;
        let status = first.split(' ').nth(1).and_then(|code| code.parse().ok());
        let status =
            status.ok_or_else(|| io::Error::other(format!("bad status line {first:?}")))?;
        let framing = if self.method == "HEAD" || matches!(status, 204 | 304) {
            Framing::Length(0)
        } else {
            Framing::of(&headers).unwrap_or(Framing::UntilClose)
        };
        let response = Response { status, headers, body: Vec::new() };
        Ok(Download { response, body: Body { stream, framing } })
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Response {
    /// The header's lines, joined by commas.
    pub fn header(&self, name: &str) -> Option<String> {
        header(&self.headers, name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn cache_status(&self) -> Vec<Answerer> {
        self.header("cache-status").iter().flat_map(|v| v.split(',')).map(Answerer::parse).collect()
    }

    #[track_caller]
    pub fn answerer(&self) -> Answerer {
        let first = self.cache_status().into_iter().next();
        first.unwrap_or_else(|| panic!("no Cache-Status in {self:?}"))
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?} with {} bytes", self.status, self.headers, self.body.len())?;
        if self.status >= 400 { write!(f, ": {:.300}", self.text()) } else { Ok(()) }
    }
}

/// A response whose body is still on its way. Dropping it hangs up.
pub struct Download {
    /// The head, and the body as far as [`Download::advance`] has read it.
    pub response: Response,
    body: Body<BufReader<TcpStream>>,
}

impl Download {
    /// Reads up to `bytes` more of the body.
    pub fn advance(&mut self, bytes: u64) -> io::Result<usize> {
        (&mut self.body).take(bytes).read_to_end(&mut self.response.body)
    }

    pub fn finish(mut self) -> io::Result<Response> {
        self.advance(u64::MAX)?;
        Ok(self.response)
    }
}
