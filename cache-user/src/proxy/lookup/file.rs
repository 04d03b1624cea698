//! Answering from a large file, whose pieces come from wherever they are nearest.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use cache_core::pieces::{File, FileId, MAX_WHOLE_BODY, PIECE_LEN};
use cache_core::sources::Condition;
use cache_core::{Failure, FetchOptions, FetchRequest, Provenance, Refusal, Via, timers};
use http::Response;

use super::Lookup;
use super::mesh::Carried;
use super::uncached::forward;
use crate::engine::{FetchOutcome, FileError, FileReader, Item};
use crate::message::payload::{Chunks, Payload};
use crate::proxy::cache_status::{Forwarded, Served};
use crate::proxy::fill::pieces::forget_version;
use crate::proxy::fill::stream::VERSION_GONE;
use crate::proxy::items::respond::{Outline, length_of};
use crate::proxy::items::{manifest, vary_marker};
use crate::proxy::target::Target;
use crate::proxy::via_gateway::attachment::Order;
use crate::rules::range::{self, Selection};
use crate::rules::reuse::StoredHead;
use crate::rules::{fields, vary};
use crate::timers::CONFIRM_TIME;
use crate::upstream::error::has_failed;

/// A range of a file, as a response's body.
struct FileBody {
    target: Target,
    file: File,
    reader: Result<FileReader, Option<FileError>>,
    _download: Option<Rc<FileId>>,
}

impl FileBody {
    fn open(target: &Target, file: &File, range: Range<u64>, direct: bool) -> Self {
        let reader = target.state.cache.read_file(file, range, direct).map_err(Some);
        Self { target: target.clone(), file: file.clone(), reader, _download: None }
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
        log::debug!("a large file broke off: {:?}: {error}", self.target.url.as_str());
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
        &mut self,
        item: &Item,
        mut stored: StoredHead,
        served: Served,
    ) -> Result<Response<Payload>, Failure> {
        let cache = &self.target.state.cache;
        let file = manifest::read(item).ok_or(Failure::Refused(Refusal::NotHeld))?;
        let file = self.with_length(cache.measure(&file), item).await;
        let (len, direct) = (file.body_len(), cache.is_from_origin(item));
        let outline = Outline::of(&self.method, &self.request, &stored, len);
        let ranges = outline.ranges(len);
        let all_here = ranges.iter().all(|range| cache.holds(&file, range.clone()));
        if self.asked.only_if_cached && !all_here {
            return Err(Failure::Refused(Refusal::NotHeld));
        }

        let is_part = matches!(outline, Outline::Body(Selection::Parts(_)));
        let is_first_hand = served.is_first_hand(item.provenance(), &stored, Duration::ZERO);
        // The origin's answer to this very request is waiting to be read.
        let is_open = is_first_hand && !stored.headers.contains_key(fields::VALIDATED);
        let is_online = || {
            !matches!(served, Served::Fallback(_))
                && !self.is_cut_off
                && !self.target.outlook().is_outage()
        };
        if self.target.for_client && !is_open && is_online() {
            if is_part
                && !self.reads_pieces(&file, &stored.headers, &ranges)
                && let Ok(response) =
                    forward(self.target, &self.method, self.request.clone(), Payload::EMPTY).await
                && !has_failed(&response)
            {
                return Ok(response);
            }
            let is_in_doubt = |it: &Range<u64>| {
                it.end - it.start > MAX_WHOLE_BODY && !cache.is_held_nearby(&file, it.clone())
            };
            if !is_first_hand
                && ranges.iter().any(is_in_doubt)
                && let Some(newer) = self.confirm(&file).await?
            {
                return Box::pin(self.deliver(newer, self.fetched())).await;
            }
        }

        let open = |range: Range<u64>| FileBody::open(self.target, &file, range, direct);
        let mut first = ranges.first().cloned().map(open);
        // A range often begins in the piece where the last one ended, and that proves nothing.
        let next = ranges
            .first()
            .map(|it| it.start.saturating_add(1).next_multiple_of(PIECE_LEN as u64)..it.end);
        let next = next.filter(|it| is_part && !it.is_empty() && !all_here && !is_open);
        let mut second = next.map(|it| open(it.start..it.start + 1));
        let mut piece = None;
        for body in first.iter_mut().chain(&mut second) {
            piece = piece.or(body.start().await.map_err(|error| match error {
                FileError::Unfetched(failure) => failure,
                FileError::Store(_) => Failure::Refused(Refusal::Busy),
            })?);
        }
        drop(second);
        piece.iter().filter(|_| is_part).for_each(|source| self.settle(&ranges, source));
        let manifest = if let Served::Held = served {
            &Provenance::here(Via::Local)
        } else {
            item.provenance()
        };
        let source = piece.as_ref().filter(|piece| piece.via != Via::Local).unwrap_or(manifest);
        let served = match served {
            Served::Held => {
                cache.touch(item);
                if all_here { served } else { Served::Fallback(Forwarded::Partial) }
            }
            served => served,
        };
        let answered = self.report(item, served, source, &mut stored);

        let (target, download) = (self.target.clone(), self.files.begin_download(&file));
        let mut response = outline.respond(stored, len, move |range| {
            let len = length_of(&range);
            let body =
                first.take().unwrap_or_else(|| FileBody::open(&target, &file, range, direct));
            Payload::generated(FileBody { _download: Some(Rc::clone(&download)), ..body }, len)
        });
        response.extensions_mut().insert(answered);
        Ok(response)
    }

