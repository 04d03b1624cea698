//! The [`Rig`]'s ends of its connections, which run the core's transfer state machines.

use std::collections::HashMap;

use cache_core::transfer::{
    Decoder, ItemDownload, ItemEvent, ItemUpload, PartialItem, PieceEvent, PieceUpload,
    TransferRecord, UploadStep,
};
use cache_core::wire::stream::{MAX_RECORD, Pull, RECORD_HEADER, Record};
use cache_core::{
    Descriptor, Expiry, FetchId, Head, ItemError, PullAnswer, Remaining, TransferError,
};

use crate::rig::{self, Download, Rig};

/// An item that has begun to arrive.
struct Incoming {
    head: Head,
    expiry: Expiry,
    len: u64,
    changed: bool,
    /// Left by a pull that broke.
    partial: Option<PartialItem>,
}

pub struct Connections {
    pub rig: Rig,
    /// Of the connection on which others pull, and of that of the node's oldest download.
    pulls: Decoder,
    replies: Decoder,
    uploads: Vec<PieceUpload>,
    incoming: HashMap<FetchId, Incoming>,
    /// The items that were verified here, and the items and pieces that were sent on.
    pub verified: usize,
    pub sent: usize,
}

/// Whatever the node writes or has read, a peer can read.
fn assert_readable(record: &TransferRecord, mut decoder: Decoder) {
    let mut bytes = Vec::new();
    record.emit(&mut bytes);
    decoder.buffer().extend_from_slice(&bytes);
    assert_eq!(decoder.next_record(), Ok(Some(record.clone())));
}

/// The next record, or the error that ends the connection.
fn decode(decoder: &mut Decoder) -> Option<Result<TransferRecord, TransferError>> {
    let record = decoder.next_record().transpose();
    match &record {
        Some(Ok(record)) => assert_readable(record, Decoder::for_puller()),
        Some(Err(_)) => {}
        None => assert!(decoder.buffer().len() < RECORD_HEADER + MAX_RECORD),
    }
    record.map(|record| record.map_err(|_| TransferError::Bad(ItemError::Malformed)))
}

impl Connections {
    pub fn new(rig: Rig) -> Self {
        let (pulls, replies) = (Decoder::for_sender(), Decoder::for_puller());
        let (uploads, incoming) = Default::default();
        Self { rig, pulls, replies, uploads, incoming, verified: 0, sent: 0 }
    }

    /// Bytes come from a router that pulls.
    pub fn receive_pulls(&mut self, bytes: &[u8]) {
        self.pulls.buffer().extend_from_slice(bytes);
        while let Some(record) = decode(&mut self.pulls) {
            match record {
                Ok(TransferRecord::Basic(Record::Pull(pull))) => self.upload_item(&pull),
                Ok(TransferRecord::PiecePull(pull)) => {
                    self.uploads.extend(self.rig.with_node(|cx| PieceUpload::accept(cx, &pull)));
                }
                _ => self.pulls = Decoder::for_sender(),
            }
        }
    }

    fn upload_item(&mut self, pull: &Pull) {
        if self.rig.with_node(|cx| cx.handle_pull(pull)) != PullAnswer::Held {
            return;
        }
        let (item, mut upload) = (rig::held(), self.rig.with_node(|cx| ItemUpload::new(cx, pull)));
        let (len, sealed) = (item.body.len() as u64, (item.seal.clone(), item.body_hash));
        let start = upload.start(item.head, Remaining(1), Some(len), Some(sealed));
        assert_eq!(upload.offset().is_none(), pull.have == Some(item.body_hash));
        self.send(&[start, upload.end(item.seal)]);
    }

    fn send(&mut self, records: &[TransferRecord]) {
        for record in records {
            assert_readable(record, Decoder::for_puller());
            self.sent += usize::from(matches!(record, TransferRecord::Basic(Record::End(_))));
        }
    }

    /// Sends what each upload of pieces has.
    pub fn poll_uploads(&mut self) {
        for mut upload in std::mem::take(&mut self.uploads) {
            loop {
                let records = match self.rig.with_node(|cx| upload.poll(cx)) {
                    UploadStep::Send(records) => records,
                    UploadStep::Load(id) => {
                        let piece = self.rig.store[&id].clone();
                        self.rig.with_node(|cx| upload.loaded(cx, id, piece))
                    }
                    UploadStep::Wait => {
                        let keep_alive = self.rig.with_node(|cx| upload.keep_alive(cx));
                        self.send(&[keep_alive]);
                        break self.uploads.push(upload);
                    }
                    _ => break self.rig.with_node(|cx| cx.close_reader(upload.reader())),
                };
                self.send(&records);
            }
        }
    }

