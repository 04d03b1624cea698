//! Opens connections towards origins: past the address guard, directly or through a parent proxy.

use std::cell::Cell;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use cache_core::sources::{Fault, Origin};
use cache_core::timers::{self, CONNECT as CONNECT_TIMEOUT};
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, timeout};

use super::contact::{self, Contact};
use super::error::OriginError;
use super::parent::{Parent, ParentProxies};
use super::resolver::{self, resolve};
use crate::net::guard::Reach;
use crate::net::intercept::redirect::exempt;
use crate::net::{OnFailure, fault_of, race};
use crate::os::is_lookup_unanswered;
use crate::timers::{ADDRESS_HEAD_START, DIALLED_LOOKUP_TIMEOUT, PARENT_LOOKUP_TIMEOUT};

const MAX_ADDRESSES: usize = 8;

/// The address that an intercepted client connected to.
#[derive(Clone, Copy)]
pub(crate) struct Dialled {
    pub address: IpAddr,
    /// Another address of the same name will not do.
    pub exactly: bool,
}

pub(crate) struct Connector {
    pub parents: Option<ParentProxies>,
    /// The firewall mark of its connections.
    pub mark: Option<u32>,
}

pub(crate) struct Connected {
    pub stream: TcpStream,
    /// What the guard judged.
    pub addresses: Vec<IpAddr>,
    /// The proxy that it ends at, unless it leads to the origin itself.
    pub parent: Option<Parent>,
}

impl Connector {
    /// With `tunnel`, it leads to the origin itself even through a parent.
    pub(crate) async fn connect(
        &self,
        (host, port): (&str, u16),
        reach: Reach<'_>,
        tunnel: bool,
        contact: Option<&Contact>,
    ) -> Result<Connected, OriginError> {
        let connecting = async {
            let Some(parent) = self.parents.as_ref().and_then(|it| it.choose(host, tunnel)) else {
                let stream = self.connect_named((host, port), reach, contact).await?;
                let addresses = vec![stream.peer_addr().map_err(OriginError::Connect)?.ip()];
                return Ok(Connected { stream, addresses, parent: None });
            };
            // The parent may pick any of them.
            let addresses = addresses_behind_parent(host).await.map_err(OriginError::Dns)?;
            if let Some(&refused) = addresses.iter().find(|&&address| !reach.permits(address)) {
                return Err(OriginError::Forbidden(refused));
            }
            let failed = |why: &dyn ToString| OriginError::Parent(why.to_string());
            let stream = self.connect_named(
                (parent.url.host(), parent.url.port()),
                Reach::Anywhere,
                contact,
            );
            let mut stream = stream.await.map_err(|error| match error {
                OriginError::Dns(error) | OriginError::Connect(error) => failed(&error),
                error => error,
            })?;
            if tunnel {
                parent.tunnel(&mut stream, host, port).await.map_err(|error| failed(&error))?;
            }
            Ok(Connected { stream, addresses, parent: Some(parent.clone()).filter(|_| !tunnel) })
        };
        timeout(CONNECT_TIMEOUT, connecting).await.unwrap_or(Err(OriginError::ConnectTimeout))
    }

    /// Connects for a client that `dialled` an address for `host`. Also says whether the connection
    /// leads to an address of that name: if not, the client may have chosen who answers.
    pub(crate) async fn connect_dialled(
        &self,
        (host, port): (&str, u16),
        reach: Reach<'_>,
        dialled: Dialled,
        contact: &Contact,
    ) -> Result<(Connected, bool), OriginError> {
        let addr = SocketAddr::new(dialled.address, port);
        let was_named = contact.last_address() == Some(addr);
        let patience = if was_named { resolver::patience() } else { DIALLED_LOOKUP_TIMEOUT };
        let lookup = timeout(patience, resolve(host, port, patience)).await;
        let found = match lookup.unwrap_or_else(|late| Err(late.into())) {
            Err(error) if was_named && is_lookup_unanswered(&error) => {
                resolver::note_late();
                Some(vec![addr])
            }
            found => found.ok(),
        };
        let is_named = found.iter().flatten().any(|it| it.ip() == dialled.address);
        if found.is_some() && !is_named && !dialled.exactly {
            match self.connect((host, port), reach, false, Some(contact)).await {
                Err(OriginError::Forbidden(_)) if host.parse::<IpAddr>().is_err() => {}
                Err(OriginError::Connect(_) | OriginError::ConnectTimeout) => {}
                connected => return Ok((connected?, true)),
            }
        }
        if !is_named {
            contact.rename(addr);
        }
        let literal = dialled.address.to_string();
        Ok((self.connect((&literal, port), reach, false, Some(contact)).await?, is_named))
    }

