//! A pass: a server sends one client's request to the origin, and the response goes back to that
//! client alone. It travels over one connection between the two routers, so no cache sees it.
//!
//! The request is the key of a pull, which a server of the first release refuses at once. The
//! response is a series of parts. Each is sealed like an item, under a key that names the request
//! and the part's number, so none can be replayed, reordered or left out.

use bytes::{Bytes, BytesMut};
use cache_common::ItemId;

use super::decoder::TransferRecord;
use super::watchdog::{Liveness, Watchdog};
use crate::host::TransferError;
use crate::item::{BodyHash, Head, ItemError, Key, Lifetime, Seal, Signer, Trust};
use crate::node::EventContext;
use crate::timers;
use crate::wire::stream::{MAX_RECORD, Pull, Record};

/// Opens the variant. No header field has such a name.
const MARK: &str = ":pass ";
/// In place of a status.
const DATA: u16 = 0;
const END: u16 = 1;

/// The request of a pass.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pass(Key);

impl Pass {
    /// `fields` are `name: value` lines, and `nonce` is random. `None` if it is too long.
    pub fn new(url: &str, method: &str, fields: &str, nonce: u128) -> Option<Self> {
        let key = Key::new(url, &format!("{MARK}{method} {nonce:032x}\n{fields}"));
        (key.as_bytes().len() <= Key::MAX_LEN).then_some(Self(key))
    }

    /// The pass that `pull` asks for, if it is one.
    pub fn of(pull: &Pull) -> Option<Self> {
        pull.key.as_ref().filter(|key| key.variant().starts_with(MARK)).cloned().map(Self)
    }

    /// What is asked for.
    pub fn url(&self) -> &str {
        self.0.url()
    }

    /// The host that a server is needed for.
    pub fn host(&self) -> &str {
        self.0.host()
    }

    /// The HTTP method.
    pub fn method(&self) -> &str {
        self.0.variant().split(' ').nth(1).unwrap_or_default()
    }

    /// The client's header fields, as lines.
    pub fn fields(&self) -> &str {
        self.0.variant().split_once('\n').map_or("", |(_, fields)| fields)
    }
}

/// One part of a response: any interim heads, the final head, data, and the end.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PassPart {
    /// A status of at least 100, and header fields as lines.
    Head(u16, Bytes),
    /// The next bytes of the body: at most [`PassPart::MAX_DATA`].
    Data(Bytes),
    /// The body is complete. These are its trailer fields, as lines.
    End(Bytes),
}

impl PassPart {
    /// The most bytes of body in one part.
    pub const MAX_DATA: usize = 64 << 10;
}

/// Names the parts of one response in turn.
#[derive(Debug)]
struct PartKeys(ItemId, u64);

impl PartKeys {
    fn next(&mut self) -> Key {
        self.1 += 1;
        let id: String = self.0.0.iter().map(|byte| format!("{byte:02x}")).collect();
        Key::new(&format!("pass:{id}:{}", self.1), "")
    }
}

/// The server's end of a pass.
#[derive(Debug)]
pub struct PassUpload(PartKeys);

impl PassUpload {
    /// For `pass`.
    pub fn new(pass: &Pass) -> Self {
        Self(PartKeys(pass.0.id(), 0))
    }

    /// The records of the next part.
    pub fn records(
        &mut self,
        part: PassPart,
        signer: Option<&Signer>,
    ) -> Result<[TransferRecord; 3], ItemError> {
        let (status, fields, body) = match part {
            PassPart::Head(status, fields) => (status, fields, Bytes::new()),
            PassPart::Data(data) if data.len() > PassPart::MAX_DATA => {
                return Err(ItemError::TooLong);
            }
            PassPart::Data(data) => (DATA, Bytes::new(), data),
            PassPart::End(fields) => (END, fields, Bytes::new()),
        };
        let head = Head::new(self.0.next(), status, Lifetime(0), &fields)?;
        let seal = Seal::new(&head, &BodyHash::of(&body), body.len() as u64, signer);
        Ok([Record::Data(head.encoded().clone()), Record::Data(body), Record::End(seal)]
            .map(Into::into))
    }
}

/// The end of a pass at the client's router.
#[derive(Debug)]
pub struct PassDownload {
    pass: Pass,
    keys: PartKeys,
    /// As much of the next part as has come.
    partial: BytesMut,
    watchdog: Watchdog,
    needs_signature: bool,
}

impl PassDownload {
    /// For `pass`.
    pub fn new(pass: Pass) -> Self {
        let watchdog = Watchdog::new(timers::LONGEST_WAIT);
        let keys = PartKeys(pass.0.id(), 0);
        Self { keys, pass, partial: BytesMut::new(), watchdog, needs_signature: true }
    }

