//! The host's part in moving whole items: from the origin, and at both ends of a pull.

use cache_common::wire::MAX_SMALL_ITEM;
use cache_core::pieces::File;
use cache_core::transfer::{ItemDownload, ItemEvent, ItemUpload, PartialItem, TransferRecord};
use cache_core::wire::stream::{Pull, Record};
use cache_core::*;

use super::connections::{Download, Sender, Upload};
use super::{Ended, Mesh};

/// An item whose body is arriving.
pub(super) struct Incoming {
    head: Head,
    body_len: Option<u64>,
    expiry: Expiry,
    body: Vec<u8>,
    provenance: Provenance,
    /// Left by a pull that broke.
    pub partial: Option<PartialItem>,
}

pub(super) struct ItemSender {
    upload: ItemUpload,
    source: ItemSource,
    /// The next byte of the body, once the start is sent.
    position: Option<usize>,
}

enum ItemSource {
    Whole(Box<SmallItem>, Expiry),
    Fetch(FetchId),
    Failed(Refusal),
}

impl Mesh {
    pub(super) fn supply_item(&mut self, at: usize, fetch: FetchId, key: Key) {
        let (status, body) = match self.origin.manifest(&key) {
            Some(manifest) if self.reaches_origin(at) => (File::MANIFEST_STATUS, manifest),
            Some(_) => return self.with_node(at, |cx| cx.refuse(fetch, Refusal::OriginFailed)),
            None => (200, vec![self.serial as u8; self.body_len]),
        };
        let head = Head::new(key, status, self.lifetime, b"").unwrap();
        let item = SmallItem::new(head.clone(), &body, self.signer.as_ref());
        let expiry = Remaining::from(self.lifetime).from_now(self.now);
        if item.encoded().len() <= MAX_SMALL_ITEM {
            return self.with_node(at, |cx| cx.supply(fetch, item, expiry));
        }
        for event in [
            ItemEvent::Started { head, body_len: Some(body.len() as u64), expiry },
            ItemEvent::Data(item.body),
            ItemEvent::Finished { seal: item.seal, body_hash: item.body_hash },
        ] {
            self.handle_item_event(at, fetch, event);
        }
    }

    pub(super) fn pull_item(&mut self, at: usize, fetch: FetchId, from: Endpoint, pull: Pull) {
        let download = match self.incoming.get_mut(&(at, fetch)).and_then(|it| it.partial.take()) {
            Some(partial) => ItemDownload::resume(pull, partial),
            None => ItemDownload::new(pull, None),
        };
        self.connect(at, fetch, from, Download::Item(Box::new(download)));
    }

    /// Returns whether the item is whole.
    pub(super) fn handle_item_event(
        &mut self,
        at: usize,
        fetch: FetchId,
        event: ItemEvent,
    ) -> bool {
        match (event, self.incoming.get_mut(&(at, fetch))) {
            (ItemEvent::Started { head, expiry, .. }, Some(item)) => {
                (item.head, item.expiry) = (head, expiry);
            }
            (ItemEvent::Started { head, body_len, expiry }, None) => {
                let provenance =
                    self.with_node(at, |cx| cx.begin_body(fetch, body_len, expiry)).unwrap();
                let (body, partial) = Default::default();
                let item = Incoming { head, body_len, expiry, body, provenance, partial };
                self.incoming.insert((at, fetch), item);
            }
            (ItemEvent::Data(data), Some(item)) => {
                item.body.extend_from_slice(&data);
                let len = item.body.len() as u64;
                self.with_node(at, |cx| cx.reserve(fetch, len));
            }
            (ItemEvent::Finished { seal, body_hash }, _) => {
                let Incoming { head, expiry, body, mut provenance, .. } =
                    self.incoming.remove(&(at, fetch)).unwrap();
                let item = SmallItem::sealed(seal, head, &body, body_hash);
                provenance.stored =
                    self.with_node(at, |cx| cx.complete(fetch, item.descriptor(expiry)));
                self.offered[at].insert(item.head.key().id(), (item.clone(), expiry));
                self.carry_out(
                    at,
                    Action::Arrived { fetch: Some(fetch), item, expiry, provenance },
                );
                return true;
            }
            _ => {}
        }
        self.wake_uploads(at, |upload| fed_by(upload, fetch).is_some());
        false
    }

