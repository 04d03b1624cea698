//! The client that talks to web origins: guarded connections, TLS, and a few kept connections.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::task::{spawn_blocking, spawn_local};
use tokio::time::timeout;

use super::guard::Reach;
use super::tls::TlsClient;
use crate::http::idle_timeout::IdleTimeout;
use crate::http::payload::Payload;
use crate::http::policy::fields;
use crate::http::url::Url;
use crate::net::{OnFailure, race};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one address has to itself before the next is tried too (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
/// How long an origin may be silent, and so how long an idle connection is kept.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE: usize = 16;
/// Bounds a response's head, and each piece of its body.
const READ_BUFFER: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OriginError {
    #[error(
        "{0} is not a public address; name it with --allow-origin on the router that connects to it"
    )]
    Forbidden(IpAddr),
    #[error("cannot resolve the origin's name: {0}")]
    Dns(io::Error),
    #[error("cannot connect to the origin: {0}")]
    Connect(io::Error),
    #[error("TLS with the origin failed: {0}")]
    Tls(io::Error),
    #[error("the origin did not answer in time")]
    Timeout,
    #[error("the origin gave no valid response: {0}")]
    Protocol(String),
}

impl From<hyper::Error> for OriginError {
    fn from(error: hyper::Error) -> Self {
        let cause =
            std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<io::Error>());
        match cause.map(io::Error::kind) {
            Some(io::ErrorKind::TimedOut) => Self::Timeout,
            _ => Self::Protocol(error.to_string()),
        }
    }
}

struct OriginConnection {
    origin: String,
    peer: IpAddr,
    sender: SendRequest<Payload>,
}

pub(crate) struct OriginClient {
    tls: TlsClient,
    idle: Rc<RefCell<VecDeque<OriginConnection>>>,
}

impl OriginClient {
    pub(crate) fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
        Ok(Self { tls: TlsClient::new(ca_file)?, idle: Rc::default() })
    }

    /// Sends one request. The response has no hop-by-hop fields.
    pub(crate) async fn send(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: Payload,
        reach: Reach<'_>,
    ) -> Result<Response<Payload>, OriginError> {
        // A kept connection may have been closed meanwhile, so it carries only what can be repeated.
        if method.is_safe()
            && body.is_end_stream()
            && let Some(kept) = self.take_idle(url, reach)
        {
            match self.exchange(kept, request(method, url, headers, Payload::EMPTY)?).await {
                Err(OriginError::Protocol(_)) => {}
                answered => return answered,
            }
        }
        let connection = self.connect(url, reach).await?;
        self.exchange(connection, request(method, url, headers, body)?).await
    }

    fn take_idle(&self, url: &Url, reach: Reach<'_>) -> Option<OriginConnection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|kept| !kept.sender.is_closed());
        let at = idle
            .iter()
            .rposition(|kept| kept.origin == url.origin() && reach.permits(kept.peer))?;
        idle.remove(at)
    }

    async fn connect(&self, url: &Url, reach: Reach<'_>) -> Result<OriginConnection, OriginError> {
        let stream = connect_guarded(url.host(), url.port(), reach).await?;
        let peer = stream.peer_addr().map_err(OriginError::Connect)?.ip();
        let stream = IdleTimeout::new(stream, IDLE_TIMEOUT);
        let sender = if url.is_tls() {
            handshake(self.tls.connect(url.host(), stream).await.map_err(OriginError::Tls)?).await?
        } else {
            handshake(stream).await?
        };
        Ok(OriginConnection { origin: url.origin().to_owned(), peer, sender })
    }

    async fn exchange(
        &self,
        mut connection: OriginConnection,
        request: Request<Payload>,
    ) -> Result<Response<Payload>, OriginError> {
        let mut response = connection.sender.send_request(request).await?;
        if response.status().is_informational() {
            return Err(OriginError::Protocol("it switched protocols unasked".into()));
        }
        let idle = Rc::clone(&self.idle);
        spawn_local(async move {
            // Ready again once the body has been read to its end.
            if connection.sender.ready().await.is_ok() {
                let mut idle = idle.borrow_mut();
                if idle.len() == MAX_IDLE {
                    idle.pop_front();
                }
                idle.push_back(connection);
            }
        });
        fields::strip_hop_by_hop(response.headers_mut());
        Ok(response.map(Payload::Relayed))
    }
}

/// Connects to `host`. The guard judges the very addresses that are connected to, so a name cannot
/// resolve to one thing for the check and another for the connection.
pub(crate) async fn connect_guarded(
    host: &str,
    port: u16,
    reach: Reach<'_>,
) -> Result<TcpStream, OriginError> {
    let resolve_and_connect = async {
        let found = resolve(host, port).await.map_err(OriginError::Dns)?.into_iter();
        let (permitted, refused): (Vec<_>, Vec<_>) =
            found.partition(|address| reach.permits(address.ip()));
        match refused.first() {
            Some(address) if permitted.is_empty() => Err(OriginError::Forbidden(address.ip())),
            _ => {
                let attempts = permitted.into_iter().take(MAX_ADDRESSES).map(TcpStream::connect);
                race(attempts, HEAD_START, OnFailure::TryNext).await.map_err(OriginError::Connect)
            }
        }
    };
    timeout(CONNECT_TIMEOUT, resolve_and_connect).await.unwrap_or(Err(OriginError::Timeout))
}

async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    /// A dead name server must not tie up every thread: the disk needs some too.
    static LOOKUPS: Semaphore = Semaphore::const_new(4);
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let (host, turn) = (host.to_owned(), LOOKUPS.acquire().await);
    spawn_blocking(move || {
        let _held_even_if_nobody_waits = turn;
        (host, port).to_socket_addrs().map(Iterator::collect)
    })
    .await?
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
) -> Result<SendRequest<Payload>, OriginError> {
    let mut builder = http1::Builder::new();
    builder.max_buf_size(READ_BUFFER).title_case_headers(true);
    let (sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
    spawn_local(connection);
    Ok(sender)
}

fn request(
    method: &Method,
    url: &Url,
    headers: &HeaderMap,
    body: Payload,
) -> Result<Request<Payload>, OriginError> {
    let request = Request::builder().method(method).uri(url.path_and_query()).body(body);
    let mut request = request.map_err(|error| OriginError::Protocol(error.to_string()))?;
    request.headers_mut().clone_from(headers);
    request.headers_mut().insert(header::HOST, fields::value(url.authority()));
    Ok(request)
}
