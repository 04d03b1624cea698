//! The admin port: the status page, JSON, metrics, and the commands.
//!
//! A web page in the operator's browser can reach this port too. It cannot read from it, because
//! no origin is allowed and no name that it could rebind is answered, and it cannot change
//! anything, because that takes a header which it may not send.

mod body;
mod metrics;

use std::convert::Infallible;
use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::str::FromStr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cache_core::quantity::Span;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

use crate::engine::{Control, Inspector};
use crate::json::JsonStream;
use crate::monitor::{Monitor, status};
use crate::net::{Accepted, Acceptor, ConnectionPermit, Limits};
use crate::pins::Pins;
use crate::proxy::Proxy;
use crate::rules::url::Url;
use crate::runtime::task;
use crate::timers::ADMIN_CONNECTION_LIFE;
use body::{Argument, ReplyBody};

/// What a command sends, and a web page cannot.
pub(crate) const COMMAND_HEADER: &str = "x-cache-user";

const CONNECTIONS: Limits = Limits { total: 32, per_address: 16 };

/// A page, its style and its scripts, in one response.
macro_rules! page {
    ($html:literal, $($script:literal),+) => {
        concat!(
            include_str!($html),
            "<style>",
            include_str!("page/page.css"),
            "</style><script>",
            $(include_str!($script),)+
            "</script>"
        )
    };
}

const PAGE: &str = page!("page/page.html", "page/draw.js", "page/page.js", "page/pins.js");
const MESH_PAGE: &str = page!("page/mesh.html", "page/draw.js", "page/mesh.js");

const POLICY: &str = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; \
    script-src 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'";

type Reply = Response<ReplyBody>;

struct Admin {
    engine: Inspector,
    control: Control,
    proxy: Proxy,
    pins: Pins,
    monitor: Monitor,
    /// Held while a list is read, so that only one is in memory.
    list: Mutex<()>,
}

pub(crate) async fn serve(
    listener: TcpListener,
    (monitor, control, proxy, pins): (Monitor, Control, Proxy, Pins),
) {
    let (engine, list) = (monitor.engine().clone(), Mutex::new(()));
    let admin = Rc::new(Admin { engine, control, proxy, pins, monitor, list });
    let acceptor = Acceptor::new(listener, CONNECTIONS);
    loop {
        let Accepted { stream, permit, .. } = acceptor.next().await;
        if let Some(permit) = permit.filter(|permit| admin.allows(permit.peer())) {
            task::spawn(Rc::clone(&admin).serve_connection(stream, permit));
        }
    }
}

