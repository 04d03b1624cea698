//! The hashes that indexes give.

use serde::{Deserialize, Serialize};

/// Marks the hash of the first block of an apk package, which has the hashes of its files.
pub(super) const OF_ADB: &str = "adb:";

/// SHA-256 or SHA-512, in lower-case hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hash(pub(super) String);

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Hash {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let is_hash =
            matches!(text.len(), 64 | 128) && text.bytes().all(|it| it.is_ascii_hexdigit());
        is_hash.then(|| Self(text.to_ascii_lowercase()))
    }

    /// Of a field that must hold one. If it does not, no file matches.
    pub(crate) fn of_field(text: &str) -> Self {
        Self::parse(text).unwrap_or_else(|| Self("malformed".into()))
    }

    /// SHA-256, which apk may cut to 160 bits.
    pub(super) fn of_adb(bytes: &[u8]) -> Option<Self> {
        matches!(bytes.len(), 20 | 32).then(|| Self(format!("{OF_ADB}{}", hex(bytes))))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}
