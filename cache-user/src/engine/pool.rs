//! Connections to other daemons that wait for their next pull, with their congestion windows open.

use cache_core::wire::stream::IDLE_LIFE;
use cache_core::{Endpoint, Time};

use super::connection::Connection;
use crate::kernel::now;

const IDLE_CONNECTIONS: usize = 16;

/// The longest idle first.
#[derive(Default)]
pub(super) struct Pool(Vec<(Endpoint, Connection, Time)>);

impl Pool {
    pub fn take(&mut self, peer: &Endpoint) -> Option<Connection> {
        let at = self.0.iter().rposition(|(other, ..)| other == peer)?;
        Some(self.0.remove(at).1)
    }

    pub fn put(&mut self, peer: Endpoint, mut connection: Connection) {
        connection.shrink();
        if self.0.len() == IDLE_CONNECTIONS {
            self.0.remove(0);
        }
        self.0.push((peer, connection, now()));
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|(.., since)| now.since(*since) < IDLE_LIFE);
    }
}
