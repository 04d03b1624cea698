//! Large items: the daemons' pulls, over a model of TCP.
//!
//! It has the handshake (skipped on a pooled connection), slow start, an acknowledgement for every
//! second segment, and the real records' sizes. A sender knows which of its segments were lost,
//! and sends each again when TCP would have found out.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use cache_core::wire::stream::{IDLE_LIFE, Pull, RECORD_HEADER, Record};
use cache_core::{
    Breakage, Delivery, Descriptor, FetchId, ItemId, Provenance, PullAnswer, REDIALS, Refusal,
    Seal, Time,
};
use foldhash::HashMap;

use super::packet::{Destination, Packet, Payload};
use super::{Event, World};
use crate::NodeId;

const MSS: u64 = 1448;
const FIRST_WINDOW: u64 = 10 * MSS;
const WIDEST_WINDOW: u64 = 64 << 10;

/// Linux's least retransmission timeout.
const TIMEOUT: Duration = Duration::from_millis(200);

/// A segment that is lost this often breaks its connection, about three seconds on.
const LOSSES: u8 = 5;

/// What the records add to an item: three headers, the start's fields, and the seal again.
const FRAMING: u64 = (3 * RECORD_HEADER + 17 + Seal::MAX_LEN - 64) as u64;

#[derive(Clone, Copy)]
pub struct Segment {
    stream: u32,
    losses: u8,
    content: Content,
}

#[derive(Clone, Copy)]
enum Content {
    Syn,
    SynAck,
    Pull(usize),
    Ack(u64),
    Data { start: u64, end: u64 },
    Refused(Refusal),
}

impl Segment {
    pub fn len(&self) -> usize {
        match self.content {
            Content::Syn | Content::SynAck | Content::Ack(_) => 0,
            Content::Pull(len) => len,
            Content::Data { start, end } => (end - start) as usize,
            Content::Refused(_) => RECORD_HEADER + 1,
        }
    }
}

/// An item as a stream moves it.
#[derive(Clone)]
pub struct Cargo {
    pub descriptor: Descriptor,
    pub bytes: Option<Bytes>,
}

impl Cargo {
    fn len(&self) -> u64 {
        self.descriptor.len + FRAMING
    }
}

/// Positions count from the start of the item, also in a pull that resumes.
struct Stream {
    puller: NodeId,
    fetch: FetchId,
    sender: NodeId,
    /// Both ends send on the link, whatever the routes say.
    adjacent: bool,
    connected: bool,
    pull: Pull,
    cargo: Option<Cargo>,
    /// How much the sender has.
    available: u64,
    sent: u64,
    acknowledged: u64,
    window: u64,
    received: u64,
    /// What the puller last acknowledged.
    reported: u64,
    /// Segments that arrived past a gap, from start to end.
    early: BTreeMap<u64, u64>,
}

/// An item on its way into a node.
#[derive(Default)]
struct Inflow {
    provenance: Option<Provenance>,
    cargo: Option<Cargo>,
    have: u64,
    /// The streams that pull it from here meanwhile.
    readers: Vec<u32>,
}

#[derive(Default)]
pub struct Streams {
    open: HashMap<u32, Stream>,
    opened: u32,
    inflows: HashMap<(NodeId, FetchId), Inflow>,
    /// When each puller last finished with each sender.
    pool: HashMap<(NodeId, NodeId), Time>,
}