    /// The item that has taken the place of `file`'s manifest, if one has. A download of the old
    /// version would break off at the first piece that no router holds.
    async fn confirm(&mut self, file: &File) -> Result<Option<Item>, Failure> {
        if std::mem::replace(&mut self.has_confirmed, true) || !self.may_use_mesh() {
            return Ok(None);
        }
        let (target, key) = (self.target, file.key());
        let confirmed = async {
            let mut options = FetchOptions::default();
            let mut request = vary::whole_request(&self.request);
            request.extend(
                self.request.get(http::header::RANGE).map(|it| (http::header::RANGE, it.clone())),
            );
            options.first_pieces = range::first_pieces(&request);
            options.attachment =
                Carried::new(target, &request, Order::Confirm).attach(target, key).await;
            let request = FetchRequest { reload: true, ..FetchRequest::new(key.clone()) };
            match target.state.cache.fetch_again(request, options).await {
                FetchOutcome::Item(item) => Ok(item.for_client(true).await.ok()),
                FetchOutcome::Failed(gone @ Failure::Refused(VERSION_GONE)) => Err(gone),
                _ => Ok(None),
            }
        };
        let in_vain = async {
            let (began, since) = (Instant::now(), crate::os::now());
            while began.elapsed() < CONFIRM_TIME && target.outlook().by_mesh != Condition::Down {
                tokio::time::sleep(timers::CHECK_GAP).await;
                target.state.cache.await_server(target.url.as_str(), since);
            }
        };
        let confirmed = tokio::select! {
            biased;
            confirmed = confirmed => confirmed?,
            () = in_vain => None,
        };
        let Some(item) = confirmed else { return Ok(None) };
        let stored = target.read(&item);
        let is_other = manifest::read(&item).is_none_or(|newer| newer.id() != file.id());
        let fits = vary_marker::read(&item).is_none()
            && self.fits_client(&stored)
            && self.is_for_these_fields(&item, &stored);
        Ok((is_other && fits).then_some(item))
    }

    /// A range needs the file's length. If the origin gave none, the server may have measured it
    /// since this copy of the manifest was made.
    async fn with_length(&self, file: File, item: &Item) -> File {
        let cache = &self.target.state.cache;
        let is_first_hand = cache.is_from_origin(item) || item.provenance().via == Via::Server;
        if file.body_len().is_some()
            || !self.is_ranged()
            || self.asked.only_if_cached
            || is_first_hand
        {
            return file;
        }
        let mut options = FetchOptions::default();
        options.past_caches = true;
        let FetchOutcome::Item(newer) =
            cache.fetch_again(FetchRequest::new(file.key().clone()), options).await
        else {
            return file;
        };
        let newer = newer.for_client(true).await.ok().as_ref().and_then(manifest::read);
        newer.filter(|newer| newer.id() == file.id()).unwrap_or(file)
    }
}
