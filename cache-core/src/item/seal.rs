//! An item's digest, and its server's signature.

use bytes::{Buf, BufMut, Bytes};
use cache_common::pieces::SEGMENT_PIECES;
use cache_common::{ItemId, Version};
use ed25519_dalek::{Signature, Signer as _, SigningKey, VerifyingKey};

use super::error::ItemError;
use super::head::Head;

/// Keeps these signatures from meaning anything in another protocol.
const CONTEXT: &[u8] = b"mesh-cache item 1";
const UNSIGNED: u8 = 0;
const ED25519: u8 = 1;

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
    /// A piece's signature covers other pieces too.
    path: Option<Box<MerklePath>>,
}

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

    /// The same for a piece's, with its path.
    pub const MAX_LEN_WITH_PATH: usize = Self::MAX_LEN + size_of::<MerklePath>();

    /// Whether it has a signature, by whichever key.
    pub fn is_signed(&self) -> bool {
        self.signature.is_some()
    }

    /// Seals an item, as a server does.
    pub fn new(head: &Head, body: &BodyHash, body_len: u64, signer: Option<&Signer>) -> Self {
        let digest = digest(head, body);
        let sign = |signer: &Signer| {
            let bytes = signer.sign(&signed_text(head, &digest, body_len));
            Box::new(Signed { kind: ED25519, bytes, path: None })
        };
        Self { digest, signature: signer.map(sign) }
    }

    pub(crate) fn unsigned(digest: [u8; 32]) -> Self {
        Self { digest, signature: None }
    }

    pub(crate) fn digest(&self) -> &[u8; 32] {
        &self.digest
    }

    pub(crate) fn share_signature(&mut self, bytes: [u8; 64], path: MerklePath) {
        self.signature = Some(Box::new(Signed { kind: ED25519, bytes, path: Some(path.into()) }));
    }

    pub(crate) fn shared_signature(&self) -> Option<(&[u8; 64], &MerklePath)> {
        let signed = self.signature.as_deref().filter(|signed| signed.kind == ED25519)?;
        Some((&signed.bytes, signed.path.as_deref()?))
    }

    /// Takes a seal off the front of `bytes`.
    pub fn parse(bytes: &mut Bytes) -> Result<Self, ItemError> {
        let mut digest = [0; 32];
        bytes.try_copy_to_slice(&mut digest).map_err(|_| ItemError::Malformed)?;
        let signature = match bytes.try_get_u8().map_err(|_| ItemError::Malformed)? {
            UNSIGNED => None,
            kind => {
                let mut signed = Box::new(Signed { kind, bytes: [0; 64], path: None });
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

    /// Takes a seal off the front of `bytes`, and the path of a signed piece if that follows.
    pub fn parse_with_path(bytes: &mut Bytes) -> Result<Self, ItemError> {
        let (mut seal, mut path) = (Self::parse(bytes)?, MerklePath::default());
        if let Some(signed) = &mut seal.signature
            && bytes.try_copy_to_slice(path.as_flattened_mut()).is_ok()
        {
            signed.path = Some(path.into());
        }
        Ok(seal)
    }

    /// Appends what [`Self::parse_with_path`] takes.
    pub fn emit_with_path(&self, out: &mut impl BufMut) {
        self.emit(out);
        if let Some(path) = self.signature.as_ref().and_then(|signed| signed.path.as_ref()) {
            out.put_slice(path.as_flattened());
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
        if trust.0.is_empty() {
            return Ok(());
        }
        let signed = self.signature.as_deref().filter(|signed| signed.kind == ED25519);
        let text = signed_text(head, &self.digest, body_len);
        let trusted = signed.is_some_and(|signed| trust.verifies(&text, &signed.bytes));
        trusted.then_some(()).ok_or(ItemError::Untrusted)
    }
}

/// The siblings on the way from a piece's digest to the signed root, the lowest first.
pub(crate) type MerklePath = [[u8; 32]; SEGMENT_PIECES.ilog2() as usize];
