//! A fast path past hyper, for as long as a connection asks only for plain, fresh hits.
//!
//! Without it the proxy trails nginx. It decides nothing about caching: `lookup` judges the item
//! and makes the response's head, and here that is kept, as bytes, until its Age changes. At the
//! first request that is anything more, hyper takes over, and answers that one.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use cache_core::{ItemId, Version};
use http::{HeaderMap, HeaderValue, Uri, header};
use lru::LruCache;
use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use tokio::time::{Instant, sleep};

use super::{Dispatcher, locate};
use crate::engine::Item;
use crate::net::idle_timeout::IdleTimeout;
use crate::proxy::lookup::Lookup;
use crate::proxy::registry::links;
use crate::proxy::state::ProxyState;
use crate::proxy::target::Target;
use crate::rules::fields::{INERT, strip_internal};
use crate::rules::unkeyed::{self, ASKED_WITH};
use crate::runtime::budget::{BUDGET, Use};

/// A longer request is left to hyper.
const REQUEST_LEN: usize = 1024;

/// Kept heads may take one part in so many of the store's size, within the room left to transfers.
const HEADS_SHARE: u64 = 128;
const MOST_HEAD_BYTES: u64 = 2 << 20;

/// The heap that a kept head takes besides its own bytes and its target's.
const HEAD_COST: usize = 160;

/// Those of the [`INERT`] fields that count for a digest.
const UNKEYED: [&str; 4] = ["user-agent", "accept", "accept-language", "referer"];

/// The most that a hit holds of its own.
const COPY: usize = 32 << 10;

/// Chunks in one write.
const GATHER: usize = 16;

/// The heads that were sent last, by request target.
struct CachedHeads {
    kept: LruCache<Box<str>, CachedHead>,
    bytes: usize,
}

impl Default for CachedHeads {
    fn default() -> Self {
        Self { kept: LruCache::unbounded(), bytes: 0 }
    }
}

impl CachedHeads {
    fn keep(&mut self, target: &str, kept: CachedHead, room: usize) {
        let cost = |target: &str, kept: &CachedHead| {
            target.len() + kept.head.len() + 80 * kept.asked_with.len() + HEAD_COST
        };
        self.bytes += cost(target, &kept);
        self.bytes -= self.kept.put(target.into(), kept).map_or(0, |old| cost(target, &old));
        while self.bytes > room
            && let Some((target, old)) = self.kept.pop_lru()
        {
            self.bytes -= cost(&target, &old);
        }
    }
}

struct CachedHead {
    id: ItemId,
    stamp: Stamp,
    head: Bytes,
    /// The digests of the request fields that it is for. If there are none, it is for any.
    asked_with: Box<[HeaderValue]>,
}

impl CachedHead {
    fn fits(&self, request: &[httparse::Header<'_>]) -> bool {
        self.asked_with.is_empty() || {
            let name = |field: &httparse::Header<'_>| {
                UNKEYED.into_iter().find(|it| field.name.eq_ignore_ascii_case(it))
            };
            let fields = request.iter().filter_map(|field| Some((name(field)?, field.value)));
            self.asked_with.contains(&unkeyed::digest(fields.collect()))
        }
    }
}

/// All that a head depends on but the settings: the item's version, its age in seconds, and the
/// indexes that have been seen.
type Stamp = (Option<Version>, u64, u32);

fn stamp(state: &ProxyState, item: &Item) -> Stamp {
    let age = item.head().lifetime().age(item.remaining());
    (item.version(), age.as_secs(), state.url_state.borrow().repositories.changes())
}

pub(crate) struct FastPath {
    dispatcher: Dispatcher,
    heads: RefCell<CachedHeads>,
}

impl FastPath {
    pub(crate) fn new(dispatcher: Dispatcher) -> Self {
        Self { dispatcher, heads: RefCell::default() }
    }

    /// The settings have changed.
    pub(crate) fn forget_heads(&self) {
        self.heads.take();
    }

