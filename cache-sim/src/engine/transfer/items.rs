//! Pulls of whole items: receiving one, and sending it on from the store or as it arrives.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use cache_common::wire::MAX_SMALL_ITEM;
use cache_core::transfer::{ItemDownload, ItemEvent, ItemUpload, PartialItem, TransferRecord};
use cache_core::wire::stream::{Pull, Record};
use cache_core::{
    Descriptor, Endpoint, Expiry, FetchId, Head, Provenance, PullAnswer, Refusal, Seal, Time,
    TransferError,
};

use super::{Download, Upload};
use crate::NodeId;
use crate::engine::World;
use crate::engine::tcp::ConnectionId;
use crate::item::{WholeItem, zeros};

/// Nothing is signed here.
const SEAL_LEN: usize = Seal::MAX_LEN - 64;

/// An item on its way into a node.
#[derive(Default)]
pub(super) struct IncomingItem {
    /// Between a pull that broke and the next.
    pub partial: Option<Box<PartialItem>>,
    /// Changes while the item is getting nearer.
    pub progress: u32,
    begun: Option<Begun>,
    /// The connections that pull it from here meanwhile.
    uploads: Vec<ConnectionId>,
}

struct Begun {
    head: Head,
    body_len: Option<u64>,
    expiry: Expiry,
    provenance: Provenance,
    body: Vec<u8>,
}

/// An upload, and how far it has got.
pub(super) struct OutgoingItem {
    pub fetch: FetchId,
    upload: ItemUpload,
    /// The first byte of the body not written yet, once the start has been.
    next: Option<usize>,
}

/// All the records that an upload still lacks, now that its item is whole.
fn rest(
    mut upload: ItemUpload,
    next: Option<usize>,
    (item, expiry): (&WholeItem, Expiry),
    now: Time,
) -> impl Iterator<Item = TransferRecord> + use<> {
    let WholeItem { seal, head, body, body_hash } = item;
    let start = next.is_none().then(|| {
        let sealed = Some((seal.clone(), *body_hash));
        upload.start(head.clone(), expiry.remaining(now), Some(body.len() as u64), sealed)
    });
    let next = next.or(upload.offset().map(|offset| offset as usize));
    let data = next.filter(|&at| at < body.len()).map(|at| Record::Data(body.slice(at..)).into());
    start.into_iter().chain(data).chain([upload.end(seal.clone())])
}

