//! TCP connections between daemons: bytes on links, keep-alives and silence.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cache_core::transfer::*;
use cache_core::wire::stream::Record;
use cache_core::{Endpoint, FetchId, ItemError, Time, TransferError};
use rand::Rng;

use super::items::ItemSender;
use super::{Event, Fault, HOP, Mesh, node_at};

/// What crosses a link at once. Pieces and records begin and end anywhere in it.
const BURST: usize = 12_000;

pub type ConnectionId = u64;

pub(super) enum Download {
    Item(Box<ItemDownload>),
    Pieces(Box<PieceDownload>),
}

pub(super) enum Upload {
    Item(Box<ItemSender>),
    Pieces(PieceUpload),
}

/// The end that pulls.
pub(super) struct Puller {
    pub at: usize,
    pub fetch: FetchId,
    pub download: Download,
    decoder: Decoder,
    heard: Time,
}

/// The end that answers.
pub(super) struct Sender {
    /// From this end to the puller.
    pub route: Vec<usize>,
    /// `None` once its last record is written.
    pub upload: Option<Upload>,
    unsent: BytesMut,
    /// When the first link takes more, and when all that was sent has arrived.
    writable: Time,
    delivered: Time,
}

pub(super) enum ConnectionEvent {
    Request { route: Vec<usize>, bytes: Vec<u8> },
    Writable,
    Received(Bytes),
    KeepAlive,
    Silence,
    Failed,
    Closed,
}

impl Download {
    fn request(&self) -> TransferRecord {
        match self {
            Self::Item(download) => download.request(),
            Self::Pieces(download) => download.request(),
        }
    }

    fn lost(&self) -> TransferError {
        match self {
            Self::Item(download) => download.lost(),
            Self::Pieces(download) => download.lost(),
        }
    }
}

fn encode(records: impl IntoIterator<Item = TransferRecord>) -> Vec<u8> {
    let mut bytes = Vec::new();
    records.into_iter().for_each(|record| record.emit(&mut bytes));
    bytes
}

impl Mesh {
    pub(super) fn connect(&mut self, at: usize, fetch: FetchId, to: Endpoint, download: Download) {
        self.serial += 1;
        let (id, bytes) = (self.serial, encode([download.request()]));
        let decoder = Decoder::for_puller();
        self.pullers.insert(id, Puller { at, fetch, download, decoder, heard: self.now });
        let Some(first) = self.routing.first_hop(at, &to) else {
            return self.schedule(HOP, id, ConnectionEvent::Failed);
        };
        self.schedule(SILENCE, id, ConnectionEvent::Silence);
        if let Some(mut route) = self.routing.route(first, node_at(to.addr)) {
            let delay = HOP * route.len() as u32;
            route.reverse();
            route.push(at);
            self.schedule(delay, id, ConnectionEvent::Request { route, bytes });
        }
    }

    /// For each transfer to `node` that is under way, the links that it crosses.
    pub fn transfers_to(&self, node: usize) -> Vec<usize> {
        let pulled = self.pullers.iter().filter(|(_, puller)| puller.at == node);
        pulled.filter_map(|(id, _)| Some(self.senders.get(id)?.route.len() - 1)).collect()
    }

    pub(super) fn schedule(&mut self, delay: Duration, id: ConnectionId, event: ConnectionEvent) {
        self.after(delay, Event::Connection(id, event));
    }

    pub(super) fn handle_connection(&mut self, id: ConnectionId, event: ConnectionEvent) {
        match event {
            ConnectionEvent::Request { route, bytes } => self.accept(id, route, &bytes),
            ConnectionEvent::Writable => self.write(id),
            ConnectionEvent::Received(bytes) => self.receive(id, &bytes),
            ConnectionEvent::KeepAlive => self.keep_alive(id),
            ConnectionEvent::Silence => match self.pullers.get(&id).map(|it| it.heard + SILENCE) {
                Some(due) if self.now < due => self.schedule(due.since(self.now), id, event),
                _ => self.handle_connection(id, ConnectionEvent::Failed),
            },
            ConnectionEvent::Failed => {
                let Some(puller) = self.pullers.remove(&id) else { return };
                let lost = puller.download.lost();
                self.disconnect(id, puller, Err(lost));
            }
            ConnectionEvent::Closed => {
                let Some(mut sender) = self.senders.remove(&id) else { return };
                self.end_upload(&mut sender);
            }
        }
    }

