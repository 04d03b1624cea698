//! Checks a file against the digest that its URL, its response or its index gives, so that a bad
//! copy is not kept. Clients still check for themselves.

use std::io;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use hyper::body::Body;
use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};

use crate::message::payload::{Chunks, Payload};
use crate::rules::packages::registries::Registry;
use crate::rules::url::{Url, decode};
use crate::runtime::budget::{BUDGET, Permit, Use};

/// The table has so many rows, each with the latest entries that fell on it.
const ROWS: usize = 8192;
const ROW_LEN: usize = 4;

/// The start of a digest. That is enough against a fault, and an origin that means harm can lie in
/// its index too. The lowest bit is set for SHA-512.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(u64);

impl Digest {
    pub(in crate::proxy) fn new(start: u64, is_sha512: bool) -> Self {
        Self(start & !1 | u64::from(is_sha512))
    }

    pub(crate) fn of_hex(hex: &str) -> Option<Self> {
        let start = u64::from_str_radix(hex.get(..16)?, 16).ok()?;
        matches!(hex.len(), 64 | 128).then(|| Self::new(start, hex.len() == 128))
    }

    pub(crate) fn to_field(self) -> HeaderValue {
        self.0.into()
    }

    pub(crate) fn check(self) -> Check {
        Check(
            self,
            if self.0 & 1 == 1 { Box::new(Sha512::default()) } else { Box::new(Sha256::default()) },
        )
    }
}

/// The digest in an `integrity` field of npm, in hex.
pub(crate) fn hex_of_integrity(text: &str) -> Option<String> {
    const DIGITS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let base64 = text.split(' ').find_map(|it| it.strip_prefix("sha512-"))?;
    let (mut bits, mut count, mut hex) = (0_usize, 0, String::new());
    for digit in base64.chars().filter(|it| !matches!(it, '\\' | '=')) {
        (bits, count) = (bits << 6 | DIGITS.find(digit)?, count + 6);
        while count >= 4 {
            count -= 4;
            hex.extend(char::from_digit((bits >> count & 15) as u32, 16));
        }
    }
    hex.get(..128).map(str::to_owned)
}

/// Takes a file's bytes in order.
pub(crate) struct Check(Digest, Box<dyn DynDigest>);

impl Check {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.1.update(bytes);
    }

    pub(crate) fn passes(self) -> bool {
        let digest = self.1.finalize();
        let start = digest.first_chunk().copied().map(u64::from_be_bytes);
        start.is_some_and(|it| Digest::new(it, digest.len() == 64) == self.0)
    }
}

/// `body`, which breaks off before its last bytes unless it has `digest`.
pub(crate) fn checked(body: Payload, digest: Digest, url: &Url) -> Payload {
    let len = body.size_hint().exact();
    Payload::generated(
        CheckedBody { body, left: len, check: Some(digest.check()), url: url.clone() },
        len,
    )
}

pub(crate) fn warn_of_mismatch(url: &Url) {
    log::warn!("{:?} does not have its digest, so it is not kept", url.as_str());
}

struct CheckedBody {
    body: Payload,
    left: Option<u64>,
    check: Option<Check>,
    url: Url,
}

impl Chunks for CheckedBody {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let chunk = self.body.next_data(&mut HeaderMap::new()).await?;
        if let (Some(chunk), Some(check)) = (&chunk, &mut self.check) {
            check.update(chunk);
            self.left = self.left.map(|it| it.saturating_sub(chunk.len() as u64));
        }
        let is_last = chunk.is_none() || self.left == Some(0);
        if self.check.take_if(|_| is_last).is_some_and(|it| !it.passes()) {
            warn_of_mismatch(&self.url);
            return Err(io::Error::other("it does not have its digest"));
        }
        Ok(chunk)
    }
}

/// The digests that indexes have lately given. It takes no memory until one has passed.
#[derive(Default)]
pub(crate) struct Digests {
    rows: Vec<[(u64, Digest); ROW_LEN]>,
    _memory: Option<Permit>,
}

impl Digests {
    pub(crate) fn get(&self, registry: Registry, url: &Url) -> Option<Digest> {
        let key = match (registry, url.file_name()) {
            (Registry::Cargo, "download") => {
                let mut segments = url.path().rsplit('/').skip(1);
                let (version, name) = (segments.next()?, segments.next()?);
                key(&format!("{name}-{version}.crate"))
            }
            (Registry::Cargo, name) => key(name),
            _ => key(url.without_query()),
        };
        self.find(key).filter(|&it| it != Digest::default())
    }

    pub(crate) fn find(&self, key: u64) -> Option<Digest> {
        self.rows.get(key as usize % ROWS)?.iter().find(|it| it.0 == key).map(|it| it.1)
    }

    pub(crate) fn put(&mut self, key: u64, digest: Digest) {
        if self.rows.is_empty() {
            self.rows = vec![Default::default(); ROWS];
            self._memory = Some(BUDGET.charge(Use::Decoders, size_of_val(&*self.rows)));
        }
        let row = &mut self.rows[key as usize % ROWS];
        let at = row.iter().position(|it| it.0 == key).unwrap_or(ROW_LEN - 1);
        row[at] = (key, digest);
        row[..=at].rotate_right(1);
    }
}

/// Of a file's URL. A crate's index does not have that, so it is known by its file's name.
pub(in crate::proxy) fn key(name: &str) -> u64 {
    u64::from_le_bytes(*blake3::hash(&decode(name)).as_bytes().first_chunk().unwrap_or(&[0; 8]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_digest_is_checked_in_either_spelling() {
        let integrity = "sha1-x sha512-3a81oZNherrMQXNJriBBMRLm+k6JqX6iCp7u5ktV05ohkpkqJ0\\/BqDa6PCOj/uu9RU1EI2Q86A4qmslPpUyknw==";
        let sha256 = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        for hex in [&hex_of_integrity(integrity).unwrap(), sha256] {
            for (bytes, passes) in [(b"abc", true), (b"abd", false)] {
                let mut check = Digest::of_hex(hex).unwrap().check();
                check.update(bytes);
                assert_eq!(check.passes(), passes, "{hex}");
            }
        }
        assert_eq!(hex_of_integrity("sha512-3a81"), None);
    }

    #[test]
    fn the_table_is_bounded_and_keeps_the_latest() {
        let mut table = Digests::default();
        (0..100_000).for_each(|it| table.put(key(&format!("a-{it}.0.0+b.crate")), Digest(it)));
        let get =
            |path: &str| table.get(Registry::Cargo, &format!("http://h/{path}").parse().unwrap());
        assert_eq!(get("a/99999.0.0%2Bb/download"), Some(Digest(99_999)));
        assert_eq!(get("a/a-99998.0.0+b.crate"), Some(Digest(99_998)));
        assert_eq!((get("a/1.0.0/download"), table.rows.len()), (None, ROWS));
    }
}