    /// For what a router says of itself, which needs no key.
    pub fn unsigned(pass: Pass) -> Self {
        Self { needs_signature: false, ..Self::new(pass) }
    }

    /// The record that opens it.
    pub fn request(&self) -> TransferRecord {
        let key = self.pass.0.clone();
        Record::Pull(Pull { id: key.id(), key: Some(key), ..Pull::default() }).into()
    }

    /// Takes the server's next record, and returns the part that it completes, verified.
    pub fn handle(
        &mut self,
        node: &EventContext,
        record: TransferRecord,
    ) -> Result<Option<PassPart>, TransferError> {
        match record {
            TransferRecord::Basic(Record::KeepAlive(_)) => {
                match self.watchdog.keep_alive(0, node.now()) {
                    Liveness::Stalled => Err(TransferError::Lost { progressed: false }),
                    _ => Ok(None),
                }
            }
            TransferRecord::Basic(Record::Refused(refusal)) => Err(TransferError::Refused(refusal)),
            record => {
                let anybody = Trust::default();
                let trust = if self.needs_signature { node.trust() } else { &anybody };
                self.take(record, trust).map_err(TransferError::Bad)
            }
        }
    }

    fn take(
        &mut self,
        record: TransferRecord,
        trust: &Trust,
    ) -> Result<Option<PassPart>, ItemError> {
        match record {
            TransferRecord::Basic(Record::Data(data)) => {
                if self.partial.len() + data.len() > MAX_RECORD {
                    return Err(ItemError::TooLong);
                }
                self.partial.extend_from_slice(&data);
                Ok(None)
            }
            TransferRecord::Basic(Record::End(seal)) => {
                self.watchdog.reset();
                let mut body = std::mem::take(&mut self.partial).freeze();
                let (head, id) = (Head::parse(&mut body)?, self.keys.next().id());
                seal.verify(&id, &head, &BodyHash::of(&body), body.len() as u64, trust)?;
                Ok(Some(match head.status() {
                    DATA => PassPart::Data(body),
                    END => PassPart::End(head.fields()),
                    status => PassPart::Head(status, head.fields()),
                }))
            }
            _ => Err(ItemError::Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Trust;

    fn pass(nonce: u128) -> Pass {
        Pass::new("http://a/b", "HEAD", "accept: */*\r\n", nonce).unwrap()
    }

    fn parts() -> [PassPart; 3] {
        let [fields, data] = ["a: b\r\n", "data"].map(Bytes::from);
        [PassPart::Head(200, fields.clone()), PassPart::Data(data), PassPart::End(fields)]
    }

    /// What a download for `pass(1)` makes of these parts of the answer to `answered`.
    fn receive(
        answered: &Pass,
        order: &[usize],
        trust: &Trust,
    ) -> Result<Vec<PassPart>, ItemError> {
        let (mut upload, mut download) = (PassUpload::new(answered), PassDownload::new(pass(1)));
        let records = parts().map(|part| upload.records(part, None).unwrap());
        let records = order.iter().flat_map(|&at| records[at].clone());
        records.filter_map(|record| download.take(record, trust).transpose()).collect()
    }

    #[test]
    fn a_request_reads_back() {
        let TransferRecord::Basic(Record::Pull(pull)) = PassDownload::new(pass(1)).request() else {
            panic!("it is no pull")
        };
        let read = Pass::of(&pull).unwrap();
        assert_eq!(
            [read.url(), read.method(), read.fields()],
            ["http://a/b", "HEAD", "accept: */*\r\n"]
        );
        assert_eq!(Pass::new("http://a/", "GET", &"x".repeat(Key::MAX_LEN), 0), None);
    }

    #[test]
    fn parts_count_only_in_order_and_for_their_own_request() {
        let anyone = Trust::default();
        assert_eq!(receive(&pass(1), &[0, 1, 2], &anyone), Ok(parts().into()));
        assert_eq!(receive(&pass(1), &[0, 2], &anyone), Err(ItemError::WrongId));
        assert_eq!(receive(&pass(2), &[0], &anyone), Err(ItemError::WrongId));
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_part_with_any_byte_changed_or_missing_is_refused(at: usize, change in 0..=255_u8) {
            let [part, ..] = parts();
            let [head, _, end] = PassUpload::new(&pass(1)).records(part, None).unwrap();
            let TransferRecord::Basic(Record::Data(head)) = head else { panic!("it is no data") };
            let (mut bytes, at) = (head.to_vec(), at % head.len());
            bytes[at] ^= change;
            bytes.truncate(if change == 0 { at } else { head.len() });

            let (mut download, anyone) = (PassDownload::new(pass(1)), Trust::default());
            prop_assert_eq!(download.take(Record::Data(bytes.into()).into(), &anyone), Ok(None));
            prop_assert!(download.take(end, &anyone).is_err());
        }
    }
}
