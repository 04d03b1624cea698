//! One response of an origin, cut into pieces, and the checks that it is of the right version.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::time::SystemTime;

use bytes::{Bytes, BytesMut};
use cache_core::pieces::{File, Generation, PIECE_LEN, Piece};
use cache_core::{Refusal, Version};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body_util::BodyExt;

use super::part;
use super::split::Probed;
use crate::message::payload::Payload;
use crate::proxy::items::manifest;
use crate::proxy::state::admission::COST_FOR_OTHERS;
use crate::proxy::target::Target;
use crate::rules::range::{self, ContentRange};
use crate::rules::storing::{self, Unshareable};
use crate::rules::{conditional, kinds};
use crate::runtime::budget::{BUDGET, Permit, Use};

/// The refusal for a version that the origin no longer has.
pub(crate) const VERSION_GONE: Refusal = Refusal::NotShareable;

/// The most pieces of one file whose digests are remembered: half a gigabyte.
const MAX_DIGESTS: usize = 1 << 14;

/// The digests of the pieces that one response gave, from its first. With no validator, they are
/// all that can show that a later response has the same bytes.
#[derive(Default)]
pub(super) struct StreamDigests(RefCell<Vec<Version>>);

impl StreamDigests {
    pub(super) fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub(super) fn get(&self, index: u32) -> Option<Version> {
        self.0.borrow().get(index as usize).copied()
    }

    /// Remembers a piece's digest, if it is the next.
    pub(super) fn note(&self, index: u32, piece: &Piece) {
        if self.len() == index as usize {
            self.0.borrow_mut().push(piece.seal.version());
        }
    }

    /// Whether the piece at `index` of a response, which has matched so far, fits the file.
    /// Past the digests that are remembered, only the response that was `first` does.
    pub(super) fn admit(&self, index: u32, piece: &Piece, first: bool) -> bool {
        let (digests, digest) = (&mut *self.0.borrow_mut(), piece.seal.version());
        match digests.get(index as usize) {
            Some(known) => *known == digest,
            None if digests.len() == MAX_DIGESTS => first,
            None => {
                digests.push(digest);
                true
            }
        }
    }
}

pub(super) struct OriginStream {
    body: Payload,
    /// Read from the body, but not yet part of a piece.
    ahead: Bytes,
    /// For as long as that is what was read to see whether the file is large.
    charge: Option<Permit>,
    /// The pieces that it has yet to give.
    pub pieces: Range<u32>,
    /// The file's manifest was made from this very response.
    pub first: bool,
    /// Another response could begin at any piece.
    pub seekable: bool,
    _memory: Permit,
}

impl OriginStream {
    /// The response that `file` was made from.
    pub(super) fn first(file: &File, body: Probed) -> Self {
        let Probed { ahead, charge, rest, part, .. } = body;
        Self { ahead, charge: Some(charge), first: true, ..Self::new(file, rest, part) }
    }

    fn new(file: &File, body: Payload, part: Option<Range<u64>>) -> Self {
        let pieces = match part {
            Some(part) if Some(part.end) == file.announced_len() => file.pieces_of(part),
            Some(part) => file.pieces_of(part.start..part.end - part.end % PIECE_LEN as u64),
            None => 0..u32::MAX,
        };
        let seekable = is_seekable(file);
        let _memory = BUDGET.charge(Use::Requests, COST_FOR_OTHERS);
        Self { body, ahead: Bytes::new(), charge: None, pieces, first: false, seekable, _memory }
    }

    /// Makes `request` ask for `pieces` of `file`, if its origin can be asked for a part.
    pub(super) fn narrow(request: &mut HeaderMap, file: &File, pieces: Range<u32>) {
        if let Generation::Validator(validator) = file.generation()
            && let Ok(validator) = HeaderValue::from_bytes(validator)
            && is_seekable(file)
        {
            request.insert(header::RANGE, range::of_pieces(pieces, file.announced_len()));
            // If-Range alone would bring all of another version, which nobody has asked for.
            if validator.as_bytes().starts_with(b"\"") {
                request.insert(header::IF_MATCH, validator.clone());
            }
            request.insert(header::IF_RANGE, validator);
        }
    }

    /// Takes the answer to `request`, if it has the piece at `index` of this very file, whose
    /// manifest has the `stored` fields.
    pub(super) fn open(
        target: &Target,
        file: &File,
        stored: &HeaderMap,
        index: u32,
        request: &HeaderMap,
        response: Response<Payload>,
    ) -> Result<Self, Refusal> {
        let (status, headers) = (response.status(), response.headers());
        let (part, len) = match status {
            _ if request.contains_key(header::RANGE) && part::is_part(&response) => {
                let ContentRange { part, len } =
                    ContentRange::of(headers).ok_or(Refusal::OriginFailed)?;
                (Some(part), Some(len))
            }
            StatusCode::OK
                if storing::is_page(headers)
                    && !storing::is_page(stored)
                    && kinds::is_download(target.url.path()) =>
            {
                return Err(Refusal::OriginFailed);
            }
            StatusCode::OK => (None, hyper::body::Body::size_hint(response.body()).exact()),
            StatusCode::NOT_FOUND
            | StatusCode::GONE
            | StatusCode::PRECONDITION_FAILED
            | StatusCode::RANGE_NOT_SATISFIABLE => return Err(VERSION_GONE),
            // Anything else may come from a captive portal, or from a CDN whose origin is down.
            _ => return Err(Refusal::OriginFailed),
        };
        let same_version = match file.generation() {
            // An origin that has heeded If-Range need not repeat its validators.
            Generation::Validator(_) if part.is_some() && !conditional::has_validator(headers) => {
                request.contains_key(header::IF_RANGE)
            }
            Generation::Validator(_) => {
                manifest::lasting_generation(headers).as_ref() == Some(file.generation())
                    || conditional::strong_validator(headers).is_some()
                        && conditional::has_merged_validator(headers, stored)
            }
            _ => true,
        };
        // Another router named the file, and may have named one that is not for all.
        let judged = target.candidate(request, StatusCode::OK, headers).judge(SystemTime::now());
        let same_len = len.zip(file.announced_len()).is_none_or(|(now, then)| now == then);
        if !same_version || !same_len || judged.is_err_and(|why| why != Unshareable::Useless) {
            return Err(VERSION_GONE);
        }
        let aligned = part.as_ref().is_none_or(|part| part.start.is_multiple_of(PIECE_LEN as u64));
        let mut stream = Self::new(file, response.into_body(), part.clone());
        stream.seekable &= part.is_some();
        (aligned && stream.pieces.contains(&index)).then_some(stream).ok_or(Refusal::OriginFailed)
    }

    /// The next piece's index and bytes.
    pub(super) async fn next(&mut self, file: &File) -> io::Result<(u32, Bytes)> {
        let index = self.pieces.start;
        let (len, mut piece) = (file.piece_len(index), BytesMut::new());
        piece.reserve(len);
        loop {
            piece.extend_from_slice(&self.ahead.split_to(self.ahead.len().min(len - piece.len())));
            if piece.len() == len {
                break;
            }
            self.charge = None;
            match self.body.frame().await {
                Some(frame) => self.ahead = frame?.into_data().unwrap_or_default(),
                None if file.announced_len().is_none() => break,
                None => return Err(io::ErrorKind::UnexpectedEof.into()),
            }
        }
        self.pieces.start += 1;
        if file.ends_with(index, piece.len()).is_some() {
            self.pieces.end = self.pieces.start;
        }
        Ok((index, piece.freeze()))
    }
}

fn is_seekable(file: &File) -> bool {
    file.has_validator() && file.announced_len().is_some()
}