    fn accept(&mut self, id: ConnectionId, route: Vec<usize>, bytes: &[u8]) {
        let (at, mut decoder) = (route[0], Decoder::for_sender());
        if self.faults[at] == Some(Fault::Dead) {
            return;
        }
        decoder.buffer().extend_from_slice(bytes);
        let upload = match decoder.next_record() {
            Ok(Some(TransferRecord::Basic(Record::Pull(pull)))) => self.accept_item(at, &pull),
            Ok(Some(TransferRecord::PiecePull(pull))) => {
                self.with_node(at, |cx| PieceUpload::accept(cx, &pull)).map(Upload::Pieces)
            }
            other => panic!("{other:?} is no pull"),
        };
        let refusal = upload.as_ref().err().map(|&refusal| Record::Refused(refusal).into());
        let (upload, unsent) = (upload.ok(), encode(refusal)[..].into());
        let (writable, delivered) = (self.now, self.now);
        self.senders.insert(id, Sender { route, upload, unsent, writable, delivered });
        self.schedule(KEEP_ALIVE, id, ConnectionEvent::KeepAlive);
        self.write(id);
    }

    /// Has the uploads at a node that pass `test` look for more to send.
    pub(super) fn wake_uploads(&mut self, at: usize, mut test: impl FnMut(&mut Upload) -> bool) {
        let here = self.senders.iter_mut().filter(|(_, sender)| sender.route[0] == at);
        let woken = here.filter_map(|(&id, sender)| test(sender.upload.as_mut()?).then_some(id));
        for id in woken.collect::<Vec<_>>() {
            self.schedule(Duration::ZERO, id, ConnectionEvent::Writable);
        }
    }

    pub(super) fn end_upload(&mut self, sender: &mut Sender) {
        if let Some(Upload::Pieces(upload)) = sender.upload.take() {
            self.with_node(sender.route[0], |cx| cx.close_reader(upload.reader()));
        }
    }

    fn write(&mut self, id: ConnectionId) {
        let waits = |sender: &Sender| {
            self.now < sender.writable || self.faults[sender.route[0]] == Some(Fault::Frozen)
        };
        if self.senders.get(&id).is_none_or(waits) {
            return;
        }
        let mut sender = self.senders.remove(&id).unwrap();
        let fault = self.faults[sender.route[0]];
        if sender.unsent.is_empty() && !matches!(fault, Some(Fault::Stalled | Fault::FalseProgress))
        {
            let mut records = match sender.upload {
                Some(Upload::Item(_)) => self.poll_item_upload(&mut sender),
                Some(Upload::Pieces(_)) => self.poll_piece_upload(&mut sender),
                None => Vec::new(),
            };
            records.iter_mut().filter(|_| fault == Some(Fault::Corrupting)).for_each(corrupt);
            let is_recipe = matches!(records[..], [TransferRecord::Recipe(_)]);
            sender.unsent.extend_from_slice(&encode(records));
            if is_recipe && fault == Some(Fault::Misdirecting) {
                // The last byte before the seal, which is that of an offset or a literal.
                let seal = if self.signer.is_some() { 193 } else { 33 };
                let at = sender.unsent.len() - seal - 1;
                sender.unsent[at] ^= 1;
            }
        }
        let burst = sender.unsent.split_to(sender.unsent.len().min(BURST)).freeze();
        if !burst.is_empty() && fault != Some(Fault::Dead) && self.routing.is_up(&sender.route) {
            self.carry(id, &mut sender, burst);
        }
        self.senders.insert(id, sender);
    }

