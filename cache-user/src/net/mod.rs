//! The kernel's network as the daemon sees it: interfaces, routes and the mesh's sockets.

mod acceptor;
mod datagrams;
mod inventory;
mod mesh;
mod netlink;
mod race;
mod radios;
mod routes;
mod streams;

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub use acceptor::{Accepted, Acceptor, ConnectionPermit, Limits};
pub use datagrams::Datagrams;
pub use inventory::Inventory;
pub use mesh::MeshInterface;
pub use netlink::Changes;
pub use race::{OnFailure, race};
pub use routes::Routes;
pub use streams::{connect, listen, reserve};

/// The kernel's number for a network interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct IfIndex(pub u32);

/// Has the runtime watch `socket` for reading alone: watching for writing too would wake the
/// daemon after every datagram that it sends.
#[expect(unsafe_code, reason = "tokio has no safe way to register for reading alone")]
fn watch<S: AsFd + AsRawFd>(socket: S) -> io::Result<AsyncFd<S>> {
    // SAFETY: the socket owns its descriptor, and is neither replaced nor closed while wrapped.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}
