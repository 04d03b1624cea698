//! An application reads a large file from start to end, once its router has the manifest.

use cache_core::pieces::File;
use cache_core::{Failure, Hops, Provenance, Read, ReaderId, Refusal, Version, Via};

use super::client::Asking;
use super::{Event, World};
use crate::NodeId;
use crate::item::WholeItem;

/// A request whose pieces are being read.
pub(super) struct Reading {
    asking: Asking,
    /// The manifest's.
    version: Version,
    /// Of the part that came from farthest away, which stands for the whole.
    provenance: Provenance,
}

impl World<'_> {
    pub(super) fn start_reading(
        &mut self,
        client: NodeId,
        asking: Asking,
        manifest: &WholeItem,
        provenance: &Provenance,
    ) {
        let file = File::from_manifest(manifest.head.key().clone(), &manifest.body);
        let file = file.expect("a large file's item is its manifest");
        let direct = provenance.via == Via::Origin;
        let Ok(reader) = self.with_node(client, |cx| cx.open_reader(&file, 0..u64::MAX, direct))
        else {
            return self.end_request(client, asking, None);
        };
        let deadline = self.now.max(asking.asked + self.scenario.timeout);
        self.agenda.push(deadline, Event::ReadDeadline { client, reader });
        let (version, provenance) = (manifest.seal.version(), provenance.clone());
        self.reading.insert((client, reader), Reading { asking, version, provenance });
        self.routers[client].woken.push_back(reader);
    }

    /// Takes all the pieces that are there, if `reader` is an application's.
    pub(super) fn wake_application(&mut self, client: NodeId, reader: ReaderId) {
        while self.reading.contains_key(&(client, reader)) {
            let piece = match self.with_node(client, |cx| cx.read(reader)) {
                Read::Arrived(arrival) => {
                    let distance =
                        |it: &Provenance| -> (Hops, _) { (it.hops, it.via != Via::Local) };
                    if let Some(reading) = self.reading.get_mut(&(client, reader))
                        && distance(&arrival.provenance) > distance(&reading.provenance)
                    {
                        reading.provenance = arrival.provenance;
                    }
                    arrival.piece
                }
                Read::Stored(id) => self.routers[client].stored_piece(&id),
                Read::Pending => return,
                Read::End => return self.stop_reading(client, reader, true),
                // The origin has another version, so the next request needs another manifest.
                Read::Failed(Failure::Refused(Refusal::NotShareable)) => {
                    let id = self.library.key(self.reading[&(client, reader)].asking.item).id();
                    self.with_node(client, |cx| cx.remove(&id));
                    return self.stop_reading(client, reader, false);
                }
                _ => return self.stop_reading(client, reader, false),
            };
            self.with_node(client, |cx| cx.consume(reader, piece.data.len()));
        }
    }

    pub(super) fn stop_reading(&mut self, client: NodeId, reader: ReaderId, whole: bool) {
        if let Some(Reading { asking, version, provenance }) =
            self.reading.remove(&(client, reader))
        {
            self.with_node(client, |cx| cx.close_reader(reader));
            self.end_request(client, asking, whole.then_some((&provenance, version)));
        }
    }
}
