//! Accepting TCP connections, within limits on how many are open. Every listening port uses it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpStream};

use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::timers::ACCEPT_PAUSE;

/// The memory of a connection that waits: its task, its timer and a short request.
const COST: usize = 1200;

/// Enough for every port's limit. An intercepted connection takes two.
const DESCRIPTORS: libc::rlim_t = 16_384;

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

/// Open connections: in all, and by address.
type OpenCounts = Rc<RefCell<(usize, HashMap<IpAddr, usize>)>>;

/// A place among the open connections, given up when dropped.
pub(crate) struct ConnectionPermit {
    open_counts: OpenCounts,
    peer: IpAddr,
    _memory: Permit,
}

/// Takes as many descriptors as the ports' limits need, or as this process may.
pub(crate) fn raise_descriptor_limit() {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let wanted = soft.max(DESCRIPTORS);
    _ = setrlimit(Resource::RLIMIT_NOFILE, wanted, wanted.max(hard))
        .or_else(|_| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

impl Acceptor {
    pub(crate) fn new(listener: TcpListener, mut limits: Limits) -> Self {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(DESCRIPTORS, |(soft, _)| soft);
        limits.total = limits.total.min((descriptors.min(DESCRIPTORS) * 3 / 4) as usize);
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
                    log::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl ConnectionPermit {
    fn take(open_counts: &OpenCounts, limits: Limits, peer: IpAddr) -> Option<Self> {
        let (total, counts) = &mut *open_counts.borrow_mut();
        let greedy = !peer.is_loopback() && counts.get(&peer) >= Some(&limits.per_address);
        // Some of the memory is for serving them.
        if greedy || *total >= limits.total.min(BUDGET.limit() / COST / 6 * 5) {
            return None;
        }
        *total += 1;
        *counts.entry(peer).or_default() += 1;
        let _memory = BUDGET.charge(Use::Connections, COST);
        Some(Self { open_counts: Rc::clone(open_counts), peer, _memory })
    }

    pub(crate) fn peer(&self) -> IpAddr {
        self.peer
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let (total, counts) = &mut *self.open_counts.borrow_mut();
        *total -= 1;
        if let Some(count @ 2..) = counts.remove(&self.peer) {
            counts.insert(self.peer, count - 1);
        }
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
        assert!(open_counts.borrow().1.is_empty());
    }
}
