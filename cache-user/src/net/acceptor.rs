//! Accepting TCP connections, within limits on how many are open. Every listening port uses it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};

/// After a failure, which is most likely a lack of descriptors that only time can mend.
const PAUSE: Duration = Duration::from_millis(500);

/// How many connections may be open at once.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub total: usize,
    /// So that one host cannot take them all. Loopback is not held to it.
    pub per_address: usize,
}

pub(crate) struct Acceptor {
    listener: TcpListener,
    limits: Limits,
    open_counts: OpenCounts,
}

pub(crate) struct Accepted {
    pub stream: TcpStream,
    pub from: SocketAddr,
    /// `None` past the limits. Each protocol has its own way to say so.
    pub permit: Option<ConnectionPermit>,
}

/// Open connections, by address.
type OpenCounts = Rc<RefCell<HashMap<IpAddr, usize>>>;

/// A place among the open connections, given up when dropped.
pub(crate) struct ConnectionPermit {
    open_counts: OpenCounts,
    peer: IpAddr,
}

impl Acceptor {
    pub(crate) fn new(listener: TcpListener, limits: Limits) -> Self {
        Self { listener, limits, open_counts: OpenCounts::default() }
    }

    pub(crate) async fn next(&self) -> Accepted {
        loop {
            match self.listener.accept().await {
                Ok((stream, from)) => {
                    let permit = ConnectionPermit::take(
                        &self.open_counts,
                        self.limits,
                        from.ip().to_canonical(),
                    );
                    return Accepted { stream, from, permit };
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }
}

impl ConnectionPermit {
    fn take(open_counts: &OpenCounts, limits: Limits, peer: IpAddr) -> Option<Self> {
        let mut counts = open_counts.borrow_mut();
        let greedy = !peer.is_loopback() && counts.get(&peer) >= Some(&limits.per_address);
        if greedy || counts.values().sum::<usize>() >= limits.total {
            return None;
        }
        *counts.entry(peer).or_default() += 1;
        Some(Self { open_counts: Rc::clone(open_counts), peer })
    }

    pub(crate) fn peer(&self) -> IpAddr {
        self.peer
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.open_counts.borrow_mut().retain(|peer, count| {
            *count -= usize::from(*peer == self.peer);
            *count > 0
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_every_seat() {
        let (open_counts, limits) = (OpenCounts::default(), Limits { total: 10, per_address: 3 });
        let take_all = |peer: [u8; 4]| -> Vec<_> {
            std::iter::from_fn(|| ConnectionPermit::take(&open_counts, limits, peer.into()))
                .collect()
        };
        let (remote, local) = (take_all([10, 0, 0, 1]), take_all([127, 0, 0, 1]));
        assert_eq!((remote.len(), local.len()), (3, 7));
        drop((remote, local));
        assert!(open_counts.borrow().is_empty());
    }
}
