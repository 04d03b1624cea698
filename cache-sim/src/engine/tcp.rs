//! A model of TCP, which carries one pull's records as values that take their encoded length.
//!
//! It has the handshake (skipped on a pooled connection), slow start, and an acknowledgement for
//! every second segment. A sender knows which of its segments were lost, and sends each again when
//! TCP would have found out.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cache_core::transfer::TransferRecord;
use cache_core::wire::stream::{IDLE_LIFE, RECORD_HEADER, Record};
use cache_core::{MAX_CONNECT_RETRIES, Time};
use foldhash::HashMap;

use super::packet::{Destination, Packet, Payload};
use super::{Event, World};
use crate::NodeId;

const MSS: u64 = 1448;
const FIRST_WINDOW: u64 = 10 * MSS;
const WIDEST_WINDOW: u64 = 64 << 10;

/// Linux makes the send buffer twice the window.
const SEND_BUFFER: u64 = 2 * WIDEST_WINDOW;

/// Linux's least retransmission timeout.
const TIMEOUT: Duration = Duration::from_millis(200);

/// The timeout doubles this many times at most. A sender whose reset is lost so often gives up.
const BACKOFFS: u8 = 6;

/// Names a connection for the length of one pull.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ConnectionId(u32);

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    connection: ConnectionId,
    losses: u8,
    content: Content,
}

#[derive(Clone, Copy)]
enum Content {
    Syn,
    SynAck,
    Request(usize),
    Ack(u64),
    Data { start: u64, end: u64 },
    Reset,
}

impl Segment {
    pub(crate) fn len(&self) -> usize {
        match self.content {
            Content::Syn | Content::SynAck | Content::Ack(_) | Content::Reset => 0,
            Content::Request(len) => len,
            Content::Data { start, end } => (end - start) as usize,
        }
    }
}

/// Positions count the bytes of the sender's records.
pub(super) struct Connection {
    pub puller: NodeId,
    pub sender: NodeId,
    pub request: TransferRecord,
    /// When the puller began, connected, or last got bytes.
    pub last_heard: Time,
    pub last_written: Time,
    /// Both ends send on the link, whatever the routes say.
    adjacent: bool,
    connected: bool,
    /// What the puller has not read, each record with the position of its end.
    unread: VecDeque<(u64, TransferRecord)>,
    written: u64,
    /// Up to here, a segment is sent without waiting for bytes to fill it.
    pushed: u64,
    sent: u64,
    acknowledged: u64,
    window: u64,
    received: u64,
    /// What the puller last acknowledged.
    reported: u64,
    /// Segments that arrived past a gap, from start to end.
    early: BTreeMap<u64, u64>,
}

impl Connection {
    pub(crate) fn is_writable(&self) -> bool {
        self.written - self.acknowledged < SEND_BUFFER
    }

