//! Accepts clients, within limits on who they are, how many, how large and how slow.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{Read, Write};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use super::client_stream::ClientStream;
use super::fast_path::{self, FastPath};
use super::idle_timeout::IdleTimeout;
use super::intercept::{self, Connection, Connections};
use super::locate::Entrance;
use super::route::{Client, Router};
use super::upstream::guard;
use crate::net::{Accepted, Acceptor, ConnectionPermit, Limits};

const CONNECTIONS: Limits = Limits { total: 512, per_address: 128 };
/// Of a request's line and fields. hyper also refuses more than 100 fields.
const MAX_HEAD: usize = 32 << 10;
/// For a whole head to arrive, and so also between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// For a client to take any byte of a response. An upload that stalls is ended by the origin
/// client's own patience.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// For a client to stop an upload that has been answered.
const LINGER: Duration = Duration::from_secs(2);

/// Serves, for ever, the clients that `--intercept` redirects to `listener`.
pub(super) async fn serve_intercepted(listener: TcpListener, router: &Router, open: Connections) {
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, permit: Some(permit), .. } = acceptor.next().await else { continue };
        let Some(connection) = open.add(&stream) else { continue };
        let (router, open, opening) = (router.clone(), open.clone(), connection.begin_exchange());
        tokio::task::spawn_local(async move {
            let http = intercept::take_if_http(stream, &router.shared.settings()).await;
            drop(opening);
            if let Some((stream, read, dialled)) = http {
                let mut stream = IdleTimeout::new(stream, IDLE_TIMEOUT).on_writes_only();
                stream.put_back(read);
                let (permit, entrance) = (Rc::new(permit), Entrance::Intercepted(dialled));
                Box::pin(serve_requests(&router, stream, &permit, entrance, Some(&connection)))
                    .await;
            } else {
                drop(permit);
            }
            open.close(connection).await;
        });
    }
}

/// Serves clients for ever.
pub(super) async fn serve(listener: TcpListener, router: &Router, fast_path: &Rc<FastPath>) {
    let entrance = Entrance::Port(listener.local_addr().map_or(0, |addr| addr.port()));
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, from, permit } = acceptor.next().await;
        let client = from.ip().to_canonical();
        if !client.is_loopback()
            && !guard::is_within(&router.shared.settings().options.allow, client)
        {
            reject(stream, "403 Forbidden", &format!("{client} is not within --allow"));
        } else if let Some(permit) = permit {
            tokio::task::spawn_local(serve_connection(
                router.clone(),
                Rc::clone(fast_path),
                stream,
                permit,
                entrance,
            ));
        } else {
            reject(stream, "503 Service Unavailable", "too many connections");
        }
    }
}

async fn serve_connection(
    router: Router,
    fast_path: Rc<FastPath>,
    stream: TcpStream,
    permit: ConnectionPermit,
    entrance: Entrance,
) {
    let mut stream = IdleTimeout::new(stream, IDLE_TIMEOUT).on_writes_only();
    let permit = Rc::new(permit);
    loop {
        match fast_path.serve(&mut stream, HEAD_TIMEOUT).await {
            Ok(Some(unread)) => stream.put_back(unread),
            Ok(None) => return,
            Err(_) => return stream.abort(),
        }
        let Some(between_requests) = serve_requests(&router, stream, &permit, entrance, None).await
        else {
            return;
        };
        stream = between_requests;
    }
}

/// Serves requests with hyper. After one that the fast path would have taken if it had been a hit,
/// it gives the connection back, since the next may well be one.
async fn serve_requests(
    router: &Router,
    stream: IdleTimeout,
    permit: &Rc<ConnectionPermit>,
    entrance: Entrance,
    intercepted: Option<&Connection>,
) -> Option<IdleTimeout> {
    let (stream, control) = ClientStream::new(stream);
    let client =
        &Client { permit: Rc::clone(permit), entrance, control, logins: Default::default() };
    // Set once hyper has dropped the body of such a response, and until the next request.
    let ended = &Rc::new(Cell::new(false));
    let (flushed, has_uploaded) = (&client.control.flags.flushed, &Cell::new(false));
    let service = service_fn(|request: http::Request<Incoming>| {
        has_uploaded.set(!request.body().is_end_stream());
        ended.set(false);
        let exchange = intercepted.map(Connection::begin_exchange);
        let is_plain = intercepted.is_none() && fast_path::is_plain(&request);
        async move {
            let response = router.route(request, client).await;
            let stays_open = !response.headers().contains_key(http::header::CONNECTION);
            let is_plain = is_plain && client.logins.is_empty();
            let guard = SetOnDrop((is_plain && stays_open).then(|| Rc::clone(ended)));
            let with_guard = move |error| {
                let _ = (&guard, &exchange);
                error
            };
            Ok::<_, Infallible>(response.map(|body| body.map_err(with_guard)))
        }
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_header_size(MAX_HEAD)
        .max_buf_size(2 * MAX_HEAD)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let outcome = poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Pending if ended.get() && flushed.load(Ordering::Relaxed) => Poll::Ready(None),
        other => other.map(Some),
    });
    match outcome.await {
        None => {
            let parts = connection.into_parts()?;
            let mut stream = parts.io.into_inner().stream;
            stream.put_back(parts.read_buf);
            return Some(stream);
        }
        // Closing over the rest of a refused upload would reset the connection, and might lose the
        // response.
        Some(Ok(())) if has_uploaded.get() => {
            let mut stream = connection.into_parts()?.io.into_inner().stream;
            _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink()))
                .await;
        }
        Some(Ok(())) => {}
        Some(Err(error)) => {
            tracing::debug!(client = %client.permit.peer(), %error, "a connection ended badly");
            // Between responses, the last one may still be in the socket on its way to a slow client.
            let between_responses = error.is_timeout() || error.is_parse();
            if let Some(parts) = connection.into_parts().filter(|_| !between_responses) {
                parts.io.into_inner().stream.abort();
            }
        }
    }
    None
}

struct SetOnDrop(Option<Rc<Cell<bool>>>);

impl Drop for SetOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|flag| flag.set(true));
    }
}

/// Refuses without waiting for the client or keeping anything for it.
fn reject(stream: TcpStream, status: &str, why: &str) {
    let Ok(mut stream) = stream.into_std() else { return };
    let body = format!("cache-user: {why}\n");
    let fields =
        format!("Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {}", body.len());
    let _ = stream.write_all(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{body}").as_bytes());
    // Closing over unread bytes would reset the connection, and might lose the answer.
    let _ = stream.read(&mut [0; 4096]);
}
