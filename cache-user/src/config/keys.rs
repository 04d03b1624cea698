//! Signing keys as text: a prefix that says which half it is, and 64 hex digits.

use anyhow::Result;
use ed25519_dalek::{SigningKey, VerifyingKey};

const PUBLIC: &str = "ed25519:";
pub(super) const SECRET: &str = "ed25519-secret:";

// BLAKE3's hash type is 32 bytes that read and print as hex.
fn hex(bytes: [u8; 32]) -> impl std::fmt::Display {
    blake3::Hash::from_bytes(bytes)
}

pub(super) fn unhex(text: &str, prefix: &str) -> Option<[u8; 32]> {
    blake3::Hash::from_hex(text.trim().strip_prefix(prefix)?).ok().map(Into::into)
}

pub(crate) fn format_public(key: &VerifyingKey) -> String {
    format!("{PUBLIC}{}", hex(key.to_bytes()))
}

pub(crate) fn format_secret(key: &SigningKey) -> String {
    format!("{SECRET}{}", hex(key.to_bytes()))
}

pub(crate) fn parse_public(text: &str) -> Result<VerifyingKey, &'static str> {
    let key = unhex(text, PUBLIC).and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
    key.filter(|key| !key.is_weak())
        .ok_or("give a public key as `keygen` printed it: ed25519: and 64 hex digits")
}