    /// The puller's next record. As from the daemon's decoder, data comes out as it arrives.
    pub(crate) fn read(&mut self) -> Option<TransferRecord> {
        let (end, record) = self.unread.front_mut()?;
        let missing = end.saturating_sub(self.received) as usize;
        match record {
            _ if missing == 0 => self.unread.pop_front().map(|(_, record)| record),
            TransferRecord::Basic(Record::Data(data)) if missing < data.len() => {
                Some(Record::Data(data.split_to(data.len() - missing)).into())
            }
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Connections {
    open: HashMap<ConnectionId, Connection>,
    opened: u32,
    /// Since when each connection between a puller and a sender has been idle, the oldest first.
    pool: HashMap<(NodeId, NodeId), Vec<Time>>,
}

impl Connections {
    pub(crate) fn get(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.open.get_mut(&id)
    }

    /// The pull has finished, and its connection waits for the next.
    pub(crate) fn release(&mut self, id: ConnectionId, now: Time) {
        if let Some(Connection { puller, sender, .. }) = self.open.remove(&id) {
            self.pool.entry((puller, sender)).or_default().push(now);
        }
    }

    fn take_idle(&mut self, ends: (NodeId, NodeId), now: Time) -> bool {
        let Some(idle) = self.pool.get_mut(&ends) else { return false };
        idle.retain(|&since| now.since(since) < IDLE_LIFE);
        idle.pop().is_some()
    }
}

fn encoded_len(record: &TransferRecord) -> usize {
    if let TransferRecord::Basic(Record::Data(data)) = record {
        return RECORD_HEADER + data.len();
    }
    let mut encoded = Vec::with_capacity(256);
    record.emit(&mut encoded);
    encoded.len()
}

impl World<'_> {
    /// Connects if need be, and sends `request`.
    pub(super) fn connect(
        &mut self,
        puller: NodeId,
        to: Destination,
        request: TransferRecord,
        redial: Option<Duration>,
    ) -> ConnectionId {
        let (Destination::Routed(sender) | Destination::Neighbour(sender)) = to else {
            unreachable!("a pull is from one router")
        };
        let connections = &mut self.connections;
        let pooled = connections.take_idle((puller, sender), self.now);
        let first = if pooled { Content::Request(encoded_len(&request)) } else { Content::Syn };
        let connection = Connection {
            puller,
            sender,
            request,
            last_heard: self.now,
            last_written: self.now,
            adjacent: matches!(to, Destination::Neighbour(_)),
            connected: pooled,
            unread: VecDeque::new(),
            written: 0,
            pushed: 0,
            sent: 0,
            acknowledged: 0,
            window: FIRST_WINDOW,
            received: 0,
            reported: 0,
            early: BTreeMap::new(),
        };
        connections.opened += 1;
        let id = ConnectionId(connections.opened);
        connections.open.insert(id, connection);
        self.emit(id, first);
        if let Some(redial) = redial.filter(|_| !pooled) {
            let syn = Segment { connection: id, losses: 0, content: Content::Syn };
            (1..=MAX_CONNECT_RETRIES)
                .for_each(|nth| self.agenda.push(self.now + redial * nth, Event::Resend(syn)));
        }
        id
    }

    /// The puller closes the connection. The sender goes on until it hears of that.
    pub(super) fn reset(&mut self, id: ConnectionId) {
        match self.connections.get(id) {
            Some(connection) if connection.connected => self.emit(id, Content::Reset),
            _ => _ = self.connections.open.remove(&id),
        }
    }

    /// The sender writes. Trailing data waits to fill a segment, much as under Linux's autocorking.
    pub(super) fn write(
        &mut self,
        id: ConnectionId,
        records: impl IntoIterator<Item = TransferRecord>,
    ) {
        let Some(connection) = self.connections.get(id) else { return };
        let mut push = false;
        for record in records {
            push = !matches!(record, TransferRecord::Basic(Record::Data(_)));
            connection.written += encoded_len(&record) as u64;
            connection.unread.push_back((connection.written, record));
            connection.last_written = self.now;
        }
        if push {
            connection.pushed = connection.written;
        }
        self.send_window(id);
    }

    fn send_window(&mut self, id: ConnectionId) {
        while let Some(connection) = self.connections.get(id) {
            let (start, end) = (connection.sent, connection.written.min(connection.sent + MSS));
            let corked = end < start + MSS && start >= connection.pushed;
            if corked || end > connection.acknowledged + connection.window {
                return;
            }
            connection.sent = end;
            self.emit(id, Content::Data { start, end });
        }
    }

    fn emit(&mut self, connection: ConnectionId, content: Content) {
        self.send_segment(Segment { connection, losses: 0, content });
    }

    pub(super) fn send_segment(&mut self, segment: Segment) {
        let Some(connection) = self.connections.get(segment.connection) else { return };
        let Connection { puller, sender, adjacent, connected, .. } = *connection;
        let (from, to) = match segment.content {
            // Another attempt to connect has won the race.
            Content::Syn if connected => return,
            Content::Reset if segment.losses == BACKOFFS => {
                return self.on_reset(segment.connection);
            }
            Content::SynAck | Content::Data { .. } => (sender, puller),
            _ => (puller, sender),
        };
        let to = if adjacent { Destination::Neighbour(to) } else { Destination::Routed(to) };
        self.dispatch(from, Packet::new(from, to, self.now, Payload::Segment(segment)));
    }

    pub(super) fn lose_segment(&mut self, mut segment: Segment, sent_at: Time) {
        let Some(connection) = self.connections.get(segment.connection) else { return };
        let mut wait = TIMEOUT * (1 << segment.losses);
        match segment.content {
            // A later acknowledgement makes up for it.
            Content::Ack(position) if position < connection.reported => return,
            Content::SynAck if connection.connected => return,
            Content::Data { end, .. } => {
                connection.window = (connection.window / 2).max(2 * MSS);
                // What follows it draws duplicate acknowledgements, in about a round trip.
                if segment.losses == 0 && connection.sent > end {
                    wait = wait.min(self.now.since(sent_at));
                }
            }
            _ => {}
        }
        segment.losses = BACKOFFS.min(segment.losses + 1);
        self.agenda.push(self.now + wait, Event::Resend(segment));
    }

    pub(super) fn receive_segment(&mut self, Segment { connection: id, content, .. }: Segment) {
        let Some(connection) = self.connections.get(id) else { return };
        match content {
            Content::Syn => self.emit(id, Content::SynAck),
            // That attempt has been given up, and its reset is as long as an acknowledgement.
            Content::SynAck if connection.connected => self.emit(id, Content::Ack(0)),
            Content::SynAck => {
                (connection.connected, connection.last_heard) = (true, self.now);
                let request = Content::Request(encoded_len(&connection.request));
                self.emit(id, request);
            }
            Content::Request(_) => {
                self.agenda.push(self.now + self.scenario.datagram_time, Event::AnswerPull(id));
            }
            Content::Ack(position) => {
                let was_writable = connection.is_writable();
                let new = position.saturating_sub(connection.acknowledged);
                connection.acknowledged += new;
                connection.window = (connection.window + new).min(WIDEST_WINDOW);
                let unblocked = !was_writable && connection.is_writable();
                self.send_window(id);
                if unblocked {
                    self.on_writable(id);
                }
            }
            Content::Data { start, end } if start > connection.received => {
                connection.early.insert(start, end);
            }
            Content::Data { end, .. } => {
                (connection.received, connection.last_heard) = (end, self.now);
                while let Some(end) = connection.early.remove(&connection.received) {
                    connection.received = end;
                }
                let received = connection.received;
                if received == connection.pushed || received > connection.reported + MSS {
                    connection.reported = received;
                    self.emit(id, Content::Ack(received));
                }
                self.on_readable(id);
            }
            Content::Reset => self.on_reset(id),
        }
    }

    fn on_reset(&mut self, id: ConnectionId) {
        if let Some(Connection { sender, .. }) = self.connections.open.remove(&id) {
            self.end_upload(id);
            self.settle(sender);
        }
    }
}
