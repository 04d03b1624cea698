//! The client that talks to web origins: guarded connections, TLS, and a few kept connections.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use cache_core::timers;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use hyper::body::Body;
use tokio::time::Instant;

use super::connector::{Connected, Connector, Dialled};
use super::contact::{Contact, Watcher};
use super::error::OriginError;
use super::exchange::{Exchanges, Stream};
use super::parent::Parent;
use super::tls::TlsClient;
use crate::engine::{Cache, Meter};
use crate::message::interim::Interim;
use crate::message::payload::Payload;
use crate::net::guard::Reach;
use crate::net::idle_timeout::IdleTimeout;
use crate::rules::url::Url;
use crate::rules::{fields, login};
use crate::runtime::budget::{BUDGET, Use};
use crate::runtime::task;
use crate::timers::ORIGIN_KEPT_FOR;

const MAX_IDLE: usize = 16;
/// The memory of a connection whose response is read slowly: without TLS, and with it.
const COST: [usize; 2] = [24 << 10, 64 << 10];
/// The origins that one client's connection can be logged in to.
const MAX_LOGINS: usize = 4;

#[derive(Clone, Copy)]
pub(crate) struct OriginRequest<'a> {
    pub method: &'a Method,
    pub url: &'a Url,
    pub headers: &'a HeaderMap,
    pub interim: Option<&'a Interim>,
    /// Set if it is part of a login, or follows one.
    pub logins: Option<&'a Logins>,
    pub dialled: Option<Dialled>,
    /// What is told of the origin's health.
    pub cache: &'a Cache,
    /// It goes on with a download, so it is worth waiting for even in an outage.
    pub is_patient: bool,
}

/// The connections that one client's connection has logged in. They end with it.
#[derive(Clone, Default)]
pub(crate) struct Logins(Rc<RefCell<VecDeque<OriginConnection>>>);

impl Logins {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.borrow().is_empty()
    }

    pub(crate) fn has(&self, url: &Url) -> bool {
        self.0.borrow().iter().any(|connection| connection.origin == url.origin())
    }

    /// Waits for the last response on it to end. `None` if the origin has closed it.
    async fn take(&self, url: &Url) -> Option<OriginConnection> {
        let at = self.0.borrow().iter().position(|it| it.origin == url.origin())?;
        let mut connection = self.0.borrow_mut().remove(at)?;
        connection.http.sender.ready().await.ok().map(|()| connection)
    }

    fn put(&self, connection: OriginConnection) {
        let connections = &mut *self.0.borrow_mut();
        connections.push_front(connection);
        connections.truncate(MAX_LOGINS);
    }
}

struct OriginConnection {
    origin: String,
    addresses: Vec<IpAddr>,
    parent: Option<Parent>,
    used: Instant,
    /// It leads to an address that the origin's name resolves to.
    is_named: bool,
    http: Exchanges,
    contact: Contact,
}

impl OriginConnection {
    fn suits(&self, dialled: Option<Dialled>) -> bool {
        match dialled {
            Some(Dialled { address, exactly: true }) => self.addresses == [address],
            _ => self.is_named,
        }
    }
}

pub(crate) struct OriginClient {
    pub connector: Connector,
    /// How long an origin may be silent.
    patience: Duration,
    tls: TlsClient,
    idle: Rc<RefCell<VecDeque<OriginConnection>>>,
}

impl OriginClient {
    pub(crate) fn new(
        connector: Connector,
        ca_file: Option<&Path>,
        patience: Duration,
    ) -> anyhow::Result<Self> {
        Ok(Self { connector, patience, tls: TlsClient::new(ca_file)?, idle: Rc::default() })
    }

    /// Sends one request. The response has no hop-by-hop fields.
    pub(crate) async fn send(
        &self,
        request: OriginRequest<'_>,
        body: Payload,
        reach: Reach<'_>,
    ) -> Result<Response<Payload>, OriginError> {
        let OriginRequest { method, url, logins, .. } = request;
        // A kept connection may have been closed meanwhile, so it carries only what can be repeated.
        let can_repeat = method.is_safe() && body.is_end_stream();
        let kept = match logins {
            Some(logins) => logins.take(url).await,
            None => can_repeat.then(|| self.take_idle(request, reach)).flatten(),
        };
        let contact = Contact::new(request.cache, url.origin(), (url.host(), url.port()));
        let deadline =
            if request.is_patient { Instant::now() + timers::CONNECT } else { contact.deadline() };
        let mut connected = None;
        if let Some(kept) = kept {
            if !can_repeat {
                return self.exchange(kept, request, body).await;
            }
            // A handshake that waits in the same queue as the request ends after that has arrived.
            let old = kept.contact.clone();
            let replacement = async {
                old.lost().await;
                let connected = self.connect(request, reach, (contact.clone(), deadline)).await;
                if old.is_late() { connected } else { std::future::pending().await }
            };
            tokio::select! {
                biased;
                answered = self.exchange(kept, request, Payload::EMPTY) => match answered {
                    Err(OriginError::Protocol(_)) => {}
                    answered => return answered,
                },
                connection = Box::pin(replacement) => {
                    connected = Some(connection?);
                }
            }
        }
        let connection = match connected {
            Some(connection) => connection,
            None => self.connect(request, reach, (contact, deadline)).await?,
        };
        self.exchange(connection, request, body).await
    }

