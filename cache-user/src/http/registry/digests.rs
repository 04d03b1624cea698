//! Checks a file against the digest that its URL, its response or its index gives, so that a bad
//! copy is not kept. Clients still check for themselves.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response};
use hyper::body::Body;
use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};

use super::scan::{Scanner, Token};
use crate::budget::{BUDGET, Permit, Use};
use crate::http::payload::{Chunks, Payload};
use crate::http::policy::registries::Registry;
use crate::http::shared::Shared;
use crate::http::url::{Url, decode};

/// The table has so many rows, each with the latest entries that fell on it.
const ROWS: usize = 8192;
const ROW_LEN: usize = 4;
/// The most text of one index that is read.
const MAX_TEXT: usize = 256 << 20;

/// The start of a digest. That is enough against a fault, and an origin that means harm can lie in
/// its index too. The lowest bit is set for SHA-512.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(u64);

impl Digest {
    fn new(start: u64, is_sha512: bool) -> Self {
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
pub(in crate::http) fn checked(body: Payload, digest: Digest, url: &Url) -> Payload {
    let len = body.size_hint().exact();
    Payload::generated(
        Checked { body, left: len, check: Some(digest.check()), url: url.clone() },
        len,
    )
}

pub(in crate::http) fn warn_of_mismatch(url: &Url) {
    log::warn!("{:?} does not have its digest, so it is not kept", url.as_str());
}

struct Checked {
    body: Payload,
    left: Option<u64>,
    check: Option<Check>,
    url: Url,
}

impl Chunks for Checked {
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
pub(in crate::http) struct Digests {
    rows: Vec<[(u64, Digest); ROW_LEN]>,
    _memory: Option<Permit>,
}

impl Digests {
    pub(in crate::http) fn get(&self, registry: Registry, url: &Url) -> Option<Digest> {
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

    fn find(&self, key: u64) -> Option<Digest> {
        self.rows.get(key as usize % ROWS)?.iter().find(|it| it.0 == key).map(|it| it.1)
    }

    fn put(&mut self, key: u64, digest: Digest) {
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
fn key(name: &str) -> u64 {
    u64::from_le_bytes(*blake3::hash(&decode(name)).as_bytes().first_chunk().unwrap_or(&[0; 8]))
}

/// Notes the digests in the index at `url`, as its body is read.
pub(in crate::http) fn learn(shared: &Rc<Shared>, url: &Url, response: &mut Response<Payload>) {
    let (scanner, len) = (Scanner::new(response.headers()), response.body().size_hint().exact());
    let body = std::mem::replace(response.body_mut(), Payload::EMPTY);
    let entry = Entry::new(shared, url);
    *response.body_mut() =
        Payload::generated(Learning { body, left: len, scanner, text: 0, entry }, len);
}

/// What has been read of the file that the index is describing.
pub(super) struct Entry {
    shared: Rc<Shared>,
    index: Url,
    /// A link, or with a version a crate.
    name: String,
    version: Option<String>,
    digest: Option<Digest>,
}

impl Entry {
    pub(super) fn new(shared: &Rc<Shared>, index: &Url) -> Self {
        let (shared, index) = (Rc::clone(shared), index.clone());
        Self { shared, index, name: String::new(), version: None, digest: None }
    }

    pub(super) fn take(&mut self, token: Token<'_>) -> Option<String> {
        match token {
            Token::Value { object, field, text } => match (object, field) {
                ("files", "url") | ("dist", "tarball") | ("", "name") => self.name = text.into(),
                ("", "vers") => self.version = Some(text.into()),
                ("hashes", "sha256") | ("", "cksum") => self.digest = Digest::of_hex(text),
                ("dist", "integrity") => self.digest = Digest::of_hex(&hex_of_integrity(text)?),
                (_, "href") => {
                    let (link, hex) = text.split_once("#sha256=")?;
                    (self.name, self.digest) = (link.into(), Digest::of_hex(hex));
                    self.end();
                }
                _ => {}
            },
            Token::End("files" | "dist" | "") => _ = self.end(),
            _ => {}
        }
        None
    }

    fn end(&mut self) -> Option<()> {
        let (name, version) = (std::mem::take(&mut self.name), self.version.take());
        let digest = self.digest.take().filter(|_| !name.is_empty())?;
        let table = &mut *self.shared.digests.borrow_mut();
        match version {
            Some(version) => {
                // A crate never changes, so another digest is that of another registry's crate.
                let key = key(&format!("{name}-{version}.crate"));
                let is_ambiguous = table.find(key).is_some_and(|it| it != digest);
                table.put(key, if is_ambiguous { Digest::default() } else { digest });
            }
            None => table
                .put(key(self.index.join(&name.replace("\\/", "/")).ok()?.without_query()), digest),
        }
        Some(())
    }
}

struct Learning {
    body: Payload,
    left: Option<u64>,
    scanner: Option<Scanner>,
    text: usize,
    entry: Entry,
}

impl Chunks for Learning {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let chunk = self.body.next_data(&mut HeaderMap::new()).await?;
        self.left =
            self.left.map(|it| it.saturating_sub(chunk.as_ref().map_or(0, Bytes::len) as u64));
        // A reader that knows the length does not ask for the end.
        let end = (self.left == Some(0)).then_some(None);
        for fed in [chunk.clone()].into_iter().chain(end) {
            self.scanner.iter_mut().for_each(|it| it.feed(fed.clone()));
            while let Some(scanner) = &mut self.scanner {
                match scanner.step(&mut |token| self.entry.take(token)) {
                    Ok(None) => break,
                    Ok(Some(text)) if self.text < MAX_TEXT => self.text += text.len(),
                    _ => self.scanner = None,
                }
                tokio::task::consume_budget().await;
            }
        }
        Ok(chunk)
    }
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
