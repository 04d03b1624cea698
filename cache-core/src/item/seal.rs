//! An item's digest, and its server's signature.

use bytes::{Buf, BufMut, Bytes};
use cache_common::{ItemId, Version};
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};

use super::{Head, ItemError};

/// Keeps these signatures from meaning anything in another protocol.
const CONTEXT: &[u8] = b"mesh-cache item 1";
const PIECE_CONTEXT: &[u8] = b"mesh-cache piece 1";

/// BLAKE3 of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyHash(pub [u8; 32]);

impl BodyHash {
    /// Hashes a whole body.
    pub fn of(body: &[u8]) -> Self {
        Self(blake3::hash(body).into())
    }
}

/// A server's secret key.
#[derive(Clone, Debug)]
pub struct Signer(pub SigningKey);

/// The keys whose items a node accepts. With none, it accepts any whole item.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trust(pub Vec<VerifyingKey>);

impl Signer {
    pub(crate) fn sign(&self, text: &[u8]) -> [u8; 64] {
        self.0.sign(text).to_bytes()
    }
}

impl Trust {
    /// Whether one of its keys made `signature`.
    pub(crate) fn verifies(&self, text: &[u8], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_bytes(signature);
        self.0.iter().any(|key| key.verify_strict(text, &signature).is_ok())
    }
}

/// The digest of an item or a piece, and its server's signature if there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seal {
    digest: [u8; 32],
    /// Boxed because most meshes sign nothing.
    signature: Option<Box<Signed>>,
}

/// A kind that this version does not know is carried along, and counts as no signature.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Signed {
    kind: u8,
    bytes: [u8; 64],
}

const UNSIGNED: u8 = 0;
const ED25519: u8 = 1;

fn digest(head: &Head, body: &BodyHash) -> [u8; 32] {
    blake3::Hasher::new().update(head.encoded()).update(&body.0).finalize().into()
}

fn signed_text(head: &Head, digest: &[u8; 32], body_len: u64) -> Vec<u8> {
    let (id, lifetime) = (head.key().id(), head.lifetime().0);
    [CONTEXT, &id.0, digest, &body_len.to_be_bytes(), &lifetime.to_be_bytes()].concat()
}

impl Seal {
    /// The encoded length of a signed one.
    pub const MAX_LEN: usize = 32 + 1 + 64;

    /// Seals an item, as a server does.
    pub fn new(head: &Head, body: &BodyHash, body_len: u64, signer: Option<&Signer>) -> Self {
        let digest = digest(head, body);
        Self::signed(digest, || signed_text(head, &digest, body_len), signer)
    }

    /// `name` says which piece of which file `data` is.
    pub(crate) fn of_piece(name: &[u8; 32], data: &[u8], signer: Option<&Signer>) -> Self {
        let digest = blake3::keyed_hash(name, data).into();
        Self::signed(digest, || [PIECE_CONTEXT, name, &digest].concat(), signer)
    }

    fn signed(digest: [u8; 32], text: impl Fn() -> Vec<u8>, signer: Option<&Signer>) -> Self {
        let signed = |it: &Signer| Box::new(Signed { kind: ED25519, bytes: it.sign(&text()) });
        Self { digest, signature: signer.map(signed) }
    }

    /// Takes a seal off the front of `bytes`.
    pub fn parse(bytes: &mut Bytes) -> Result<Self, ItemError> {
        let mut digest = [0; 32];
        bytes.try_copy_to_slice(&mut digest).map_err(|_| ItemError::Malformed)?;
        let signature = match bytes.try_get_u8().map_err(|_| ItemError::Malformed)? {
            UNSIGNED => None,
            kind => {
                let mut signed = Box::new(Signed { kind, bytes: [0; 64] });
                bytes.try_copy_to_slice(&mut signed.bytes).map_err(|_| ItemError::Malformed)?;
                Some(signed)
            }
        };
        Ok(Self { digest, signature })
    }

    /// Appends its encoding.
    pub fn emit(&self, out: &mut impl BufMut) {
        out.put_slice(&self.digest);
        out.put_u8(self.signature.as_ref().map_or(UNSIGNED, |signed| signed.kind));
        if let Some(signed) = &self.signature {
            out.put_slice(&signed.bytes);
        }
    }

    /// How many bytes [`Self::emit`] appends.
    pub fn encoded_len(&self) -> usize {
        if self.signature.is_some() { Self::MAX_LEN } else { Self::MAX_LEN - 64 }
    }

    /// The start of the digest.
    pub fn version(&self) -> Version {
        Version::from_hash(&self.digest)
    }

    /// Checks that `head` and a body with this hash and length are item `id`, whole and trusted.
    pub fn verify(
        &self,
        id: &ItemId,
        head: &Head,
        body: &BodyHash,
        body_len: u64,
        trust: &Trust,
    ) -> Result<(), ItemError> {
        if head.key().id() != *id {
            return Err(ItemError::WrongId);
        }
        if digest(head, body) != self.digest {
            return Err(ItemError::WrongDigest);
        }
        self.verify_signature(head, body_len, trust)
    }

    /// Checks the signature alone, which needs no body.
    pub fn verify_signature(
        &self,
        head: &Head,
        body_len: u64,
        trust: &Trust,
    ) -> Result<(), ItemError> {
        self.is_trusted(|| signed_text(head, &self.digest, body_len), trust)
    }

    pub(crate) fn verify_piece(
        &self,
        name: &[u8; 32],
        data: &[u8],
        trust: &Trust,
    ) -> Result<(), ItemError> {
        if blake3::keyed_hash(name, data) != self.digest {
            return Err(ItemError::WrongDigest);
        }
        self.is_trusted(|| [PIECE_CONTEXT, name, &self.digest].concat(), trust)
    }

    fn is_trusted(&self, text: impl Fn() -> Vec<u8>, trust: &Trust) -> Result<(), ItemError> {
        if trust.0.is_empty() {
            return Ok(());
        }
        let signed = self.signature.as_deref().filter(|signed| signed.kind == ED25519);
        let trusted = signed.is_some_and(|signed| trust.verifies(&text(), &signed.bytes));
        trusted.then_some(()).ok_or(ItemError::Untrusted)
    }
}
