//! Accepts clients, within limits on who they are, how many, how large and how slow.

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use super::fast_path::{self, FastPath};
use super::locate::Entrance;
use super::route::Client;
use super::stream::{ClientStream, Paced};
use super::{Dispatcher, sniff};
use crate::net::idle_timeout::IdleTimeout;
use crate::net::intercept::connections::{Connection, Connections};
use crate::net::{Accepted, Acceptor, ConnectionPermit, Limits, guard};
use crate::proxy::error::RETRY_AFTER;
use crate::proxy::state::admission::QueuePlace;
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::runtime::task;
use crate::timers::{CLIENT_HEAD_TIMEOUT, CLIENT_IDLE_TIMEOUT, CLIENT_LINGER, HALF_CLOSE};

const CONNECTIONS: Limits = Limits { total: 4096, per_address: 3072 };
/// Of a request's line and fields. hyper also refuses more than 100 fields.
const MAX_HEAD: usize = 32 << 10;

const TOO_MANY: &str = "too many connections: a router takes 4,096, and 3,072 from one host";
const WAITED: &str = "the request has waited five minutes for memory";

/// Serves, for ever, the clients that `--intercept` redirects to `listener`.
pub(crate) async fn serve_intercepted(
    listener: TcpListener,
    dispatcher: &Dispatcher,
    open: Connections,
) {
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, permit, .. } = acceptor.next().await;
        let Some(permit) = permit else {
            turn_away(stream, TOO_MANY);
            continue;
        };
        let Some(connection) = open.add(&stream) else { continue };
        let (dispatcher, open, opening) =
            (dispatcher.clone(), open.clone(), connection.begin_exchange());
        task::spawn(async move {
            let http = Box::pin(sniff::take_if_http(stream, &dispatcher.state.settings())).await;
            drop(opening);
            if let Some((stream, read, dialled)) = http {
                let mut stream = IdleTimeout::new(stream, CLIENT_IDLE_TIMEOUT).on_writes_only();
                stream.put_back(Bytes::copy_from_slice(&{ read }));
                let by = Arrival::Intercepted(&connection, dialled);
                serve_connection(&dispatcher, stream, permit, by).await;
            } else {
                drop(permit);
            }
            Box::pin(open.close(connection)).await;
        });
    }
}

/// Serves clients for ever: those of the proxy, or with no `fast_path` those of the portal.
pub(crate) async fn serve(
    listener: TcpListener,
    dispatcher: &Dispatcher,
    fast_path: Option<&Rc<FastPath>>,
) {
    let port = listener.local_addr().map_or(0, |addr| addr.port());
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, from, permit } = acceptor.next().await;
        let client = from.ip().to_canonical();
        if !client.is_loopback()
            && !guard::is_within(&dispatcher.state.settings().options.allow, client)
        {
            reject(stream, "403 Forbidden", &format!("{client} is not within --allow"));
        } else if let Some(permit) = permit {
            let (dispatcher, fast_path) = (dispatcher.clone(), fast_path.cloned());
            task::spawn(async move {
                let stream = IdleTimeout::new(stream, CLIENT_IDLE_TIMEOUT).on_writes_only();
                let by = fast_path.as_deref().map_or(Arrival::Portal, |it| Arrival::Port(it, port));
                serve_connection(&dispatcher, stream, permit, by).await;
            });
        } else {
            turn_away(stream, TOO_MANY);
        }
    }
}

