//! Applications that read large files: the manifest first, then the pieces, each checked against
//! the origin's own bytes.

use std::ops::Range;
use std::time::Duration;

use cache_core::pieces::{File, PIECE_LEN};
use cache_core::{Failure, FetchId, FetchRequest, Read, ReaderId, Time};

use super::{Event, Mesh, key};

/// The range that stands for all of a file.
pub const WHOLE: Range<u64> = 0..u64::MAX;

#[derive(Clone, Copy, Debug)]
pub struct ClientId(usize);

pub struct Client {
    at: usize,
    bytes: Range<u64>,
    phase: Phase,
    /// The version that it reads, once it has the manifest.
    pub file: Option<File>,
    /// The pieces that it has had.
    pub received: u32,
    /// How long it takes over each.
    pub pace: Duration,
    ready: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Manifest(FetchId),
    Reading(ReaderId),
    Ended(Result<(), Failure>),
    Left,
}

impl Client {
    pub fn outcome(&self) -> Option<Result<(), Failure>> {
        if let Phase::Ended(outcome) = self.phase { Some(outcome) } else { None }
    }

    pub fn is_active(&self) -> bool {
        matches!(self.phase, Phase::Manifest(_) | Phase::Reading(_))
    }

    pub(super) fn awaits_manifest(&self, fetch: FetchId) -> bool {
        self.phase == Phase::Manifest(fetch)
    }

    pub(super) fn reads_with(&self, reader: ReaderId) -> bool {
        self.phase == Phase::Reading(reader)
    }
}

impl Mesh {
    pub fn client(&mut self, id: ClientId) -> &mut Client {
        &mut self.clients[id.0]
    }

    pub fn start_reading(&mut self, at: usize, name: &str, bytes: Range<u64>) -> ClientId {
        let (id, key) = (ClientId(self.clients.len()), key(name));
        let (phase, pace, ready) = (Phase::Left, Duration::ZERO, self.now);
        self.clients.push(Client { at, bytes, phase, file: None, received: 0, pace, ready });
        match self.shelves[at].get(&key.id()).filter(|(_, expiry)| expiry.is_fresh(self.now)) {
            Some((manifest, _)) => {
                self.open(id, File::of_item(&manifest.head, &manifest.body).unwrap())
            }
            None => self.client(id).phase = Phase::Manifest(self.start(at, FetchRequest::new(key))),
        }
        self.after(Duration::ZERO, Event::Client(id));
        id
    }

    /// Runs the mesh until the client has had `pieces`.
    #[track_caller]
    pub fn run_until_received(&mut self, id: ClientId, pieces: u32) {
        self.run_until(|mesh| mesh.clients[id.0].received >= pieces);
    }

    /// Runs the mesh until the client has all that it asked for, or cannot get it.
    #[track_caller]
    pub fn finish(&mut self, id: ClientId) -> Result<(), Failure> {
        self.run_until(|mesh| !mesh.clients[id.0].is_active());
        self.client(id).outcome().unwrap()
    }

    /// Reads to the end, and lets the mesh fall quiet.
    #[track_caller]
    pub fn try_read(&mut self, at: usize, name: &str, bytes: Range<u64>) -> Result<(), Failure> {
        let client = self.start_reading(at, name, bytes);
        let outcome = self.finish(client);
        self.run_for(Duration::from_secs(11));
        outcome
    }

    #[track_caller]
    pub fn download(&mut self, at: usize, name: &str) {
        assert_eq!(self.try_read(at, name, WHOLE), Ok(()), "at node {at}");
    }

    /// The client hangs up.
    pub fn leave(&mut self, id: ClientId) {
        if self.client(id).is_active() {
            self.close(id, Phase::Left);
        }
    }

    pub(super) fn wake_clients(&mut self, at: usize, test: impl Fn(&Client) -> bool) {
        for id in (0..self.clients.len()).map(ClientId) {
            if self.client(id).at == at && test(self.client(id)) {
                self.after(Duration::ZERO, Event::Client(id));
            }
        }
    }

    pub(super) fn poll_client(&mut self, id: ClientId) {
        let Client { at, phase, ready, .. } = *self.client(id);
        match phase {
            Phase::Manifest(fetch) => {
                match self.ended.get(&(at, fetch)).map(|ended| ended[0].outcome.clone()) {
                    Some(Ok((_, item, _))) => {
                        self.open(id, File::of_item(&item.head, &item.body).unwrap());
                        self.poll_client(id);
                    }
                    Some(Err(failure)) => self.close(id, Phase::Ended(Err(failure))),
                    None => {}
                }
            }
            Phase::Reading(reader) if ready <= self.now => self.read_piece(id, at, reader),
            _ => {}
        }
    }

    fn open(&mut self, id: ClientId, file: File) {
        let (at, bytes) = (self.client(id).at, self.client(id).bytes.clone());
        let file = self.with_node(at, |cx| cx.measure(&file));
        self.client(id).phase = match self.with_node(at, |cx| cx.open_reader(&file, bytes, false)) {
            Ok(reader) => Phase::Reading(reader),
            Err(refusal) => Phase::Ended(Err(Failure::Refused(refusal))),
        };
        self.client(id).file = Some(file);
    }

    fn read_piece(&mut self, id: ClientId, at: usize, reader: ReaderId) {
        let client = &self.clients[id.0];
        let first = (client.bytes.start / PIECE_LEN as u64) as u32;
        let next = client.file.as_ref().unwrap().piece(first + client.received);
        let end = client.bytes.end.min(self.origin.version(next).1);
        let piece = match self.with_node(at, |cx| cx.read(reader)) {
            Read::Arrived(arrival) => Some(arrival.piece),
            Read::Stored(stored) => self.load(at, stored),
            Read::Pending => return,
            Read::Failed(failure) => return self.close(id, Phase::Ended(Err(failure))),
            Read::End => {
                assert!(u64::from(next.index) * PIECE_LEN as u64 >= end, "{at} is cut short");
                return self.close(id, Phase::Ended(Ok(())));
            }
            other => panic!("{other:?} is new"),
        };
        let Some(piece) = piece else { return self.poll_client(id) };
        assert!(self.origin.data(next).as_ref() == Some(&piece.data), "{at} reads bad bytes");
        self.with_node(at, |cx| cx.consume(reader, piece.data.len()));
        let client = &mut self.clients[id.0];
        let pace = client.pace;
        (client.received, client.ready) = (client.received + 1, self.now + pace);
        self.after(pace, Event::Client(id));
    }

    fn close(&mut self, id: ClientId, end: Phase) {
        let at = self.client(id).at;
        if let Phase::Reading(reader) = std::mem::replace(&mut self.client(id).phase, end) {
            self.with_node(at, |cx| cx.close_reader(reader));
        }
    }
}