    /// Each link carries one burst at a time. A loss only delays it.
    fn carry(&mut self, id: ConnectionId, sender: &mut Sender, burst: Bytes) {
        *self.sent_by.entry(sender.route[0]).or_default() += burst.len() as u64;
        let mut time = self.now;
        for (hop, link) in sender.route.windows(2).enumerate() {
            let slowdown = *self.slow_links.get(&(link[0], link[1])).unwrap_or(&1);
            let free = self.busy_until.entry((link[0], link[1])).or_default();
            *free = time.max(*free) + self.byte_time * slowdown * burst.len() as u32;
            if hop == 0 {
                sender.writable = *free;
            }
            time = *free + HOP;
            self.link_bytes += burst.len() as u64;
        }
        let lost = self.rng.random_bool(self.disorder);
        sender.delivered = sender.delivered.max(time + HOP * 20 * u32::from(lost));
        self.schedule(sender.delivered.since(self.now), id, ConnectionEvent::Received(burst));
        self.schedule(sender.writable.since(self.now), id, ConnectionEvent::Writable);
    }

    fn keep_alive(&mut self, id: ConnectionId) {
        let Some(mut sender) = self.senders.remove(&id) else { return };
        let mut wait = (sender.writable + KEEP_ALIVE).since(self.now);
        if wait.is_zero() {
            let record = sender.upload.as_ref().map(|upload| match upload {
                _ if self.faults[sender.route[0]] == Some(Fault::FalseProgress) => {
                    Record::KeepAlive(self.serial as u32).into()
                }
                Upload::Item(item) => self.item_keep_alive(sender.route[0], item),
                Upload::Pieces(it) => self.with_node(sender.route[0], |cx| it.keep_alive(cx)),
            });
            sender.unsent.extend_from_slice(&encode(record));
            wait = KEEP_ALIVE;
        }
        self.senders.insert(id, sender);
        self.schedule(wait, id, ConnectionEvent::KeepAlive);
        self.write(id);
    }

    fn receive(&mut self, id: ConnectionId, bytes: &[u8]) {
        let Some(mut puller) = self.pullers.remove(&id) else { return };
        puller.heard = self.now;
        puller.decoder.buffer().extend_from_slice(bytes);
        while let Some(record) = puller.decoder.next_record().transpose() {
            let (at, fetch) = (puller.at, puller.fetch);
            let ended = match (record, &mut puller.download) {
                (Err(_), _) => Err(TransferError::Bad(ItemError::Malformed)),
                (Ok(record), Download::Item(download)) => self
                    .with_node(at, |cx| download.handle(cx, record))
                    .map(|event| self.handle_item_event(at, fetch, event)),
                (Ok(record), Download::Pieces(download)) => self
                    .with_node(at, |cx| download.handle(cx, record))
                    .map(|event| event != PieceEvent::Continues),
            };
            if ended != Ok(false) {
                return self.disconnect(id, puller, ended.map(drop));
            }
        }
        self.pullers.insert(id, puller);
    }

    fn disconnect(&mut self, id: ConnectionId, puller: Puller, outcome: Result<(), TransferError>) {
        let hops = self.senders.get(&id).map_or(self.nodes.len(), |sender| sender.route.len() - 1);
        self.schedule(HOP * hops as u32, id, ConnectionEvent::Closed);
        let Err(error) = outcome else { return };
        let Puller { at, fetch, download, .. } = puller;
        if let (Download::Item(download), Some(item)) =
            (download, self.incoming.get_mut(&(at, fetch)))
        {
            item.partial = download.into_partial();
        }
        if let TransferError::Bad(_) = error {
            self.blamed.extend(self.senders.get(&id).map(|sender| sender.route[0]));
        }
        self.with_node(at, |cx| cx.handle_transfer_error(fetch, error));
    }
}

fn corrupt(record: &mut TransferRecord) {
    if let TransferRecord::Basic(Record::Data(data)) = record {
        let mut bytes = data.to_vec();
        bytes[0] ^= 1;
        *data = bytes.into();
    }
}