    /// Answers until a request needs hyper, and returns what it has read of that one. `None` if the
    /// client has left, or has been silent for `idle`.
    pub(crate) async fn serve(
        &self,
        stream: &mut IdleTimeout,
        idle: Duration,
    ) -> io::Result<Option<BytesMut>> {
        let mut unread = BytesMut::new();
        let mut silence = std::pin::pin!(sleep(idle));
        loop {
            if unread.is_empty() {
                let len = tokio::select! {
                    biased;
                    len = poll_fn(|cx| read_some(stream, &mut unread, cx)) => len?,
                    () = &mut silence => 0,
                };
                if len == 0 {
                    return Ok(None);
                }
            }
            // Its client may be slow to take a short body, which is a copy.
            let hit = BUDGET.take(Use::Transfers, COPY).and_then(|copy| {
                Some((plain_get(&unread, |target, request| self.hit(target, request))?, copy))
            });
            let Some((((head, body), len), mut copy)) = hit else { return Ok(Some(unread)) };
            copy.set(body.first().map(Bytes::len).filter(|&len| len <= COPY).unwrap_or(0));
            unread.advance(len);
            write_all(stream, &head, &body).await?;
            silence.as_mut().reset(Instant::now() + idle);
        }
    }

    /// The head and the body's chunks, if `target` is a plain hit in memory.
    fn hit(&self, target: &str, request: &[httparse::Header<'_>]) -> Option<(Bytes, Rc<[Bytes]>)> {
        let (cache, heads) = (&self.dispatcher.state.cache, &mut *self.heads.borrow_mut());
        let kept = heads.kept.get(target).and_then(|kept| {
            let item = cache
                .stored_in_memory(&kept.id)
                .filter(|item| stamp(&self.dispatcher.state, item) == kept.stamp)?;
            Some((item, kept.fits(request).then(|| kept.head.clone())))
        });
        let (item, head) = match kept {
            Some(kept) => kept,
            None => {
                let (item, kept) = self.look_up(target)?;
                let head = kept.fits(request).then(|| kept.head.clone());
                let room = cache.memory_budget() / HEADS_SHARE;
                heads.keep(target, kept, room.min(MOST_HEAD_BYTES) as usize);
                (item, head)
            }
        };
        let (head, body) = (head?, item.in_memory()?);
        let meter = cache.meter(item.head().key().url());
        cache.touch(&item);
        cache.count_answer(item.provenance(), item.body_len());
        meter.count_exchange();
        meter.count_sent(body.iter().map(Bytes::len).sum());
        Some((head, body))
    }

    fn look_up(&self, target: &str) -> Option<(Item, CachedHead)> {
        let Dispatcher { state, files } = &self.dispatcher;
        let uri = Uri::try_from(target).ok()?;
        let target = Target::new(state, locate::by_target(&uri, &state.settings().options)?);
        let lookup = Lookup::new(&target, files, http::Method::GET, HeaderMap::new());
        let item = lookup.unvaried()?;
        // Taken first, so that a head made across the turn of a second is not kept for the next.
        let stamp = stamp(state, &item);
        let mut fields = lookup.plain_hit(&item)?;
        // Its links may have to be rewritten.
        if state
            .mirror_of(&target.url, |it| {
                links::index_of((&target.url, it), target.resource, &fields)
            })
            .is_some()
        {
            return None;
        }
        // Copies, so that they do not keep the item's head.
        let copy = |digest: &HeaderValue| HeaderValue::from_bytes(digest.as_bytes()).ok();
        let asked_with = fields.get_all(ASKED_WITH).iter().map(copy).collect::<Option<_>>()?;
        strip_internal(&mut fields);
        fields.append(header::VIA, state.via.clone());
        fields.insert(header::CONTENT_LENGTH, item.body_len()?.into());
        // hyper would add one.
        fields.get(header::DATE)?;
        let kept =
            CachedHead { id: item.head().key().id(), stamp, head: encode(&fields), asked_with };
        Some((item, kept))
    }
}

/// Appends what has come to `unread`. A connection that waits has no buffer.
pub(crate) fn read_some(
    stream: &mut IdleTimeout,
    unread: &mut BytesMut,
    cx: &mut Context<'_>,
) -> Poll<io::Result<usize>> {
    ready!(stream.poll_readable(cx))?;
    let mut bytes = [MaybeUninit::uninit(); REQUEST_LEN];
    let mut bytes = ReadBuf::uninit(&mut bytes);
    ready!(Pin::new(stream).poll_read(cx, &mut bytes))?;
    unread.extend_from_slice(bytes.filled());
    Poll::Ready(Ok(bytes.filled().len()))
}

/// The `answer` to the request that `bytes` start with, and its length, if it is whole, has no body,
/// and asks for nothing but the item.
fn plain_get<T>(
    bytes: &[u8],
    answer: impl FnOnce(&str, &[httparse::Header<'_>]) -> Option<T>,
) -> Option<(T, usize)> {
    let mut fields = [httparse::EMPTY_HEADER; INERT.len() + 2];
    let mut request = httparse::Request::new(&mut fields);
    let httparse::Status::Complete(len) = request.parse(bytes).ok()? else { return None };
    let plain = (request.method, request.version) == (Some("GET"), Some(1))
        && request.headers.iter().all(|field| is_inert(field.name, field.value));
    Some((answer(request.path.filter(|_| plain)?, request.headers)?, len))
}

fn is_inert(name: &str, value: &[u8]) -> bool {
    let is = |known: &&str| name.eq_ignore_ascii_case(known);
    INERT.iter().any(is)
        || ["connection", "proxy-connection"].iter().any(is)
            && value.eq_ignore_ascii_case(b"keep-alive")
}

/// With names in title case, as hyper writes them.
fn encode(fields: &HeaderMap) -> Bytes {
    let mut head = Vec::with_capacity(512);
    head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    for (name, value) in fields {
        let start = head.len();
        head.extend_from_slice(name.as_ref());
        for word in head[start..].split_inclusive_mut(|&byte| byte == b'-') {
            word[0].make_ascii_uppercase();
        }
        [b": ", value.as_bytes(), b"\r\n"].iter().for_each(|piece| head.extend_from_slice(piece));
    }
    head.extend_from_slice(b"\r\n");
    Bytes::copy_from_slice(&head)
}

async fn write_all(stream: &mut IdleTimeout, head: &Bytes, body: &[Bytes]) -> io::Result<()> {
    let mut pieces = [head].into_iter().chain(body).peekable();
    while pieces.peek().is_some() {
        let mut slices = [IoSlice::new(&[]); 1 + GATHER];
        let count =
            slices.iter_mut().zip(&mut pieces).map(|(to, it)| *to = IoSlice::new(it)).count();
        let mut left = &mut slices[..count];
        while !left.is_empty() {
            match stream.write_vectored(left).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => IoSlice::advance_slices(&mut left, written),
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kept_heads_stay_within_their_room() {
        let mut heads = CachedHeads::default();
        for number in 0..100 {
            let head = vec![0; 100 + number % 2].into();
            let kept = CachedHead {
                id: ItemId([0; 16]),
                stamp: (None, 0, 0),
                head,
                asked_with: [].into(),
            };
            heads.keep(&format!("/{:02}", number / 2), kept, 1000);
        }
        assert_eq!((heads.kept.len(), heads.bytes), (3, 3 * (3 + 101 + HEAD_COST)));
    }

    #[test]
    fn a_digest_here_covers_the_same_fields_as_elsewhere() {
        for name in INERT {
            let counts = unkeyed::Class::of(&name.parse().unwrap()) != unkeyed::Class::Neutral;
            assert_eq!(UNKEYED.contains(&name), counts, "{name}");
        }
    }

    #[test]
    fn only_a_whole_get_with_inert_fields_is_plain() {
        let plain_get = |bytes: &[u8]| plain_get(bytes, |target, _| Some(target.to_owned()));
        let plain = "GET /a HTTP/1.1\r\nHost: h\r\nProxy-Connection: Keep-Alive\r\n\r\n";
        assert_eq!(plain_get(format!("{plain}GET").as_bytes()), Some(("/a".into(), plain.len())));
        for (old, new) in [
            ("GET", "HEAD"),
            ("1.1", "1.0"),
            ("Keep-Alive", "close"),
            ("Host: h", "Content-Length: 4"),
            ("Host: h", "Transfer-Encoding: chunked"),
            ("Host: h", "Range: bytes=1-"),
            ("Host: h", "Cookie: a=b"),
            ("Host: h", "Via: 1.1 other"),
            ("Host:", "Host :"),
            ("\r\n\r\n", "\r\n"),
        ] {
            assert_eq!(plain_get(plain.replace(old, new).as_bytes()), None, "{new}");
        }
    }
}