fn reply(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Reply {
    reply_with(status, kind, ReplyBody::whole(body))
}

fn reply_with(status: StatusCode, kind: &'static str, body: ReplyBody) -> Reply {
    let mut reply = Response::new(body);
    *reply.status_mut() = status;
    let fields = [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ];
    reply.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}

fn text(status: StatusCode, line: impl Display) -> Reply {
    reply(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn json(value: &impl Serialize) -> Reply {
    match serde_json::to_vec(value) {
        Ok(body) => reply(StatusCode::OK, "application/json", body),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

fn long_json(json: JsonStream) -> Reply {
    match ReplyBody::streamed(json) {
        Some(body) => reply_with(StatusCode::OK, "application/json", body),
        None => text(StatusCode::SERVICE_UNAVAILABLE, "there is no memory for so long a list now"),
    }
}

/// Whether `host` cannot be a name that a stranger's DNS points at this router.
fn is_safe_host(host: &str) -> bool {
    let Ok(authority) = host.parse::<http::uri::Authority>() else { return false };
    let name = authority.host().to_ascii_lowercase();
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || !name.contains('.')
        || [".lan", ".local", ".localhost", ".internal", ".home.arpa"]
            .iter()
            .any(|end| name.ends_with(end))
}

impl Admin {
    fn is_local(&self, peer: IpAddr) -> bool {
        peer.is_loopback()
            || self.engine.view(|view| view.node.config().addresses.is_local(&peer.into()))
    }

    fn allows(&self, peer: IpAddr) -> bool {
        self.is_local(peer)
            || self.engine.view(|view| view.node.config().addresses.allows(&peer.into()))
    }

    async fn serve_connection(self: Rc<Self>, stream: TcpStream, permit: ConnectionPermit) {
        let service = service_fn(|request| async {
            Ok::<_, Infallible>(self.answer(permit.peer(), request).await)
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(Duration::from_secs(10))
            .max_buf_size(64 << 10);
        let connection = http.serve_connection(TokioIo::new(stream), service);
        _ = tokio::time::timeout(ADMIN_CONNECTION_LIFE, connection).await;
    }

    async fn answer(&self, peer: IpAddr, request: Request<Incoming>) -> Reply {
        if request
            .headers()
            .get(header::HOST)
            .is_some_and(|host| !host.to_str().is_ok_and(is_safe_host))
        {
            return text(StatusCode::FORBIDDEN, "use this router's address, or a local name");
        }
        self.engine.refresh();
        let status = || self.monitor.status();
        let query = request.uri().query().unwrap_or_default();
        let parameter = |name| query.split('&').find_map(|it| it.strip_prefix(name));
        let limit = parameter("limit=").and_then(|it| it.parse().ok());
        match (request.method(), request.uri().path()) {
            (&Method::POST, "/purge" | "/purge-mesh" | "/free" | "/pin" | "/unpin") => self
                .command(peer, request)
                .await
                .unwrap_or_else(|error| text(StatusCode::BAD_REQUEST, error)),
            // It starts a flood, so a web page of another site may not ask.
            (&Method::POST, "/where") if request.headers().contains_key(COMMAND_HEADER) => {
                let located = async { self.pins.locate(&parse(&argument(request).await?)?).await };
                located
                    .await
                    .map_or_else(|error| text(StatusCode::BAD_REQUEST, error), |it| json(&it))
            }
            (&Method::GET | &Method::HEAD, path) => match path {
                "/" => reply(StatusCode::OK, "text/html; charset=utf-8", PAGE),
                "/status.json" => json(&status()),
                "/items.json" => {
                    let items = status::items(self.engine.clone(), limit);
                    long_json(JsonStream::with_list(&[(); 0], items.map(|it| JsonStream::of(&it))))
                }
                "/mesh.json" => json(&*self.monitor.mesh().await),
                "/history.json" => json(&*self.monitor.history()),
                "/mesh" => reply(StatusCode::OK, "text/html; charset=utf-8", MESH_PAGE),
                "/redirections.json" => json(&status::redirections(&self.engine)),
                "/pins.json" => {
                    let prefix = parameter("prefix=").unwrap_or_default();
                    long_json(self.pins.listing(prefix, limit.unwrap_or(usize::MAX)))
                }
                "/metrics" => {
                    let metrics = metrics::render(&status(), &self.pins);
                    reply(StatusCode::OK, metrics::CONTENT_TYPE, metrics)
                }
                _ => text(StatusCode::NOT_FOUND, "there are /, /mesh, /status.json and /metrics"),
            },
            _ => text(StatusCode::METHOD_NOT_ALLOWED, "only GET is allowed here"),
        }
    }

    /// Runs a command that changes something. Its one argument is the request's body.
    async fn command(&self, peer: IpAddr, request: Request<Incoming>) -> Result<Reply, String> {
        let (headers, name) = (request.headers(), request.uri().path()[1..].to_owned());
        // Via: it came through a proxy, perhaps this router's own.
        let relayed = [header::ORIGIN, header::VIA].iter().any(|name| headers.contains_key(name));
        if relayed || !headers.contains_key(COMMAND_HEADER) || !self.is_local(peer) {
            let usage = name.replace('-', " --");
            return Ok(text(
                StatusCode::FORBIDDEN,
                format!("run `cache-user {usage}` on this router"),
            ));
        }
        Ok(match &*name {
            "purge" | "purge-mesh" => {
                let (url, began) = (parse(&argument(request).await?)?, Instant::now());
                let reply = match &*name {
                    "purge" => text(StatusCode::OK, self.proxy.purge(&url)),
                    _ => json(&self.monitor.purge(&url).await?),
                };
                self.control.confirm_purge(began).await?;
                reply
            }
            "free" => {
                let argument = argument(request).await?;
                let span = argument.strip_suffix(" pins");
                let period = parse::<Span>(span.unwrap_or(&argument))?.0;
                text(StatusCode::OK, self.control.free(period, span.is_some()))
            }
            "pin" => {
                let is_urgent = request.uri().query() == Some("now");
                json(&self.pins.pin(self.list(request).await?, is_urgent).await?)
            }
            _ => {
                let urls: Option<Vec<Url>> = self.list(request).await?;
                json(&self.pins.unpin(urls.as_deref()).await?)
            }
        })
    }

    async fn list<T: DeserializeOwned>(&self, request: Request<Incoming>) -> Result<T, String> {
        let _turn = self.list.lock().await;
        Argument::read(request.into_body(), body::LIST).await?.list()
    }
}

async fn argument(request: Request<Incoming>) -> Result<String, String> {
    Ok(Argument::read(request.into_body(), body::ONE_URL).await?.text)
}

fn parse<T: FromStr<Err: Display>>(argument: &str) -> Result<T, String> {
    argument.trim().parse().map_err(|error: T::Err| error.to_string())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_public_name_could_be_rebound() {
        for host in ["127.0.0.1:7223", "[fd00::1]:7223", "localhost", "router", "OpenWrt.lan:7223"]
        {
            assert!(super::is_safe_host(host), "{host}");
        }
        for host in ["evil.example:7223", "127.0.0.1.evil.example", "lan.example", "a b"] {
            assert!(!super::is_safe_host(host), "{host}");
        }
    }
}
