//! How redirected connections end.
//!
//! Address translation ends with the daemon's rules. Whatever a socket sends after that, a FIN or a
//! reset too, comes from an address that its client does not know, and the client hangs.

use std::cell::{Cell, RefCell};
use std::net::Shutdown;
use std::rc::{Rc, Weak};
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use crate::os::tcp;
use crate::timers::{DELIVERY_WATCH, DRAIN_GRACE, DRAIN_POLL};

/// How many connections may be open after they have been served.
const MAX_OPEN: usize = 5000;

/// The redirected connections that are open.
#[derive(Clone, Default)]
pub(crate) struct Connections(Rc<RefCell<Vec<Weak<Connection>>>>);

pub(crate) struct Connection {
    /// A second descriptor, since the socket may still hold a response when the first is closed.
    socket: Socket,
    exchanges: Exchange,
    was_idle: Cell<bool>,
}

/// While one is held, its connection is not idle.
#[derive(Clone, Default)]
pub(crate) struct Exchange(Rc<()>);

impl Connections {
    /// From now on, the kernel resets `stream` if the daemon is killed.
    pub(crate) fn add(&self, stream: &TcpStream) -> Option<Rc<Connection>> {
        let socket = SockRef::from(stream).try_clone().ok()?;
        socket.set_linger(Some(Duration::ZERO)).ok()?;
        let connection =
            Rc::new(Connection { socket, exchanges: Exchange::default(), was_idle: false.into() });
        let mut open = self.0.borrow_mut();
        open.retain(|it| it.strong_count() > 0);
        open.push(Rc::downgrade(&connection));
        Some(connection)
    }

    /// Closes a connection that has been served, once its client has all that was written.
    pub(crate) async fn close(&self, connection: Rc<Connection>) {
        _ = connection.socket.shutdown(Shutdown::Write);
        let (deadline, mut pause) = (Instant::now() + DELIVERY_WATCH, DRAIN_POLL);
        while connection.is_sending()
            && Instant::now() < deadline
            && self.0.borrow().len() < MAX_OPEN
        {
            sleep(pause).await;
            pause = Duration::from_secs(1).min(2 * pause);
        }
        _ = connection.socket.set_linger(None);
    }

    /// Closes each connection when it is idle, and resets those that are not idle in time.
    pub(crate) async fn drain(&self) {
        let open = || Vec::from_iter(self.0.borrow().iter().filter_map(Weak::upgrade));
        let deadline = Instant::now() + DRAIN_GRACE;
        while Instant::now() < deadline {
            sleep(DRAIN_POLL).await;
            if open().iter().filter(|it| !it.close_if_idle()).count() == 0 {
                return;
            }
        }
        open().iter().for_each(|it| tcp::reset(&it.socket));
        // A client that has missed data asks for the reset again (RFC 5961).
        sleep(8 * DRAIN_POLL).await;
    }
}

impl Connection {
    pub(crate) fn begin_exchange(&self) -> Exchange {
        self.exchanges.clone()
    }

    fn is_sending(&self) -> bool {
        self.socket.peer_addr().is_ok() && tcp::unacknowledged(&self.socket).is_ok_and(|it| it > 0)
    }

    /// It must be idle twice in a row, since the end of a response may wait in a buffer above.
    fn close_if_idle(&self) -> bool {
        let is_idle = Rc::strong_count(&self.exchanges.0) == 1 && !self.is_sending();
        let closes = self.was_idle.replace(is_idle) && is_idle;
        if closes {
            _ = self.socket.set_linger(None);
            _ = self.socket.shutdown(Shutdown::Both);
        }
        closes
    }
}
