//! Finding out that a 200 has the very bytes of the stored copy, whatever its validators say. The
//! copy is then renewed, and no router fetches its body again.

use cache_core::BodyHash;
use cache_core::pieces::{File, MAX_WHOLE_BODY, PIECE_LEN, Piece};
use http::{Response, StatusCode};
use hyper::body::Body;

use super::part;
use super::pieces::{LargeFiles, MAX_COMPARED};
use super::split::Probed;
use super::stream::OriginStream;
use crate::engine::{Cache, FileReader, Item};
use crate::message::payload::Payload;
use crate::proxy::items::manifest;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Comparison {
    Same,
    /// Or unknown. The response still has its body.
    Different,
    /// That showed only late, and the response's body is used up.
    Spent,
}

/// Compares the body of `response` with that of `stored`. It is used up unless they differ.
pub(super) async fn compare(
    cache: &Cache,
    files: &LargeFiles,
    stored: &Item,
    response: &mut Response<Payload>,
) -> Comparison {
    if response.status() != StatusCode::OK || part::of(response).is_some() {
        return Comparison::Different;
    }
    if let Some(file) = manifest::read(stored) {
        return compare_pieces(cache, files, &file, response).await;
    }
    let announced = response.body().size_hint().exact();
    let fits = |len: &u64| *len <= MAX_WHOLE_BODY && announced.is_none_or(|it| it == *len);
    let Some(len) = stored.body_len().filter(fits) else { return Comparison::Different };
    let body = Probed::read_past(response, len).await;
    if body.is_complete() && Some(BodyHash::of(&body.ahead)) == stored.verified_hash() {
        return Comparison::Same;
    }
    *response.body_mut() = body.into_body();
    Comparison::Different
}

/// What a large file's pieces can be checked against without asking another router.
enum Reference<'a> {
    Store(Box<FileReader>),
    Digests(&'a LargeFiles),
}

impl Reference<'_> {
    async fn has(&mut self, file: &File, index: u32, data: bytes::Bytes) -> bool {
        match self {
            Self::Store(reader) => reader.next().await.is_ok_and(|held| held == Some(data)),
            Self::Digests(files) => {
                let digest = Piece::new(&file.piece(index), data, None).seal.version();
                files.digest(file, index) == Some(digest)
            }
        }
    }
}

async fn compare_pieces(
    cache: &Cache,
    files: &LargeFiles,
    file: &File,
    response: &mut Response<Payload>,
) -> Comparison {
    let generation = manifest::lasting_generation(response.headers());
    let announced = response.body().size_hint().exact();
    let len = file.announced_len().filter(|len| announced == Some(*len) && *len <= MAX_COMPARED);
    let Some(len) = len.filter(|_| generation.as_ref() != Some(file.generation())) else {
        return Comparison::Different;
    };
    let count = file.pieces_of(0..len).end;
    // Pieces that are not here will have to be asked for by validator.
    let can_ask = generation.is_some() && file.has_validator();
    let mut reference = if can_ask && files.digest(file, count.saturating_sub(1)).is_some() {
        Reference::Digests(files)
    } else if cache.holds(file, 0..len)
        && let Ok(reader) = cache.read_file(file, 0..len, false)
    {
        Reference::Store(Box::new(reader))
    } else {
        return Comparison::Different;
    };

    // Most new versions differ in their first piece, and then need no second request.
    let mut body = Probed::read_past(response, PIECE_LEN as u64).await;
    if body.ahead.len() < PIECE_LEN || !reference.has(file, 0, body.ahead.slice(..PIECE_LEN)).await
    {
        *response.body_mut() = body.into_body();
        return Comparison::Different;
    }
    body.ahead = body.ahead.slice(PIECE_LEN..);
    let mut stream = OriginStream::first(file, body);
    stream.pieces.start = 1;
    for _ in 1..count {
        let Ok((index, data)) = stream.next(file).await else { return Comparison::Spent };
        if !reference.has(file, index, data).await {
            return Comparison::Spent;
        }
    }
    Comparison::Same
}
