//! Pulls of runs of pieces. The node holds all their state, so little is left to the host.

use std::time::Duration;

use cache_core::transfer::{PieceDownload, PieceEvent, PieceUpload, TransferRecord, UploadStep};
use cache_core::wire::PiecePull;
use cache_core::wire::stream::Record;
use cache_core::{Endpoint, EventContext, FetchId, ReaderId, TransferError};

use super::{Download, Upload};
use crate::NodeId;
use crate::engine::World;
use crate::engine::tcp::ConnectionId;

impl World<'_> {
    pub(in crate::engine) fn pull_pieces(
        &mut self,
        (node, fetch): (NodeId, FetchId),
        from: &Endpoint,
        pull: PiecePull,
        redial: Option<Duration>,
    ) {
        self.stop_download(node, fetch);
        let download = Download::Pieces(Box::new(PieceDownload::new(fetch, pull)));
        self.start_download((node, fetch), from, download, redial);
    }

    pub(super) fn receive_piece_record(
        &mut self,
        id: ConnectionId,
        (node, fetch): (NodeId, FetchId),
        record: TransferRecord,
    ) -> Result<(), TransferError> {
        let event = self.with_node_and_transfers(node, |cx, transfers| {
            match transfers.downloads.get_mut(&id) {
                Some((.., Download::Pieces(download))) => download.handle(cx, record),
                _ => Ok(PieceEvent::Continues),
            }
        })?;
        match event {
            PieceEvent::Continues => {}
            PieceEvent::Finished => self.finish_download(node, fetch),
            _ => self.stop_download(node, fetch),
        }
        Ok(())
    }

    pub(super) fn answer_piece_pull(&mut self, id: ConnectionId, node: NodeId, pull: &PiecePull) {
        match self.with_node(node, |cx| PieceUpload::accept(cx, pull)) {
            Ok(upload) => {
                self.transfers.readers.insert((node, upload.reader()), id);
                self.transfers.uploads.insert(id, (node, Upload::Pieces(upload)));
                self.send_pieces(id, node);
            }
            Err(refusal) => self.write(id, [Record::Refused(refusal).into()]),
        }
    }

    /// Goes on with the upload that `reader` feeds, if it feeds one.
    pub(in crate::engine) fn wake_upload(&mut self, node: NodeId, reader: ReaderId) {
        if let Some(&id) = self.transfers.readers.get(&(node, reader)) {
            self.send_pieces(id, node);
        }
    }

    /// Writes what the node has, while the send buffer has room.
    pub(super) fn send_pieces(&mut self, id: ConnectionId, node: NodeId) {
        while self.connections.get(id).is_some_and(|it| it.is_writable()) {
            let records = match self.with_upload(id, node, PieceUpload::poll) {
                UploadStep::Send(records) => records,
                UploadStep::Load(name) => {
                    let piece = self.routers[node].stored_piece(&name);
                    self.with_upload(id, node, |upload, cx| upload.loaded(cx, name, piece))
                }
                UploadStep::Wait => return,
                _ => return self.end_upload(id),
            };
            self.write(id, records);
        }
    }

    fn with_upload<T>(
        &mut self,
        id: ConnectionId,
        node: NodeId,
        step: impl FnOnce(&mut PieceUpload, &mut EventContext) -> T,
    ) -> T {
        self.with_node_and_transfers(node, |cx, transfers| match transfers.uploads.get_mut(&id) {
            Some((_, Upload::Pieces(upload))) => step(upload, cx),
            _ => unreachable!("only an upload of pieces is polled"),
        })
    }
}
