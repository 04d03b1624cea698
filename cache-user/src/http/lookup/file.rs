//! Answering from a large file, whose pieces come from wherever they are nearest.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use cache_core::pieces::File;
use cache_core::{Failure, FetchOptions, FetchRequest, Provenance, Refusal, Via};
use http::{Response, header};

use super::Lookup;
use crate::engine::{Fetched, FileError, FileReader, Item};
use crate::http::cache_status::{Forwarded, Served};
use crate::http::fill::{VERSION_GONE, forget_version};
use crate::http::manifest;
use crate::http::payload::{Chunks, Payload};
use crate::http::policy::reuse::Stored;
use crate::http::respond::{Outline, length_of};
use crate::http::target::Target;

/// A range of a file, as a response's body.
struct FileBody {
    target: Target,
    file: File,
    reader: Result<FileReader, Option<FileError>>,
}

impl FileBody {
    fn open(target: &Target, file: &File, range: Range<u64>, direct: bool) -> Self {
        let reader = target.shared.cache.read_file(file, range, direct).map_err(Some);
        Self { target: target.clone(), file: file.clone(), reader }
    }

    /// Waits for the first piece, and says where that came from.
    async fn start(&mut self) -> Result<Option<Provenance>, FileError> {
        let started = match &mut self.reader {
            Ok(reader) => reader.peek().await.map(Option::<&_>::cloned),
            Err(error) => error.take().map_or(Ok(None), Err),
        };
        started.inspect_err(|error| self.note(error))
    }

    fn note(&self, error: &FileError) {
        tracing::debug!(url = ?self.target.url.as_str(), %error, "a large file broke off");
        if matches!(error, FileError::Unfetched(Failure::Refused(VERSION_GONE))) {
            forget_version(&self.target, &self.file);
        }
    }
}

impl Chunks for FileBody {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let next = match &mut self.reader {
            Ok(reader) => reader.next().await,
            Err(error) => error.take().map_or(Ok(None), Err),
        };
        next.inspect_err(|error| self.note(error)).map_err(io::Error::other)
    }
}

impl Lookup<'_> {
    /// Answers from the file that `item` is the manifest of. The response begins only once its
    /// first piece is here, so that a file which cannot be had is an error that can be mended.
    pub(super) async fn serve_file(
        &self,
        item: &Item,
        mut stored: Stored,
        served: Served,
    ) -> Result<Response<Payload>, Failure> {
        let cache = &self.target.shared.cache;
        let file = manifest::read(item).ok_or(Failure::Refused(Refusal::NotHeld))?;
        let file = self.with_length(cache.measure(&file), item).await;
        let (len, direct) = (file.body_len(), cache.is_from_origin(item));
        let outline = Outline::of(&self.method, &self.request, &stored, len);
        let ranges = outline.ranges(len);
        let all_here = ranges.iter().all(|range| cache.holds(&file, range.clone()));
        if self.asked.only_if_cached && !all_here {
            return Err(Failure::Refused(Refusal::NotHeld));
        }

        let mut first =
            ranges.first().map(|it| FileBody::open(self.target, &file, it.clone(), direct));
        let piece = match &mut first {
            Some(body) => body.start().await.map_err(|error| match error {
                FileError::Unfetched(failure) => failure,
                FileError::Store(_) => Failure::Refused(Refusal::Busy),
            })?,
            None => None,
        };
        let manifest = if let Served::Held = served {
            &Provenance::here(Via::Local)
        } else {
            item.provenance()
        };
        let source = piece.as_ref().filter(|piece| piece.via != Via::Local).unwrap_or(manifest);
        let served = match served {
            Served::Held => {
                cache.count_hit(item, source);
                if all_here { served } else { Served::Fallback(Forwarded::Partial) }
            }
            served => served,
        };
        self.report(item, served, source, &mut stored);

        let target = self.target.clone();
        Ok(outline.respond(stored, len, move |range| {
            let len = length_of(&range);
            let body =
                first.take().unwrap_or_else(|| FileBody::open(&target, &file, range, direct));
            Payload::generated(body, len)
        }))
    }

    /// A range needs the file's length. If the origin gave none, the server may have measured it
    /// since this copy of the manifest was made.
    async fn with_length(&self, file: File, item: &Item) -> File {
        let cache = &self.target.shared.cache;
        let is_first_hand = cache.is_from_origin(item) || item.provenance().via == Via::Server;
        if file.body_len().is_some()
            || !self.request.contains_key(header::RANGE)
            || self.asked.only_if_cached
            || is_first_hand
        {
            return file;
        }
        let mut options = FetchOptions::default();
        options.past_caches = true;
        let Fetched::Item(newer) =
            cache.fetch_again(FetchRequest::new(file.key().clone()), options).await
        else {
            return file;
        };
        let newer = newer.for_client(true).await.ok().as_ref().and_then(manifest::read);
        newer.filter(|newer| newer.id() == file.id()).unwrap_or(file)
    }
}
