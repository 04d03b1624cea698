//! Signed orders. Each names the very bytes that it is about, so a replay touches no other version.

use bytes::{Buf, BufMut};
use cache_common::ItemId;

use crate::item::{BodyHash, Key, Signer, Trust};
use crate::pieces::FileId;
use crate::wire::{WireError, repeat, take};

/// Keeps these signatures from meaning anything else.
const CONTEXT: &[u8] = b"mesh-cache order 1";

/// Names one version of one URL's body. Unlike an item's version, it outlasts a validation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ContentId(pub ItemId);

impl ContentId {
    /// For a whole item.
    pub fn of_item(id: &ItemId, body: &BodyHash) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key("mesh-cache content 1");
        Self(ItemId::from_hash(hasher.update(&id.0).update(&body.0).finalize().as_bytes()))
    }

    /// The large file that it names, if it names one.
    pub fn as_file(self) -> FileId {
        FileId(self.0)
    }
}

impl From<FileId> for ContentId {
    fn from(file: FileId) -> Self {
        Self(file.0)
    }
}

/// What the mesh is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Instruction {
    /// Keep a file in shares.
    Spread {
        /// The version.
        content: ContentId,
        /// Its length, at most [`Order::MAX_SPREAD`].
        len: u64,
        /// Its URL, of at most [`Order::MAX_URL`] bytes.
        url: String,
    },
    /// Let go of those shares. It has nothing to do with a release of software.
    Release(ContentId),
    /// Drop these versions, of which there are at most [`Order::MAX_PURGED`].
    Purge(Vec<ContentId>),
}

/// An instruction about one URL, with its author's signature if there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    url: ItemId,
    serial: u64,
    instruction: Instruction,
    signature: Option<[u8; 64]>,
}

impl Order {
    /// The longest URL that fits one datagram.
    pub const MAX_URL: usize = 1024;
    /// The longest file that can be spread: 16 GiB.
    pub const MAX_SPREAD: u64 = 16 << 30;
    /// The most versions in one purge.
    pub const MAX_PURGED: usize = 64;

    /// `url` is the id of the URL with no variant. Of two orders about the same content, the one
    /// with the higher `serial` holds.
    pub fn new(
        url: ItemId,
        serial: u64,
        instruction: Instruction,
        signer: Option<&Signer>,
    ) -> Self {
        let unsigned = Self { url, serial, instruction, signature: None };
        Self { signature: signer.map(|it| it.sign(&unsigned.signed_text())), ..unsigned }
    }

    /// As given to [`Self::new`].
    pub fn url(&self) -> ItemId {
        self.url
    }

    /// As given to [`Self::new`].
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// As given to [`Self::new`].
    pub fn instruction(&self) -> &Instruction {
        &self.instruction
    }

    /// Whether one of these keys has signed it. With no key, none has.
    pub fn is_signed_by(&self, trust: &Trust) -> bool {
        self.signature.is_some_and(|signature| trust.verifies(&self.signed_text(), &signature))
    }

    fn signed_text(&self) -> Vec<u8> {
        let mut text = CONTEXT.to_vec();
        self.emit_unsigned(&mut text);
        text
    }

    fn emit_unsigned(&self, out: &mut Vec<u8>) {
        out.put_slice(&self.url.0);
        out.put_u64(self.serial);
        match &self.instruction {
            Instruction::Spread { content, len, url } => {
                out.put_u8(1);
                out.put_slice(&content.0.0);
                out.put_u64(*len);
                out.put_u16(url.len() as u16);
                out.put_slice(url.as_bytes());
            }
            Instruction::Release(content) => {
                out.put_u8(2);
                out.put_slice(&content.0.0);
            }
            Instruction::Purge(contents) => {
                out.put_slice(&[3, contents.len() as u8]);
                contents.iter().for_each(|content| out.put_slice(&content.0.0));
            }
        }
    }

    /// Appends its encoding.
    pub fn emit(&self, out: &mut Vec<u8>) {
        self.emit_unsigned(out);
        out.put_u8(self.signature.is_some().into());
        out.extend(self.signature.iter().flatten());
    }

    /// Takes an order off the front of `bytes`.
    pub fn parse(bytes: &mut &[u8]) -> Result<Self, WireError> {
        let (id, serial) = (take(bytes)?, bytes.try_get_u64()?);
        let instruction = match bytes.try_get_u8()? {
            1 => {
                let (content, len) = (ContentId(take(bytes)?), bytes.try_get_u64()?);
                let url_len = usize::from(bytes.try_get_u16()?);
                let url = bytes.split_off(..url_len).ok_or(WireError::Length)?;
                let url = str::from_utf8(url).map_err(|_| WireError::Field)?;
                if len > Self::MAX_SPREAD || url_len > Self::MAX_URL || Key::new(url, "").id() != id
                {
                    return Err(WireError::Field);
                }
                Instruction::Spread { content, len, url: url.to_owned() }
            }
            2 => Instruction::Release(ContentId(take(bytes)?)),
            3 => {
                let count = usize::from(bytes.try_get_u8()?);
                if count > Self::MAX_PURGED {
                    return Err(WireError::Field);
                }
                Instruction::Purge(repeat(count, || take(bytes).map(ContentId))?)
            }
            _ => return Err(WireError::UnknownKind),
        };
        let signature = match bytes.try_get_u8()? {
            0 => None,
            1 => Some(take(bytes)?),
            _ => return Err(WireError::UnknownKind),
        };
        Ok(Self { url: id, serial, instruction, signature })
    }
}
