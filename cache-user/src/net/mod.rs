//! The kernel's network as the daemon sees it: interfaces, routes and the mesh's sockets.

mod acceptor;
mod batman;
mod datagrams;
pub(crate) mod guard;
mod identity;
pub(crate) mod idle_timeout;
mod ingress;
pub(crate) mod intercept;
mod inventory;
pub(crate) mod mesh;
mod netlink;
mod queues;
mod race;
mod routes;
mod streams;
pub(crate) mod tunnel;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub(crate) use acceptor::{Accepted, Acceptor, ConnectionPermit, Limits, raise_descriptor_limit};
pub(crate) use batman::BatmanDevice;
pub(crate) use batman::neighbours::NeighbourSocket;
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

/// Has the runtime watch `socket` for reading alone: watching for writing too would wake the
/// daemon after every datagram that it sends.
#[expect(unsafe_code, reason = "tokio has no safe way to register for reading alone")]
fn watch<S: AsFd + AsRawFd>(socket: S) -> io::Result<AsyncFd<S>> {
    // SAFETY: the socket owns its descriptor, and is neither replaced nor closed while wrapped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}