#[derive(Clone, Copy)]
enum Arrival<'a> {
    Port(&'a FastPath, u16),
    Intercepted(&'a Connection, IpAddr),
    Portal,
}

/// Thousands of these may wait, so whatever is large is boxed.
async fn serve_connection(
    dispatcher: &Dispatcher,
    mut stream: IdleTimeout,
    permit: ConnectionPermit,
    by: Arrival<'_>,
) {
    let (permit, admission) = (Rc::new(permit), &dispatcher.state.admission);
    loop {
        let (entrance, intercepted) = match by {
            Arrival::Port(_, port) => (Entrance::Port(port), None),
            Arrival::Intercepted(connection, to) => (Entrance::Intercepted(to), Some(connection)),
            Arrival::Portal => (Entrance::Portal, None),
        };
        let _head = match Box::pin(next_request(&mut stream, by)).await {
            Ok(Some(head)) => head,
            Ok(None) => return,
            Err(_) => return stream.abort(),
        };
        let place = match admission.enter(permit.peer()) {
            Ok(place) => place,
            Err(place) => {
                let _waiting = intercepted.map(Connection::begin_exchange);
                tokio::select! {
                    biased;
                    () = left(&mut stream) => return,
                    place = place => match place {
                        Ok(place) => place,
                        Err(_) => return turn_away(stream.into_parts().0, WAITED),
                    },
                }
            }
        };
        let serving = serve_requests(dispatcher, stream, (&permit, &place), entrance, intercepted);
        let between_requests = Box::pin(serving).await;
        admission.leave(place);
        let Some(rest) = between_requests else { return };
        stream = rest;
    }
}

/// Waits for a request that needs hyper, and puts it back with a permit for its bytes. A head that
/// comes slowly thus keeps no other request waiting.
async fn next_request(stream: &mut IdleTimeout, by: Arrival<'_>) -> io::Result<Option<Permit>> {
    let mut head = match by {
        Arrival::Port(fast_path, _) => match fast_path.serve(stream, CLIENT_HEAD_TIMEOUT).await? {
            Some(start) => start,
            None => return Ok(None),
        },
        Arrival::Intercepted(..) | Arrival::Portal => BytesMut::new(),
    };
    let mut memory = BUDGET.charge(Use::Connections, 0);
    let rest = async {
        while is_partial(&head) && memory.try_set(head.capacity()) {
            if poll_fn(|cx| fast_path::read_some(stream, &mut head, cx)).await? == 0 {
                return io::Result::Ok(false);
            }
        }
        Ok(true)
    };
    if !tokio::time::timeout(CLIENT_HEAD_TIMEOUT, rest).await.unwrap_or(Ok(false))? {
        return Ok(None);
    }
    memory.set(head.capacity());
    stream.put_back(head.freeze());
    Ok(Some(memory))
}

fn is_partial(head: &[u8]) -> bool {
    let mut fields = [httparse::EMPTY_HEADER; 100];
    head.len() <= MAX_HEAD
        && httparse::Request::new(&mut fields).parse(head).is_ok_and(|it| it.is_partial())
}

/// Returns if a client that waits hangs up.
async fn left(stream: &mut IdleTimeout) {
    Box::pin(tokio::time::sleep(HALF_CLOSE)).await;
    let mut is_first = true;
    poll_fn(|cx| match stream.poll_closed(cx) {
        Ok(true) if !is_first => Poll::Ready(()),
        Err(_) => Poll::Ready(()),
        Ok(is_half_closed) => {
            is_first &= is_half_closed;
            Poll::Pending
        }
    })
    .await;
}

/// Serves a request with hyper, and gives the connection back unless it is bound to a login or more
/// requests have come. hyper's buffers are most of what an idle connection would take.
async fn serve_requests(
    dispatcher: &Dispatcher,
    stream: IdleTimeout,
    (permit, place): (&Rc<ConnectionPermit>, &QueuePlace),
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
        let is_tunnel = request.method() == http::Method::CONNECT;
        async move {
            let response = Box::pin(dispatcher.route(request, client)).await;
            dispatcher.state.admission.begin_response(place, response.body().size_hint().exact());
            let is_over = !(is_tunnel || has_uploaded.get())
                && client.logins.is_empty()
                && !response.headers().contains_key(http::header::CONNECTION);
            let _held = (SetOnDrop(is_over.then(|| Rc::clone(ended))), exchange);
            let flags = Arc::clone(&client.control.flags);
            Ok::<_, Infallible>(response.map(|body| Paced { body, flags, _held }))
        }
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_HEAD_TIMEOUT)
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
            stream.put_back(Bytes::copy_from_slice(&parts.read_buf));
            return Some(stream);
        }
        // Closing over the rest of a refused upload would reset the connection, and might lose the
        // response.
        Some(Ok(())) if has_uploaded.get() => {
            let mut stream = connection.into_parts()?.io.into_inner().stream;
            _ = tokio::time::timeout(
                CLIENT_LINGER,
                tokio::io::copy(&mut stream, &mut tokio::io::sink()),
            )
            .await;
        }
        Some(Ok(())) => {}
        Some(Err(error)) => {
            log::debug!("a connection from {} ended badly: {error}", client.permit.peer());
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

fn turn_away(stream: TcpStream, why: &str) {
    reject(stream, &format!("503 Service Unavailable\r\nRetry-After: {RETRY_AFTER}"), why);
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
