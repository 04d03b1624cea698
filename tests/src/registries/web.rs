//! Every registry's hosts, as one HTTPS server under a root of the lab's own.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use flate2::Compression;
use nix::sys::socket::{Shutdown, shutdown};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::Blob;
use super::archive::gzip;
use crate::message::{Body, Framing, Headers, header, read_head, write_head};
use crate::{Node, Received};

/// A name for 10.255.0.9, which has a good certificate but is outside the gateway's `--allow-origin`.
pub const GUARDED_HOST: &str = "inner.example";

/// No CDN is a subdomain of its registry, because skopeo would send its token there.
const HOSTS: [&str; 11] = [
    "pypi.example",
    "files.pypi.example",
    "npm.example",
    "index.crates.example",
    "static.crates.example",
    "registry.example",
    "auth.registry.example",
    "cdn.layers.example",
    "models.example",
    "cdn.weights.example",
    GUARDED_HOST,
];

/// A response. The server applies the request's conditions and range to it.
#[derive(Clone)]
pub struct Answer {
    pub(super) status: u16,
    pub(super) headers: Headers,
    pub(super) body: Blob,
}

impl Answer {
    pub fn new(status: u16, body: impl AsRef<[u8]>) -> Self {
        Self { status, headers: Vec::new(), body: Blob::of(body) }
    }

    pub fn redirect(status: u16, location: &str) -> Self {
        Self::new(status, "").header("Location", location)
    }

    /// With no lifetime, so that a cache must know by itself that the file never changes.
    pub fn file(blob: &Blob) -> Self {
        Self { status: 200, headers: Vec::new(), body: blob.clone() }
            .header("Content-Type", "application/octet-stream")
            .header("Accept-Ranges", "bytes")
            .header("ETag", &format!("\"{}\"", &blob.sha256[..32]))
    }

    /// Metadata, compressed if the request allows it.
    pub fn page(request: &Received, kind: &str, text: &str) -> Self {
        let answer = match request.header("accept-encoding").is_some_and(|it| it.contains("gzip")) {
            true => Self::new(200, gzip(text.as_bytes(), Compression::fast()))
                .header("Content-Encoding", "gzip"),
            false => Self::new(200, text),
        };
        let etag = format!("\"{}\"", &answer.body.sha256[..32]);
        answer.header("Content-Type", kind).header("ETag", &etag).header("Vary", "Accept-Encoding")
    }

    /// Replaces any field of that name.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    fn send(mut self, request: &Received, stream: &mut impl Write) -> io::Result<()> {
        let (size, etag) = (self.body.size, header(&self.headers, "etag"));
        let names_it = |field| Some(request.header(field)?.contains(etag.as_ref()?));
        let takes_ranges = header(&self.headers, "accept-ranges").is_some();
        let mut part = 0..size;
        if self.status == 200 && names_it("if-none-match") == Some(true) {
            self.status = 304;
        } else if self.status == 200
            && takes_ranges
            && names_it("if-range") != Some(false)
            && let Some(range) = request.header("range").and_then(|it| range(&it, size))
        {
            let (status, span) = match range.is_empty() {
                true => (416, "*".to_owned()),
                false => (206, format!("{}-{}", range.start, range.end - 1)),
            };
            self = Self { status, ..self.header("Content-Range", &format!("bytes {span}/{size}")) };
            part = range;
        }
        self = self.header("Date", &httpdate::fmt_http_date(SystemTime::now()));
        if self.status != 304 {
            self = self.header("Content-Length", &part.end.saturating_sub(part.start).to_string());
        }
        let head = write_head(&format!("HTTP/1.1 {} Lab", self.status), &self.headers);
        stream.write_all(head.as_bytes())?;
        if self.status != 304 && request.method != "HEAD" {
            self.body.send(part, stream)?;
        }
        stream.flush()
    }
}

fn range(field: &str, size: u64) -> Option<Range<u64>> {
    Some(match field.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => size.saturating_sub(suffix.parse().ok()?)..size,
        (first, "") => first.parse().ok()?..size,
        (first, last) => first.parse().ok()?..size.min(last.parse::<u64>().ok()?.saturating_add(1)),
    })
}

type Handler = Arc<dyn Fn(&Received) -> Answer + Send + Sync>;

#[derive(Default)]
struct State {
    handlers: BTreeMap<String, Handler>,
    received: Vec<(String, Received)>,
}

