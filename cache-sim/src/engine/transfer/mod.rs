//! Hosts cache-core's transfer state machines on the model of TCP, as the daemon does on sockets.
//!
//! This file has what the pulls of items and of pieces share: who owns a connection, and its timers.

mod items;
mod pieces;

use std::time::Duration;

use cache_core::transfer::{
    ItemDownload, KEEP_ALIVE, PieceDownload, PieceUpload, SILENCE, TransferRecord,
};
use cache_core::wire::stream::Record;
use cache_core::{Endpoint, FetchId, ReaderId, TransferError};
use foldhash::HashMap;

use super::router::destination;
use super::tcp::ConnectionId;
use super::{Event, World};
use crate::NodeId;
use items::{IncomingItem, OutgoingItem};

enum Download {
    Item(Box<ItemDownload>),
    Pieces(Box<PieceDownload>),
}

enum Upload {
    /// Of an item that is still arriving. One that is whole is written at once.
    Item(OutgoingItem),
    Pieces(PieceUpload),
}

#[derive(Default)]
pub(super) struct Transfers {
    downloads: HashMap<ConnectionId, (NodeId, FetchId, Download)>,
    /// The connection on which each fetch is pulling.
    pulling: HashMap<(NodeId, FetchId), ConnectionId>,
    uploads: HashMap<ConnectionId, (NodeId, Upload)>,
    /// The connection that each reader for another router writes to.
    readers: HashMap<(NodeId, ReaderId), ConnectionId>,
    incoming: HashMap<(NodeId, FetchId), IncomingItem>,
}

impl World<'_> {
    fn start_download(
        &mut self,
        (node, fetch): (NodeId, FetchId),
        from: &Endpoint,
        download: Download,
        redial: Option<Duration>,
    ) {
        let request = match &download {
            Download::Item(download) => download.request(),
            Download::Pieces(download) => download.request(),
        };
        let id = self.connect(node, destination(from), request, redial);
        self.transfers.downloads.insert(id, (node, fetch, download));
        self.transfers.pulling.insert((node, fetch), id);
        self.agenda.push(self.now + SILENCE, Event::Silence(id));
    }

    /// Bytes have reached the puller.
    pub(super) fn on_readable(&mut self, id: ConnectionId) {
        let Some(&(node, fetch, ref download)) = self.transfers.downloads.get(&id) else { return };
        let is_item = matches!(download, Download::Item(_));
        while let Some(record) = self.connections.get(id).and_then(|it| it.read()) {
            let handled = match is_item {
                true => self.receive_item_record(id, (node, fetch), record),
                false => self.receive_piece_record(id, (node, fetch), record),
            };
            if let Err(error) = handled {
                self.break_download(node, fetch, error);
            }
        }
        self.settle(node);
    }

    /// The puller may have heard nothing for [`SILENCE`].
    pub(super) fn check_silence(&mut self, id: ConnectionId) {
        let Some(&(node, fetch, ref download)) = self.transfers.downloads.get(&id) else { return };
        let due = self.connections.get(id).map_or(self.now, |it| it.last_heard + SILENCE);
        if due > self.now {
            return self.agenda.push(due, Event::Silence(id));
        }
        let error = match download {
            Download::Item(download) => download.lost(),
            Download::Pieces(download) => download.lost(),
        };
        self.break_download(node, fetch, error);
        self.settle(node);
    }

    fn finish_download(&mut self, node: NodeId, fetch: FetchId) {
        if let Some(id) = self.transfers.pulling.remove(&(node, fetch)) {
            self.transfers.downloads.remove(&id);
            self.connections.release(id, self.now);
        }
    }

    /// Closes the fetch's connection, if it has one. What has come of an item is kept.
    fn stop_download(&mut self, node: NodeId, fetch: FetchId) {
        let Some(id) = self.transfers.pulling.remove(&(node, fetch)) else { return };
        if let Some((.., Download::Item(download))) = self.transfers.downloads.remove(&id)
            && let Some(incoming) = self.transfers.incoming.get_mut(&(node, fetch))
        {
            incoming.partial = download.into_partial().map(Box::new);
        }
        self.reset(id);
    }

    fn break_download(&mut self, node: NodeId, fetch: FetchId, error: TransferError) {
        self.stop_download(node, fetch);
        self.with_node(node, |cx| cx.handle_transfer_error(fetch, error));
    }

    /// The sender's daemon has read the request.
    pub(super) fn answer_pull(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get(id) else { return };
        let node = connection.sender;
        match connection.request.clone() {
            TransferRecord::Basic(Record::Pull(pull)) => self.answer_item_pull(id, node, &pull),
            TransferRecord::PiecePull(pull) => self.answer_piece_pull(id, node, &pull),
            _ => unreachable!("a download opens with a pull"),
        }
        self.settle(node);
        if self.transfers.uploads.contains_key(&id) {
            self.agenda.push(self.now + KEEP_ALIVE, Event::KeepAlive(id));
        }
    }

    /// The send buffer has room again.
    pub(super) fn on_writable(&mut self, id: ConnectionId) {
        if let Some(&(node, Upload::Pieces(_))) = self.transfers.uploads.get(&id) {
            self.send_pieces(id, node);
            self.settle(node);
        }
    }

    /// The sender may have written nothing for [`KEEP_ALIVE`].
    pub(super) fn keep_alive(&mut self, id: ConnectionId) {
        let Some(&(node, _)) = self.transfers.uploads.get(&id) else { return };
        let Some(connection) = self.connections.get(id) else {
            self.end_upload(id);
            return self.settle(node);
        };
        let due = connection.last_written + KEEP_ALIVE;
        if due > self.now {
            return self.agenda.push(due, Event::KeepAlive(id));
        }
        if connection.is_writable() {
            let record = self.with_node_and_transfers(node, |cx, transfers| {
                match &transfers.uploads[&id].1 {
                    Upload::Pieces(upload) => upload.keep_alive(cx),
                    Upload::Item(outgoing) => {
                        Record::KeepAlive(transfers.incoming[&(node, outgoing.fetch)].progress)
                            .into()
                    }
                }
            });
            self.write(id, [record]);
        }
        self.agenda.push(self.now + KEEP_ALIVE, Event::KeepAlive(id));
    }

    pub(super) fn end_upload(&mut self, id: ConnectionId) {
        if let Some((node, Upload::Pieces(upload))) = self.transfers.uploads.remove(&id) {
            self.transfers.readers.remove(&(node, upload.reader()));
            self.with_node(node, |cx| cx.close_reader(upload.reader()));
        }
    }
}
