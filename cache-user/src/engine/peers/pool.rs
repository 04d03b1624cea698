//! Connections to other daemons that wait for their next pull, with their congestion windows open.

use std::cell::RefCell;

use cache_core::wire::stream::IDLE_LIFE;
use cache_core::{Endpoint, Time};

use super::connection::PeerConnection;
use crate::os::now;

const IDLE_CONNECTIONS: usize = 32;

/// The longest idle first.
#[derive(Default)]
pub(in crate::engine) struct ConnectionPool(RefCell<Vec<(Endpoint, PeerConnection, Time)>>);

impl ConnectionPool {
    pub(super) fn take(&self, peer: &Endpoint, in_bursts: bool) -> Option<PeerConnection> {
        let at = self.0.borrow_mut().iter().rposition(|(other, connection, _)| {
            other == peer && connection.bursts.is_some() == in_bursts
        })?;
        Some(self.0.borrow_mut().remove(at).1)
    }

    pub(super) fn put(&self, peer: Endpoint, mut connection: PeerConnection) {
        connection.shrink();
        if self.0.borrow_mut().len() == IDLE_CONNECTIONS {
            self.0.borrow_mut().remove(0);
        }
        self.0.borrow_mut().push((peer, connection, now()));
    }

    pub(crate) fn expire(&self, now: Time) {
        self.0.borrow_mut().retain(|(.., since)| now.since(*since) < IDLE_LIFE);
    }
}