    /// The routers that pull hang up.
    pub fn close_uploads(&mut self) {
        for upload in std::mem::take(&mut self.uploads) {
            self.rig.with_node(|cx| cx.close_reader(upload.reader()));
        }
    }

    /// Bytes come for the oldest download.
    pub fn receive_reply(&mut self, bytes: &[u8]) {
        if self.rig.downloads.is_empty() {
            return;
        }
        let (fetch, mut download) = self.rig.downloads.remove(0);
        self.replies.buffer().extend_from_slice(bytes);
        while let Some(record) = decode(&mut self.replies) {
            let ended = record.and_then(|record| self.handle(fetch, &mut download, record));
            if ended != Ok(false) {
                return self.disconnect(fetch, download, ended.err());
            }
        }
        self.rig.downloads.insert(0, (fetch, download));
    }

    /// The oldest download's connection fails.
    pub fn lose_download(&mut self) {
        if !self.rig.downloads.is_empty() {
            let (fetch, download) = self.rig.downloads.remove(0);
            let lost = match &download {
                Download::Item(download) => download.lost(),
                Download::Pieces(download) => download.lost(),
            };
            self.disconnect(fetch, download, Some(lost));
        }
    }

    /// Returns whether the download has ended.
    fn handle(
        &mut self,
        fetch: FetchId,
        download: &mut Download,
        record: TransferRecord,
    ) -> Result<bool, TransferError> {
        match download {
            Download::Pieces(download) => {
                assert_readable(&download.request(), Decoder::for_sender());
                Ok(self.rig.with_node(|cx| download.handle(cx, record))? != PieceEvent::Continues)
            }
            Download::Item(download) => {
                let partial = self.incoming.get_mut(&fetch).and_then(|item| item.partial.take());
                if let (Some(partial), TransferRecord::Basic(Record::Pull(pull))) =
                    (partial, download.request())
                {
                    **download = ItemDownload::resume(pull, partial);
                }
                assert_readable(&download.request(), Decoder::for_sender());
                let event = self.rig.with_node(|cx| download.handle(cx, record))?;
                Ok(self.handle_item_event(fetch, event))
            }
        }
    }

    fn handle_item_event(&mut self, fetch: FetchId, event: ItemEvent) -> bool {
        let (seal, head, len, expiry) = match (event, self.incoming.get_mut(&fetch)) {
            (ItemEvent::Started { head, body_len, expiry }, None) => {
                self.rig.with_node(|cx| cx.begin_body(fetch, body_len, expiry));
                let item = Incoming { head, expiry, len: 0, changed: false, partial: None };
                self.incoming.insert(fetch, item);
                return false;
            }
            (ItemEvent::Data(data), Some(item)) => {
                item.len += data.len() as u64;
                item.changed |= !rig::is_unchanged(&data);
                self.rig.with_node(|cx| cx.reserve(fetch, item.len));
                return false;
            }
            (ItemEvent::Finished { seal, .. }, Some(item)) => {
                assert!(!item.changed, "a changed body was taken");
                (seal, item.head.clone(), item.len, item.expiry)
            }
            (ItemEvent::Renewed { head, seal, expiry }, _) => {
                self.rig.with_node(|cx| cx.begin_body(fetch, None, expiry));
                (seal, head, rig::held().body.len() as u64, expiry)
            }
            _ => return false,
        };
        self.incoming.remove(&fetch);
        self.rig.with_node(|cx| cx.complete(fetch, Descriptor::new(&seal, &head, len, expiry)));
        self.verified += 1;
        true
    }

    fn disconnect(&mut self, fetch: FetchId, download: Download, error: Option<TransferError>) {
        self.replies = Decoder::for_puller();
        let Some(error) = error else { return };
        if let (Download::Item(download), Some(item)) = (download, self.incoming.get_mut(&fetch)) {
            item.partial = download.into_partial().or(item.partial.take());
        }
        self.rig.with_node(|cx| cx.handle_transfer_error(fetch, error));
    }
}