/// Its places are written `HOST/PATH`, with no query.
pub struct Web {
    /// The file with the root certificate.
    pub root: PathBuf,
    listener: Arc<TcpListener>,
    state: Arc<Mutex<State>>,
}

impl Web {
    /// Listens on `node`. Only `gateway` can resolve its names.
    pub(super) fn start(node: &Node, gateway: &Node) -> Self {
        node.ip("address replace 10.255.0.9/24 dev uplink");
        for host in HOSTS {
            gateway.resolve(host, [10, 255, 0, if host == GUARDED_HOST { 9 } else { 1 }].into());
        }
        node.sh(&format!(
            "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
            $new -subj /CN=lab -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign
            $new -subj /CN=web -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
                -addext subjectAltName=DNS:{} -addext basicConstraints=CA:FALSE",
            HOSTS.join(",DNS:")
        ));
        let certificate = CertificateDer::from_pem_file(node.dir().join("cert.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(node.dir().join("key.pem")).unwrap();
        #[expect(deprecated, reason = "the daemon uses ring too")]
        let tls =
            ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let tls = Arc::new(tls.with_single_cert(vec![certificate], key).unwrap());

        let listener = Arc::new(node.enter(|| TcpListener::bind("0.0.0.0:443")).unwrap());
        let web = Self { root: node.dir().join("ca.pem"), listener, state: Arc::default() };
        let (listener, state) = (web.listener.clone(), web.state.clone());
        std::thread::spawn(move || {
            while let Ok((stream, peer)) = listener.accept() {
                let (tls, state) = (tls.clone(), state.clone());
                std::thread::spawn(move || converse(stream, peer, tls, &state));
            }
        });
        web
    }

    /// A `place` that ends in `*` stands for all that start so and have no longer match.
    pub fn handle(
        &self,
        place: &str,
        answer: impl Fn(&Received) -> Answer + Send + Sync + 'static,
    ) {
        self.state.lock().unwrap().handlers.insert(place.to_owned(), Arc::new(answer));
    }

    pub fn serve(&self, place: &str, answer: Answer) {
        self.handle(place, move |_| answer.clone());
    }

    /// The requests so far for the places that start with `prefix`.
    pub fn received(&self, prefix: &str) -> Vec<Received> {
        let state = self.state.lock().unwrap();
        let matching = state.received.iter().filter(|(place, _)| place.starts_with(prefix));
        matching.map(|(_, request)| request.clone()).collect()
    }
}

impl Drop for Web {
    fn drop(&mut self) {
        // This ends the blocked `accept`.
        let _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
        let mut state = self.state.lock().unwrap();
        state.handlers.clear();
        if std::thread::panicking() {
            eprintln!("---- The registry's last requests");
            for (place, request) in &state.received[state.received.len().saturating_sub(40)..] {
                let fields = ["accept", "range", "if-none-match", "authorization"];
                let fields: Vec<_> = fields.iter().filter_map(|it| request.header(it)).collect();
                eprintln!("{} {place} {:.160}", request.method, fields.join(" | "));
            }
        }
    }
}

fn converse(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Arc<ServerConfig>,
    state: &Mutex<State>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // A peer behind a silent uplink never says that it has gone.
    stream.set_read_timeout(Some(crate::patience() * 5))?;
    let session = ServerConnection::new(tls).map_err(io::Error::other)?;
    let mut stream = BufReader::new(StreamOwned::new(session, stream));
    loop {
        let (first, headers) = read_head(&mut stream)?;
        let mut words = first.split(' ').map(str::to_owned);
        let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let framing = Framing::of(&headers).unwrap_or(Framing::Length(0));
        let mut body = Vec::new();
        Body { stream: &mut stream, framing }.read_to_end(&mut body)?;

        let host = header(&headers, "host").unwrap_or_default();
        let place = host + path.split('?').next().unwrap_or_default();
        let request = Received { peer, method, path, headers, body };
        let handler = {
            let mut state = state.lock().unwrap();
            state.received.push((place.clone(), request.clone()));
            let covers =
                |known: &str| known.strip_suffix('*').is_some_and(|it| place.starts_with(it));
            let wide = state.handlers.iter().filter(|(known, _)| covers(known));
            let longest = wide.max_by_key(|(known, _)| known.len()).map(|(_, handler)| handler);
            state.handlers.get(&place).or(longest).cloned()
        };
        let answer = handler.map_or_else(|| Answer::new(404, ""), |handler| handler(&request));
        answer.send(&request, stream.get_mut())?;
    }
}