impl World<'_> {
    pub(super) fn open_stream(
        &mut self,
        puller: NodeId,
        fetch: FetchId,
        to: Destination,
        pull: Pull,
        redial: Option<Duration>,
    ) {
        let (Destination::Routed(sender) | Destination::Neighbour(sender)) = to else { return };
        let streams = &mut self.streams;
        let offset = streams.inflows.entry((puller, fetch)).or_default().have;
        let pooled = streams.pool.remove(&(puller, sender));
        let pooled = pooled.is_some_and(|used| self.now.since(used) < IDLE_LIFE);
        let stream = Stream {
            puller,
            fetch,
            sender,
            adjacent: matches!(to, Destination::Neighbour(_)),
            connected: pooled,
            pull: Pull { offset, ..pull },
            cargo: None,
            available: offset,
            sent: offset,
            acknowledged: offset,
            window: FIRST_WINDOW,
            received: offset,
            reported: offset,
            early: BTreeMap::new(),
        };
        let first = if pooled { stream.request() } else { Content::Syn };
        streams.opened += 1;
        let id = streams.opened;
        streams.open.insert(id, stream);
        self.emit(id, first);
        if let Some(redial) = redial.filter(|_| !pooled) {
            let syn = Segment { stream: id, losses: 0, content: Content::Syn };
            (1..=REDIALS)
                .for_each(|nth| self.agenda.push(self.now + redial * nth, Event::Resend(syn)));
        }
    }

    fn emit(&mut self, stream: u32, content: Content) {
        self.send_segment(Segment { stream, losses: 0, content });
    }

    pub(super) fn send_segment(&mut self, segment: Segment) {
        let Some(stream) = self.streams.open.get(&segment.stream) else { return };
        // Another dial has won the race.
        if stream.connected && matches!(segment.content, Content::Syn) {
            return;
        }
        if segment.losses >= LOSSES {
            let progressed = stream.received > stream.pull.offset;
            return self.break_stream(segment.stream, Breakage::Lost { progressed });
        }
        let (from, to) = match segment.content {
            Content::Syn | Content::Pull(_) | Content::Ack(_) => (stream.puller, stream.sender),
            _ => (stream.sender, stream.puller),
        };
        let to = if stream.adjacent { Destination::Neighbour(to) } else { Destination::Routed(to) };
        self.dispatch(from, Packet::new(from, to, self.now, Payload::Segment(segment)));
    }

    pub(super) fn lose_segment(&mut self, mut segment: Segment, sent_at: Time) {
        let Some(stream) = self.streams.open.get_mut(&segment.stream) else { return };
        let mut wait = TIMEOUT * (1 << segment.losses);
        match segment.content {
            // A later acknowledgement makes up for it.
            Content::Ack(position) if position < stream.reported => return,
            Content::SynAck if stream.connected => return,
            Content::Data { end, .. } => {
                stream.window = (stream.window / 2).max(2 * MSS);
                // What follows it draws duplicate acknowledgements, in about a round trip.
                if segment.losses == 0 && stream.sent > end {
                    wait = wait.min(self.now.since(sent_at));
                }
            }
            _ => {}
        }
        segment.losses += 1;
        self.agenda.push(self.now + wait, Event::Resend(segment));
    }

    pub(super) fn receive_segment(&mut self, Segment { stream: id, content, .. }: Segment) {
        let Some(stream) = self.streams.open.get_mut(&id) else { return };
        match content {
            Content::Syn => self.emit(id, Content::SynAck),
            // The dial has been given up, and the reset is as long as an acknowledgement.
            Content::SynAck if stream.connected => self.emit(id, Content::Ack(0)),
            Content::SynAck => {
                stream.connected = true;
                let request = stream.request();
                self.emit(id, request);
            }
            Content::Pull(_) => {
                self.agenda.push(self.now + self.scenario.datagram_time, Event::AnswerPull(id));
            }
            Content::Ack(position) => {
                let new = position.saturating_sub(stream.acknowledged);
                stream.acknowledged += new;
                stream.window = (stream.window + new).min(WIDEST_WINDOW);
                self.pump(id);
            }
            Content::Data { start, end } => {
                stream.early.insert(start, end);
                while let Some(end) = stream.early.remove(&stream.received) {
                    stream.received = end;
                }
                self.take_data(id);
            }
            Content::Refused(refusal) => self.break_stream(id, Breakage::Refused(refusal)),
        }
    }

    pub(super) fn answer_pull(&mut self, id: u32) {
        let Some(stream) = self.streams.open.get(&id) else { return };
        let (node, pull) = (stream.sender, stream.pull.clone());
        match self.turn(node, |turn| turn.handle_pull(&pull)) {
            PullAnswer::Held => {
                let router = &self.routers[node];
                if let Some(entry) = router.node.catalog().get(&pull.id) {
                    let bytes = router.store.get(&pull.id).cloned();
                    self.feed(id, &Cargo { descriptor: entry.item, bytes }, u64::MAX);
                }
            }
            PullAnswer::Fetch(fetch) => {
                self.streams.inflows.entry((node, fetch)).or_default().readers.push(id);
                self.feed_readers(node, fetch);
            }
            PullAnswer::Refused(refusal) => self.emit(id, Content::Refused(refusal)),
        }
        self.settle(node);
    }

    /// The stream's sender has the first `have` bytes of `cargo`.
    fn feed(&mut self, id: u32, cargo: &Cargo, have: u64) {
        let Some(stream) = self.streams.open.get_mut(&id) else { return };
        stream.available = have.min(cargo.len());
        stream.cargo.get_or_insert_with(|| cargo.clone());
        self.pump(id);
    }

    fn feed_readers(&mut self, node: NodeId, fetch: FetchId) {
        if self.scenario.delivery == Delivery::CutThrough
            && let Some(Inflow { cargo: Some(cargo), have, readers, .. }) =
                self.streams.inflows.get(&(node, fetch))
        {
            let (cargo, have) = (cargo.clone(), *have);
            readers.clone().into_iter().for_each(|reader| self.feed(reader, &cargo, have));
        }
    }

    /// Sends what the window allows.
    fn pump(&mut self, id: u32) {
        while let Some(stream) = self.streams.open.get_mut(&id) {
            let (start, end) = (stream.sent, stream.available.min(stream.sent + MSS));
            if end <= start || end > stream.acknowledged + stream.window {
                return;
            }
            stream.sent = end;
            self.emit(id, Content::Data { start, end });
        }
    }

    fn take_data(&mut self, id: u32) {
        let Some(stream) = self.streams.open.get_mut(&id) else { return };
        let Some(cargo) = stream.cargo.clone() else { return };
        let Stream { puller, sender, fetch, received, .. } = *stream;
        let (item, whole) = (stream.pull.id, received >= cargo.len());
        if whole || received > stream.reported + MSS {
            stream.reported = received;
            self.emit(id, Content::Ack(received));
        }
        if whole {
            self.streams.open.remove(&id);
            self.streams.pool.insert((puller, sender), self.now);
            self.take_whole(puller, fetch, item, cargo);
        } else if let Some(inflow) = self.begin(puller, fetch, &cargo) {
            inflow.have = received;
            self.feed_readers(puller, fetch);
        } else {
            self.streams.open.remove(&id);
        }
        self.settle(puller);
    }

    /// Tells the node, once, that its item has begun. `None` if the fetch has been given up.
    fn begin(&mut self, node: NodeId, fetch: FetchId, cargo: &Cargo) -> Option<&mut Inflow> {
        let mut inflow = self.streams.inflows.remove(&(node, fetch)).unwrap_or_default();
        if inflow.provenance.is_none() {
            let Descriptor { len, expiry, .. } = cargo.descriptor;
            inflow.provenance = Some(self.turn(node, |turn| turn.begin(fetch, Some(len), expiry))?);
            inflow.cargo = Some(cargo.clone());
        }
        Some(self.streams.inflows.entry((node, fetch)).or_insert(inflow))
    }

    /// All of an item is at `node`, from a stream or from the origin.
    pub(super) fn take_whole(&mut self, node: NodeId, fetch: FetchId, id: ItemId, cargo: Cargo) {
        let provenance = self.begin(node, fetch, &cargo).and_then(|it| it.provenance.take());
        let Some(provenance) = provenance else { return };
        let descriptor = Descriptor { primary: None, ..cargo.descriptor };
        if self.turn(node, |turn| turn.complete(fetch, descriptor)) {
            self.routers[node].store.extend(cargo.bytes.clone().map(|bytes| (id, bytes)));
        }
        self.end_inflow(node, fetch, Some(cargo));
        self.end_requests(node, fetch, Some((&provenance, descriptor.version)));
    }

    /// A fetch has ended, so those that pull from it get all the rest or a refusal.
    pub(super) fn end_inflow(&mut self, node: NodeId, fetch: FetchId, cargo: Option<Cargo>) {
        let Some(inflow) = self.streams.inflows.remove(&(node, fetch)) else { return };
        for reader in inflow.readers {
            match &cargo {
                Some(cargo) => self.feed(reader, cargo, u64::MAX),
                None => self.emit(reader, Content::Refused(Refusal::Unreachable)),
            }
        }
    }

    fn break_stream(&mut self, id: u32, breakage: Breakage) {
        if let Some(Stream { puller, fetch, .. }) = self.streams.open.remove(&id) {
            self.tell(puller, |turn| turn.handle_breakage(fetch, breakage));
        }
    }
}

impl Stream {
    fn request(&self) -> Content {
        let mut record = Vec::new();
        Record::Pull(self.pull.clone()).emit(&mut record);
        Content::Pull(record.len())
    }
}