impl World<'_> {
    pub(in crate::engine) fn pull_item(
        &mut self,
        (node, fetch): (NodeId, FetchId),
        from: &Endpoint,
        pull: Pull,
        redial: Option<Duration>,
    ) {
        self.stop_download(node, fetch);
        let download =
            match self.transfers.incoming.entry((node, fetch)).or_default().partial.take() {
                Some(partial) => ItemDownload::resume(pull, *partial),
                // All versions are the same zeros, so a stale copy would always pass for unchanged.
                None => ItemDownload::new(pull, None),
            };
        self.start_download((node, fetch), from, Download::Item(Box::new(download)), redial);
    }

    pub(super) fn receive_item_record(
        &mut self,
        id: ConnectionId,
        (node, fetch): (NodeId, FetchId),
        record: TransferRecord,
    ) -> Result<(), TransferError> {
        let event = self.with_node_and_transfers(node, |cx, transfers| {
            match transfers.downloads.get_mut(&id) {
                Some((.., Download::Item(download))) => download.handle(cx, record),
                _ => Ok(ItemEvent::Waiting),
            }
        })?;
        let Some(incoming) = self.transfers.incoming.get_mut(&(node, fetch)) else { return Ok(()) };
        incoming.progress += u32::from(event != ItemEvent::Waiting);
        match (event, &mut incoming.begun) {
            (ItemEvent::Started { head, body_len, expiry }, None) => {
                self.begin_item(node, fetch, head, body_len, expiry);
            }
            (ItemEvent::Data(data), Some(begun)) => {
                begun.body.extend_from_slice(&data);
                let len = SEAL_LEN + begun.head.encoded().len() + begun.body.len();
                self.with_node(node, |cx| cx.reserve(fetch, len as u64));
                self.send_ahead(node, fetch);
            }
            (ItemEvent::Finished { seal, body_hash }, begun) => {
                let Begun { head, expiry, provenance, body, .. } =
                    begun.take().expect("an item starts before it ends");
                // Only a manifest is anything but zeros.
                let body =
                    if body.len() > MAX_SMALL_ITEM { zeros(body.len()) } else { body.into() };
                let item = Rc::new(WholeItem { seal, head, body, body_hash });
                self.finish_download(node, fetch);
                self.complete_item(node, fetch, &item, expiry, &provenance);
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_item(
        &mut self,
        node: NodeId,
        fetch: FetchId,
        head: Head,
        body_len: Option<u64>,
        expiry: Expiry,
    ) {
        let len = body_len.map(|len| (SEAL_LEN + head.encoded().len()) as u64 + len);
        let Some(provenance) = self.with_node(node, |cx| cx.begin_body(fetch, len, expiry)) else {
            return self.end_fetch(node, fetch, Err(Refusal::Unreachable));
        };
        let body = Vec::with_capacity(body_len.unwrap_or(0) as usize);
        self.transfers.incoming.entry((node, fetch)).or_default().begun =
            Some(Begun { head, body_len, expiry, provenance, body });
    }

    /// The origin has given all of an item that is too large for frames.
    pub(in crate::engine) fn take_from_origin(
        &mut self,
        node: NodeId,
        fetch: FetchId,
        item: &Rc<WholeItem>,
        Descriptor { len, expiry, .. }: Descriptor,
    ) {
        if let Some(provenance) = self.with_node(node, |cx| cx.begin_body(fetch, Some(len), expiry))
        {
            self.with_node(node, |cx| cx.reserve(fetch, len));
            self.complete_item(node, fetch, item, expiry, &provenance);
        }
    }

    fn complete_item(
        &mut self,
        node: NodeId,
        fetch: FetchId,
        item: &Rc<WholeItem>,
        expiry: Expiry,
        provenance: &Provenance,
    ) {
        if self.with_node(node, |cx| cx.complete(fetch, item.descriptor(expiry))) {
            self.routers[node].store.insert(item);
        }
        self.end_fetch(node, fetch, Ok((item, expiry)));
        self.end_requests(node, fetch, Some((provenance, item)));
    }

    /// A fetch has ended, so those that pull from it get all the rest or a refusal.
    pub(in crate::engine) fn end_fetch(
        &mut self,
        node: NodeId,
        fetch: FetchId,
        result: Result<(&WholeItem, Expiry), Refusal>,
    ) {
        let Some(incoming) = self.transfers.incoming.remove(&(node, fetch)) else { return };
        self.stop_download(node, fetch);
        for id in incoming.uploads {
            if let Some((_, Upload::Item(outgoing))) = self.transfers.uploads.remove(&id) {
                match result {
                    Ok(item) => {
                        self.write(id, rest(outgoing.upload, outgoing.next, item, self.now))
                    }
                    Err(refusal) => self.write(id, [Record::Refused(refusal).into()]),
                }
            }
        }
    }

    pub(super) fn answer_item_pull(&mut self, id: ConnectionId, node: NodeId, pull: &Pull) {
        let (answer, upload) =
            self.with_node(node, |cx| (cx.handle_pull(pull), ItemUpload::new(cx, pull)));
        match answer {
            PullAnswer::Held => {
                let router = &self.routers[node];
                let held = router.store.item(&pull.id).zip(router.node.catalog().get(&pull.id));
                let (item, entry) = held.expect("the store has what the catalog lists");
                self.write(id, rest(upload, None, (&item, entry.item.expiry), self.now));
            }
            PullAnswer::Fetch(fetch) => {
                let outgoing = OutgoingItem { fetch, upload, next: None };
                self.transfers.uploads.insert(id, (node, Upload::Item(outgoing)));
                self.transfers.incoming.entry((node, fetch)).or_default().uploads.push(id);
                self.send_ahead(node, fetch);
            }
            PullAnswer::Refused(refusal) => self.write(id, [Record::Refused(refusal).into()]),
        }
    }

    /// Passes on what has come of the fetch's item.
    fn send_ahead(&mut self, node: NodeId, fetch: FetchId) {
        for id in self.transfers.incoming[&(node, fetch)].uploads.clone() {
            let has_room = self.with_node(node, |cx| cx.has_room_for(fetch));
            let Some(begun) = &self.transfers.incoming[&(node, fetch)].begun else { return };
            let Some((_, Upload::Item(OutgoingItem { upload, next, .. }))) =
                self.transfers.uploads.get_mut(&id)
            else {
                continue;
            };
            if upload.waits_for_whole() && has_room {
                continue;
            }
            let Begun { head, body_len, expiry, body, .. } = begun;
            let start = next
                .is_none()
                .then(|| upload.start(head.clone(), expiry.remaining(self.now), *body_len, None));
            let from = next.unwrap_or(upload.offset().unwrap_or(0) as usize);
            *next = Some(from.max(body.len()));
            let data = (from < body.len())
                .then(|| Record::Data(Bytes::copy_from_slice(&body[from..])).into());
            self.write(id, start.into_iter().chain(data));
        }
    }
}