    fn take_idle(&self, request: OriginRequest<'_>, reach: Reach<'_>) -> Option<OriginConnection> {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|kept| {
            !kept.http.sender.is_closed()
                && kept.used.elapsed() < ORIGIN_KEPT_FOR
                && !kept.contact.is_late()
        });
        let at = idle.iter().rposition(|kept| {
            kept.origin == request.url.origin()
                && kept.suits(request.dialled)
                && kept.addresses.iter().all(|&it| reach.permits(it))
        })?;
        idle.remove(at)
    }

    async fn connect(
        &self,
        OriginRequest { url, dialled, .. }: OriginRequest<'_>,
        reach: Reach<'_>,
        (contact, deadline): (Contact, Instant),
    ) -> Result<OriginConnection, OriginError> {
        let (host, port) = (url.host(), url.port());
        let memory = BUDGET.charge(Use::Connections, COST[usize::from(url.is_tls())]);
        let connecting = async {
            let connector = &self.connector;
            match dialled {
                Some(dialled) => {
                    connector.connect_dialled((host, port), reach, dialled, &contact).await
                }
                None => Ok((
                    connector.connect((host, port), reach, url.is_tls(), Some(&contact)).await?,
                    true,
                )),
            }
        };
        let (Connected { stream, addresses, parent }, is_named) =
            contact.connect(connecting, deadline).await?;
        let stream = IdleTimeout::watched(stream, self.patience, Watcher::new(contact.clone()));
        let stream: Box<dyn Stream> = match url.is_tls() {
            true => Box::new(self.tls.connect(host, stream).await.map_err(OriginError::Tls)?),
            false => Box::new(stream),
        };
        let (origin, http) = (url.origin().to_owned(), Exchanges::open(stream, memory).await?);
        Ok(OriginConnection {
            origin,
            addresses,
            parent,
            used: Instant::now(),
            is_named,
            http,
            contact,
        })
    }

    async fn exchange(
        &self,
        mut connection: OriginConnection,
        request: OriginRequest<'_>,
        body: Payload,
    ) -> Result<Response<Payload>, OriginError> {
        let sent = to_http(request, body, connection.parent.as_ref())?;
        let mut response = connection.http.send(sent).await?;
        connection.contact.answered();
        if response.status().is_informational() {
            return Err(OriginError::Protocol("it switched protocols unasked".into()));
        }
        if connection.parent.is_some()
            && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
        {
            return Err(OriginError::Parent("it wants another user name or password".into()));
        }
        response.headers_mut().extend((!connection.is_named).then(|| (fields::UNSHARED, 1.into())));
        match request.logins {
            Some(logins) => logins.put(connection),
            None if login::leaves_connection_anonymous(request.headers) => self.keep(connection),
            None => {}
        }
        let meter = request.cache.meter(request.url.as_str());
        Ok(response.map(|body| body.counted(meter, Meter::count_received)))
    }

    fn keep(&self, mut connection: OriginConnection) {
        let idle = Rc::clone(&self.idle);
        task::spawn(async move {
            // Ready again once the body has been read to its end.
            if connection.http.sender.ready().await.is_ok() {
                let mut idle = idle.borrow_mut();
                if idle.len() == MAX_IDLE {
                    idle.pop_front();
                }
                idle.push_back(OriginConnection { used: Instant::now(), ..connection });
            }
        });
    }
}

fn to_http(
    OriginRequest { method, url, headers, interim, .. }: OriginRequest<'_>,
    body: Payload,
    parent: Option<&Parent>,
) -> Result<Request<Payload>, OriginError> {
    let spelt = url.as_spelt();
    let target = &spelt[if parent.is_some() { 0 } else { url.origin().len() }..];
    let request = Request::builder().method(method).uri(target).body(body);
    let mut request = request.map_err(|error| OriginError::Protocol(error.to_string()))?;
    request.headers_mut().clone_from(headers);
    request.headers_mut().insert(header::HOST, fields::value(url.authority()));
    let credentials = parent.and_then(|parent| parent.credentials.clone());
    request.headers_mut().extend(credentials.map(|value| (header::PROXY_AUTHORIZATION, value)));
    if headers.contains_key(header::TE) {
        request.headers_mut().insert(header::CONNECTION, fields::value("TE"));
    }
    if let Some(interim) = interim.cloned() {
        hyper::ext::on_informational(&mut request, move |head| {
            interim.push(head.status(), head.headers().clone())
        });
    }
    Ok(request)
}
