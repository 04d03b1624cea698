//! Noting the digests that an index gives its files, as it streams by.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use http::{HeaderMap, Response};
use hyper::body::Body;

use super::scan::{ScanToken, Scanner};
use crate::message::payload::{Chunks, Payload};
use crate::proxy::state::ProxyState;
use crate::proxy::state::digests::{Digest, hex_of_integrity, key};
use crate::rules::url::Url;

/// The most text of one index that is read.
const MAX_TEXT: usize = 256 << 20;

/// Notes the digests in the index at `url`, as its body is read.
pub(crate) fn learn(state: &Rc<ProxyState>, url: &Url, response: &mut Response<Payload>) {
    let (scanner, len) = (Scanner::new(response.headers()), response.body().size_hint().exact());
    let body = std::mem::replace(response.body_mut(), Payload::EMPTY);
    let entry = ListedDigest::new(state, url);
    *response.body_mut() =
        Payload::generated(Learning { body, left: len, scanner, text: 0, entry }, len);
}

/// What has been read of the file that the index is describing.
pub(super) struct ListedDigest {
    state: Rc<ProxyState>,
    index: Url,
    /// A link, or with a version a crate.
    name: String,
    version: Option<String>,
    digest: Option<Digest>,
}

impl ListedDigest {
    pub(super) fn new(state: &Rc<ProxyState>, index: &Url) -> Self {
        let (state, index) = (Rc::clone(state), index.clone());
        Self { state, index, name: String::new(), version: None, digest: None }
    }

    pub(super) fn take(&mut self, token: ScanToken<'_>) -> Option<String> {
        match token {
            ScanToken::Value { object, field, text } => match (object, field) {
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
            ScanToken::End("files" | "dist" | "") => _ = self.end(),
            _ => {}
        }
        None
    }

    fn end(&mut self) -> Option<()> {
        let (name, version) = (std::mem::take(&mut self.name), self.version.take());
        let digest = self.digest.take().filter(|_| !name.is_empty())?;
        let table = &mut *self.state.digests.borrow_mut();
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
    entry: ListedDigest,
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
