//! A body that comes slowly and has no length goes to its client as it comes. A copy is taken on the
//! way, in case it ends while it is still short.

use std::io;

use bytes::Bytes;
use cache_core::pieces::MAX_WHOLE_BODY;
use http::HeaderMap;

use super::split::{ahead_permit, may_read_ahead};
use crate::budget::Permit;
use crate::http::payload::{Chunks, Payload};

struct Tee<F> {
    body: Payload,
    trailers: HeaderMap,
    copy: Option<(Vec<u8>, Permit, F)>,
}

/// `keep` gets all of `body`, once that has been read to its end.
pub(super) fn tee(body: Payload, keep: impl FnOnce(Bytes) + 'static) -> Payload {
    let copy = Some((Vec::new(), ahead_permit(), keep));
    Payload::generated(Tee { body, trailers: HeaderMap::new(), copy }, None)
}

impl<F: FnOnce(Bytes) + 'static> Chunks for Tee<F> {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let data = self.body.next_data(&mut self.trailers).await?;
        match (&data, self.copy.take()) {
            (Some(data), Some((mut copy, mut charge, keep)))
                if (copy.len() + data.len()) as u64 <= MAX_WHOLE_BODY && may_read_ahead() =>
            {
                copy.extend_from_slice(data);
                charge.set(copy.len());
                self.copy = Some((copy, charge, keep));
            }
            (None, Some((copy, _, keep))) => keep(copy.into()),
            _ => {}
        }
        Ok(data)
    }

    fn into_trailers(self) -> HeaderMap {
        self.trailers
    }
}