    pub(super) fn end_fetch(
        &mut self,
        at: usize,
        fetch: FetchId,
        outcome: Result<(Provenance, SmallItem, Expiry), Failure>,
    ) {
        self.incoming.remove(&(at, fetch));
        let ended = || match outcome.clone() {
            Ok((_, item, expiry)) => ItemSource::Whole(Box::new(item), expiry),
            Err(failure) => ItemSource::Failed(failure.refusal()),
        };
        self.wake_uploads(at, |upload| fed_by(upload, fetch).map(|it| *it = ended()).is_some());
        self.ended.entry((at, fetch)).or_default().push(Ended { outcome, at: self.now });
        self.wake_clients(at, |client| client.awaits_manifest(fetch));
    }

    pub(super) fn accept_item(&mut self, at: usize, pull: &Pull) -> Result<Upload, Refusal> {
        let whole = |(item, expiry)| ItemSource::Whole(Box::new(item), expiry);
        let offered = self.offered[at].get(&pull.id).filter(|_| pull.version == Version::UNKNOWN);
        let source = match offered.cloned().filter(|(_, expiry)| expiry.is_fresh(self.now)) {
            Some(offered) => whole(offered),
            None => match self.with_node(at, |cx| cx.handle_pull(pull)) {
                PullAnswer::Held => whole(self.shelves[at][&pull.id].clone()),
                PullAnswer::Refused(refusal) => return Err(refusal),
                PullAnswer::Fetch(fetch) if self.ended.contains_key(&(at, fetch)) => {
                    return Err(Refusal::NotHeld);
                }
                PullAnswer::Fetch(fetch) => ItemSource::Fetch(fetch),
            },
        };
        let upload = self.with_node(at, |cx| ItemUpload::new(cx, pull));
        Ok(Upload::Item(Box::new(ItemSender { upload, source, position: None })))
    }

    pub(super) fn poll_item_upload(&mut self, sender: &mut Sender) -> Vec<TransferRecord> {
        const RECORD: usize = 16 << 10;
        let Some(Upload::Item(mut it)) = sender.upload.take() else { unreachable!() };
        let at = sender.route[0];
        let waits = matches!(it.source, ItemSource::Fetch(fetch)
            if it.upload.waits_for_whole() && self.with_node(at, |cx| cx.has_room_for(fetch)));
        let (head, expiry, body_len, body, sealed) = match &it.source {
            ItemSource::Failed(refusal) => return vec![Record::Refused(*refusal).into()],
            ItemSource::Whole(item, expiry) => {
                let sealed = Some((item.seal.clone(), item.body_hash));
                (&item.head, *expiry, Some(item.body.len() as u64), &item.body[..], sealed)
            }
            ItemSource::Fetch(fetch) => match self.incoming.get(&(at, *fetch)).filter(|_| !waits) {
                Some(item) => (&item.head, item.expiry, item.body_len, &item.body[..], None),
                None => {
                    sender.upload = Some(Upload::Item(it));
                    return Vec::new();
                }
            },
        };

        let mut records = Vec::new();
        let position = it.position.unwrap_or_else(|| {
            let remaining = expiry.remaining(self.now);
            records.push(it.upload.start(head.clone(), remaining, body_len, sealed.clone()));
            it.upload.offset().map_or(body.len(), |offset| offset as usize)
        });
        let data = body.get(position..).and_then(|rest| rest.chunks(RECORD).next());
        records.extend(data.map(|data| Record::Data(data.to_vec().into()).into()));
        it.position = Some(position + data.map_or(0, <[u8]>::len));
        match sealed.filter(|_| it.position >= Some(body.len())) {
            Some((seal, _)) => {
                records.push(it.upload.end(seal));
                self.pulls.push((at, *sender.route.last().unwrap()));
            }
            None => sender.upload = Some(Upload::Item(it)),
        }
        records
    }

    pub(super) fn item_keep_alive(&self, at: usize, sender: &ItemSender) -> TransferRecord {
        let incoming = match sender.source {
            ItemSource::Fetch(fetch) => self.incoming.get(&(at, fetch)),
            _ => None,
        };
        Record::KeepAlive(incoming.map_or(0, |item| item.body.len() as u32)).into()
    }
}

/// The source of `upload`, if that is `fetch`.
fn fed_by(upload: &mut Upload, fetch: FetchId) -> Option<&mut ItemSource> {
    let Upload::Item(sender) = upload else { return None };
    matches!(sender.source, ItemSource::Fetch(it) if it == fetch).then_some(&mut sender.source)
}
