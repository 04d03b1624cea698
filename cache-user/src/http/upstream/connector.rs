//! Opens connections towards origins: past the address guard, directly or through a parent proxy.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::client::OriginError;
use super::guard::Reach;
use super::parent::{Parent, ParentProxies};
use crate::http::intercept::exempt;
use crate::net::{OnFailure, race};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one address has to itself before the next is tried too (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;
/// Behind a parent proxy there may be no name server at all.
const PARENT_LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

/// How long a name may take to resolve if the client has already chosen an address.
const DIALLED_LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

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
        host: &str,
        port: u16,
        reach: Reach<'_>,
        tunnel: bool,
    ) -> Result<Connected, OriginError> {
        let connecting = async {
            let Some(parent) = self.parents.as_ref().and_then(|it| it.choose(host, tunnel)) else {
                let stream = self.connect_guarded(host, port, reach).await?;
                let addresses = vec![stream.peer_addr().map_err(OriginError::Connect)?.ip()];
                return Ok(Connected { stream, addresses, parent: None });
            };
            // The parent may pick any of them.
            let addresses = addresses_behind_parent(host).await.map_err(OriginError::Dns)?;
            if let Some(&refused) = addresses.iter().find(|&&address| !reach.permits(address)) {
                return Err(OriginError::Forbidden(refused));
            }
            let failed = |why: &dyn ToString| OriginError::Parent(why.to_string());
            let stream =
                self.connect_guarded(parent.url.host(), parent.url.port(), Reach::Anywhere);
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
    ) -> Result<(Connected, bool), OriginError> {
        let lookup = resolve(host, port, DIALLED_LOOKUP_TIMEOUT);
        let found = timeout(DIALLED_LOOKUP_TIMEOUT, lookup).await.ok().and_then(Result::ok);
        let is_named = found.iter().flatten().any(|it| it.ip() == dialled.address);
        if found.is_some() && !is_named && !dialled.exactly {
            match self.connect(host, port, reach, false).await {
                Err(OriginError::Forbidden(_)) if host.parse::<IpAddr>().is_err() => {}
                Err(OriginError::Connect(_) | OriginError::ConnectTimeout) => {}
                connected => return Ok((connected?, true)),
            }
        }
        Ok((self.connect(&dialled.address.to_string(), port, reach, false).await?, is_named))
    }

    /// The guard judges the very addresses that are connected to, so a name cannot resolve to one
    /// thing for the check and another for the connection.
    async fn connect_guarded(
        &self,
        host: &str,
        port: u16,
        reach: Reach<'_>,
    ) -> Result<TcpStream, OriginError> {
        let found =
            resolve(host, port, CONNECT_TIMEOUT).await.map_err(OriginError::Dns)?.into_iter();
        let (permitted, refused): (Vec<_>, Vec<_>) =
            found.partition(|address| reach.permits(address.ip()));
        match refused.first() {
            Some(address) if permitted.is_empty() => Err(OriginError::Forbidden(address.ip())),
            _ => {
                let attempts = permitted.into_iter().take(MAX_ADDRESSES).map(|to| self.open(to));
                race(attempts, HEAD_START, OnFailure::TryNext).await.map_err(OriginError::Connect)
            }
        }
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

/// `patience` counts from when the lookup has its turn.
async fn resolve(host: &str, port: u16, patience: Duration) -> io::Result<Vec<SocketAddr>> {
    /// A dead name server must not tie up every thread: the disk needs some too.
    static LOOKUPS: Semaphore = Semaphore::const_new(4);
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let (host, turn) = (host.to_owned(), LOOKUPS.acquire().await);
    let lookup = spawn_blocking(move || {
        let _held_even_if_nobody_waits = turn;
        (host, port).to_socket_addrs().map(Iterator::collect)
    });
    timeout(patience, lookup).await??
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
