//! The kernel's network as the daemon sees it: interfaces, routes and the mesh's sockets.

mod acceptor;
mod batman;
mod datagrams;
mod identity;
mod ingress;
mod inventory;
mod mesh;
mod netlink;
mod queues;
mod race;
mod radios;
mod routes;
mod streams;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub(crate) use acceptor::{Accepted, Acceptor, ConnectionPermit, Limits, raise_descriptor_limit};
pub(crate) use batman::{BatmanDevice, NeighbourSocket};
pub(crate) use datagrams::{Datagrams, Received};
pub(crate) use ingress::{Ingress, Qdisc};
pub(crate) use inventory::Inventory;
pub(crate) use mesh::MeshInterface;
pub(crate) use netlink::Changes;
pub(crate) use queues::{LEAST_READ, ReceiveBuffer, limit_unsent};
pub(crate) use race::{OnFailure, race};
pub(crate) use routes::{KernelRoute, Routes};
pub(crate) use streams::{connect, fault_of, listen, reserve};

/// The kernel's number for a network interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct IfIndex(pub u32);

impl IfIndex {
    /// For messages, so an interface that has gone is named by its number.
    pub(crate) fn received_packets(self) -> Option<u64> {
        let (table, name) = (std::fs::read_to_string("/proc/self/net/dev").ok()?, self.name());
        let row =
            table.lines().find_map(|row| row.trim().strip_prefix(&name)?.strip_prefix(':'))?;
        let columns: Vec<u64> = row.split_whitespace().map_while(|it| it.parse().ok()).collect();
        // Less multicast, which the modem's own network sends whether or not the line is up.
        Some(columns.get(1)?.saturating_sub(*columns.get(7)?))
    }

    pub(crate) fn name(self) -> String {
        inventory::name_of(self).unwrap_or_else(|| format!("interface {}", self.0))
    }
}

/// Has the runtime watch `socket` for reading alone: watching for writing too would wake the
/// daemon after every datagram that it sends.
#[expect(unsafe_code, reason = "tokio has no safe way to register for reading alone")]
fn watch<S: AsFd + AsRawFd>(socket: S) -> io::Result<AsyncFd<S>> {
    // SAFETY: the socket owns its descriptor, and is neither replaced nor closed while wrapped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}
