//! The bodies of requests and replies, in bounded memory.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use cache_core::quantity::Size;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::json::{self, CHUNK, JsonStream};
use crate::pins::limits::{MAX_NAMES, MAX_PINS};
use crate::runtime::budget::{BUDGET, Permit, Use};

/// The longest argument that is one URL, and that is a list of them.
pub(super) const ONE_URL: usize = 32 << 10;
pub(super) const LIST: usize = MAX_NAMES + (512 << 10);

/// The most strings in a list. Each takes memory, however short it is.
const MAX_STRINGS: usize = 16 * MAX_PINS;

/// So much of a body that is too long is read, so that its sender gets to read the refusal.
const DRAINED: usize = 64 << 20;

/// What a long reply has in memory: its connection's buffer, a chunk, and what it is to list.
const STREAMING: usize = 256 << 10;

pub(super) struct Argument {
    pub text: String,
    /// For the text, and for what is parsed from it.
    _permit: Permit,
}

impl Argument {
    pub(super) async fn read(mut body: Incoming, limit: usize) -> Result<Self, String> {
        let (mut permit, mut bytes, mut len) = (BUDGET.charge(Use::Transfers, 0), Vec::new(), 0);
        while len < DRAINED
            && let Some(frame) = body.frame().await
        {
            let data = frame.map_err(|error| error.to_string())?.into_data().unwrap_or_default();
            len += data.len();
            if len <= limit {
                permit.set(2 * len);
                bytes.extend(data);
            }
        }
        if len > limit {
            return Err(format!("that is over the limit of {} for a command", Size(limit as u64)));
        }
        let text = String::from_utf8(bytes).map_err(|_| "that is not UTF-8")?;
        Ok(Self { text, _permit: permit })
    }

    /// As a list in JSON.
    pub(super) fn list<T: DeserializeOwned>(self) -> Result<T, String> {
        let entries =
            json::from_slice::<Vec<IgnoredAny>>(self.text.as_bytes()).map_or(0, |it| it.len());
        if entries > MAX_PINS {
            return Err(format!("a router takes at most {MAX_PINS} pins"));
        }
        if self.text.bytes().filter(|&byte| byte == b'"').count() > 2 * MAX_STRINGS {
            return Err(format!("a command takes at most {MAX_STRINGS} URLs and patterns"));
        }
        json::from_slice(self.text.as_bytes()).map_err(|error| error.to_string())
    }
}

pub(super) struct ReplyBody {
    ready: Option<Bytes>,
    rest: Option<(JsonStream, Permit)>,
}

impl ReplyBody {
    pub(super) fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { ready: Some(bytes.into()), rest: None }
    }

    /// `None` if it is long, and there is no memory for it now.
    pub(super) fn streamed(mut json: JsonStream) -> Option<Self> {
        let first = json.next().unwrap_or_default();
        let rest = match first.len() {
            ..CHUNK => None,
            _ => Some((json, BUDGET.take(Use::Transfers, STREAMING)?)),
        };
        Some(Self { ready: Some(first.into()), rest })
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if let Some(bytes) = self.ready.take() {
            return Poll::Ready(Some(Ok(Frame::data(bytes))));
        }
        self.ready = self.rest.as_mut().and_then(|(json, _)| json.next()).map(Bytes::from);
        if self.ready.is_none() {
            return Poll::Ready(None);
        }
        // Other tasks get a turn after each chunk.
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest {
            None => SizeHint::with_exact(self.ready.as_ref().map_or(0, Bytes::len) as u64),
            Some(_) => SizeHint::default(),
        }
    }
}