    /// While no name server answers, the address that the name last had will do.
    async fn connect_named(
        &self,
        (host, port): (&str, u16),
        reach: Reach<'_>,
        contact: Option<&Contact>,
    ) -> Result<TcpStream, OriginError> {
        let is_resolved = Cell::new(false);
        let by_name = async {
            let found = resolve(host, port, CONNECT_TIMEOUT).await;
            is_resolved.set(!found.as_ref().is_err_and(is_lookup_unanswered));
            self.connect_guarded(found.map_err(OriginError::Dns)?, reach, contact).await
        };
        let last = contact.and_then(Contact::last_address).filter(|it| it.port() == port);
        let Some(last) = last else { return by_name.await };
        let by_last = async |wait| {
            sleep(wait).await;
            if is_resolved.get() {
                std::future::pending().await
            }
            resolver::note_late();
            self.connect_guarded(vec![last], reach, contact).await
        };
        let named = tokio::select! {
            biased;
            named = by_name => named,
            Ok(stream) = by_last(resolver::patience()) => return Ok(stream),
        };
        if is_resolved.get() { named } else { by_last(Duration::ZERO).await }
    }

    /// The guard judges the very addresses that are connected to, so a name cannot resolve to one
    /// thing for the check and another for the connection.
    async fn connect_guarded(
        &self,
        found: Vec<SocketAddr>,
        reach: Reach<'_>,
        contact: Option<&Contact>,
    ) -> Result<TcpStream, OriginError> {
        let (permitted, refused): (Vec<_>, Vec<_>) =
            found.into_iter().partition(|address| reach.permits(address.ip()));
        match (permitted.first(), refused.first()) {
            (None, Some(address)) => return Err(OriginError::Forbidden(address.ip())),
            (first, _) => contact.zip(first).into_iter().for_each(|(it, &to)| it.set_address(to)),
        }
        let attempts = permitted.into_iter().take(MAX_ADDRESSES).map(|to| self.time(to));
        let (stream, to, took) = race(attempts, ADDRESS_HEAD_START, OnFailure::TryNext)
            .await
            .map_err(OriginError::Connect)?;
        contact.into_iter().for_each(|contact| contact.connected(to, took));
        Ok(stream)
    }

    /// Makes up to `attempts` handshakes with `origin`, and returns the time of the first that ends.
    pub(crate) async fn check(
        &self,
        origin: &Origin,
        attempts: u32,
        reach: Reach<'_>,
    ) -> Result<Duration, Fault> {
        let by_name = async {
            let (host, port) = origin.name.rsplit_once(':').ok_or(Fault::Barred)?;
            let (began, port) = (Instant::now(), port.parse().map_err(|_| Fault::Barred)?);
            let connected = self.connect((host, port), reach, false, None).await;
            connected.map(|_| began.elapsed()).map_err(|error| contact::fault(&error))
        };
        let Some(addr) = origin.addr else { return by_name.await };
        // It may have moved.
        let if_moved = async {
            sleep(timers::LATE).await;
            if resolver::is_idle() { by_name.await } else { Err(Fault::Silent) }
        };
        let handshakes = (0..attempts).map(|_| self.time(addr));
        tokio::select! {
            ended = race(handshakes, timers::CHECK_GAP, OnFailure::FirstDecides) => {
                ended.map(|(.., took)| took).map_err(|error| fault_of(&error))
            }
            Ok(took) = if_moved => Ok(took),
        }
    }

    async fn time(&self, to: SocketAddr) -> io::Result<(TcpStream, SocketAddr, Duration)> {
        let began = Instant::now();
        Ok((self.open(to).await?, to, began.elapsed()))
    }

    async fn open(&self, to: SocketAddr) -> io::Result<TcpStream> {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        self.mark.map_or(Ok(()), |mark| exempt(SockRef::from(&socket), mark))?;
        socket.connect(to).await
    }
}

/// What the guard can judge of a host that a parent will connect to. A name that only the parent
/// can resolve is its to judge, but what needs no name server must not depend on one here.
async fn addresses_behind_parent(host: &str) -> io::Result<Vec<IpAddr>> {
    let last = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default().to_lowercase();
    let is_number = last.starts_with("0x") || last.bytes().all(|byte| byte.is_ascii_digit());
    match host.parse() {
        Ok(address) => Ok(vec![address]),
        Err(_) if last == "localhost" => Ok(vec![Ipv4Addr::LOCALHOST.into()]),
        Err(_) if is_number => Err(io::Error::other("write an address as four decimal numbers")),
        Err(_) => {
            let found = resolve(host, 0, PARENT_LOOKUP_TIMEOUT).await.unwrap_or_default();
            Ok(found.iter().map(SocketAddr::ip).collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn loopback_in_any_spelling_is_known_without_a_name_server() {
        for host in ["localhost", "a.LOCALHOST.", "127.0.0.1", "::1"] {
            let found = addresses_behind_parent(host).await.unwrap();
            assert!(matches!(found[..], [it] if it.is_loopback()), "{host}");
        }
        for host in ["127.1", "2130706433", "0x7f000001", "0177.0.0.1", "127.0.0.1."] {
            assert!(addresses_behind_parent(host).await.is_err(), "{host}");
        }
    }
}
