//! Which ranges of the large files that a server has passed on are the same.
//!
//! Files are cut into chunks by their content, so an insertion changes only the chunks around it.
//! The index knows where each chunk was first seen. It keeps no bytes, so it outlasts the store. A
//! false match costs a normal fetch, so its fingerprints need not resist an attacker.

use std::hash::BuildHasher;
use std::ops::Range;

use cache_common::pieces::PIECE_LEN;
use fastcdc::v2020::FastCDC;
use foldhash::quality::FixedState;

use crate::pieces::{File, FileId, PieceId};
use crate::tables::{LruMap, sort_short};
use crate::wire::Recipe;

/// The least, the usual and the greatest length of a chunk.
const CHUNK: [usize; 3] = [2 << 10, 4 << 10, 16 << 10];
/// A shorter match is not worth the whole pieces that are fetched for it. Nor does anybody learn of a
/// file without knowing this much of it.
const LEAST_MATCH: u32 = PIECE_LEN as u32;
/// For each file. The oldest makes way.
const MATCHES: usize = 64;
/// For each file, whose ranges may come side by side.
const CHUNKERS: usize = 4;
const WAYS: usize = 8;

/// In the file with that serial number.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Place {
    serial: u32,
    offset: u32,
}

/// A part of a fingerprint, which is 0 in an empty slot, and where its chunk was first seen.
type Sighting = (u32, Place);

/// A range of a file whose bytes were first seen elsewhere.
struct Match {
    range: Range<u32>,
    first: Place,
}

struct Indexed {
    file: File,
    serial: u32,
    matches: Vec<Match>,
    /// The most recently used last.
    chunkers: Vec<Chunker>,
}

/// How far one response from the origin has got: where its last whole chunk ended, and the bytes since.
struct Chunker {
    cut: u32,
    rest: Vec<u8>,
}

/// Some bytes of a piece, and the other files that have them at these offsets. The first had them first.
pub(crate) struct Repeat<'a> {
    pub range: Range<usize>,
    pub places: Vec<(&'a File, u64)>,
}

#[derive(Default)]
pub(crate) struct ChunkIndex {
    /// Of the table, which is made when the first piece comes.
    size: usize,
    /// In each bucket, the most recently used first.
    table: Vec<[Sighting; WAYS]>,
    files: LruMap<FileId, Indexed>,
    serial: u32,
}

impl ChunkIndex {
    /// It remembers about 300 times `size` bytes of content.
    pub(crate) fn new(size: usize) -> Self {
        Self { size, ..Self::default() }
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn memory(&self) -> usize {
        let of = |it: &Indexed| {
            let key = it.file.key().as_bytes().len();
            let rests: usize = it.chunkers.iter().map(|chunker| chunker.rest.len()).sum();
            384 + key + rests + it.matches.capacity() * size_of::<Match>()
        };
        size_of_val(&self.table[..]) + self.files.iter().map(|(_, it)| of(it)).sum::<usize>()
    }

    /// Takes a piece from the origin. Only the first 4 GiB of a file take part.
    pub(crate) fn add(&mut self, file: &File, index: u32, data: &[u8]) {
        let buckets = self.size / size_of::<[Sighting; WAYS]>();
        let is_fit =
            file.announced_len().is_some() && file.key().as_bytes().len() <= Recipe::MAX_KEY;
        let Some(start) = piece_range(index).map(|it| it.start).filter(|_| is_fit && buckets > 0)
        else {
            return;
        };
        self.table.resize(buckets, Default::default());
        let mut own = self.files.remove(&file.id()).unwrap_or_else(|| {
            self.serial = self.serial.wrapping_add(1);
            let (matches, chunkers) = Default::default();
            Indexed { file: file.clone(), serial: self.serial, matches, chunkers }
        });
        let known = own.chunkers.iter().position(|chunker| chunker.next() == start);
        let Chunker { mut cut, rest } =
            known.map_or(Chunker { cut: start, rest: Vec::new() }, |at| own.chunkers.remove(at));
        let (bytes, is_last) =
            ([&rest, data].concat(), file.ends_with(index, data.len()).is_some());
        for found in FastCDC::new(&bytes, CHUNK[0], CHUNK[1], CHUNK[2]) {
            let chunk = &bytes[found.offset..][..found.length];
            if found.offset + found.length == bytes.len() && !is_last {
                own.chunkers.drain(..own.chunkers.len().saturating_sub(CHUNKERS - 1));
                own.chunkers.push(Chunker { cut, rest: chunk.to_vec() });
                break;
            }
            let range = cut..cut + chunk.len() as u32;
            cut = range.end;
            if let Some(first) =
                self.first_seen(chunk, Place { serial: own.serial, offset: range.start })
            {
                own.add_match(range, first);
            }
        }
        self.files.insert(file.id(), own);
        let most = (self.size >> 12).clamp(16, 256);
        if let Some(oldest) = self.files.oldest().filter(|_| self.files.len() > most) {
            self.files.remove(&oldest);
        }
    }

    /// Where `chunk` was first seen, unless that is in the file that has it `here`.
    fn first_seen(&mut self, chunk: &[u8], here: Place) -> Option<Place> {
        // Padding is in every file, and says nothing of what follows it.
        if chunk.iter().all(|&byte| byte == chunk[0]) {
            return None;
        }
        let (hash, buckets) = (FixedState::default().hash_one(chunk), self.table.len());
        let (bucket, check) =
            (&mut self.table[hash as u32 as usize % buckets], (hash >> 32) as u32 | 1);
        let at = bucket.iter().position(|slot| slot.0 == check).unwrap_or_else(|| {
            bucket[WAYS - 1] = (check, here);
            WAYS - 1
        });
        bucket[..=at].rotate_right(1);
        Some(bucket[0].1).filter(|first| first.serial != here.serial)
    }

    /// Whether a match runs up to the piece's last bytes, which only the next piece can settle.
    pub(crate) fn is_unsettled(&self, id: &PieceId) -> bool {
        self.files.get(&id.file).is_some_and(|own| {
            let end = piece_range(id.index).map(|piece| piece.end);
            let chunker = own.chunkers.iter().find(|chunker| Some(chunker.next()) == end);
            chunker.is_some_and(|chunker| own.matches.iter().any(|it| it.range.end == chunker.cut))
        })
    }

    /// In order, and none overlaps another.
    pub(crate) fn repeats(&self, id: &PieceId) -> Vec<Repeat<'_>> {
        let (Some(own), Some(piece)) = (self.files.get(&id.file), piece_range(id.index)) else {
            return Vec::new();
        };
        let (mut repeats, mut at) = (Vec::new(), piece.start);
        let after = |at| {
            own.long_matches().filter(move |it| it.range.end > at && it.range.start < piece.end)
        };
        while let Some(next) = after(at).min_by_key(|it| it.range.start).filter(|_| at < piece.end)
        {
            let range = next.range.start.max(at)..next.range.end.min(piece.end);
            let first = Place {
                offset: next.first.offset + (range.start - next.range.start),
                ..next.first
            };
            let others = self.files.iter().map(|(_, it)| it).filter(|it| it.may_seed(&own.file));
            let mut places = Vec::from_iter(others.filter_map(|other| {
                Some((other.serial, &other.file, other.offset_of(first, range.end - range.start)?))
            }));
            sort_short(&mut places, |&(serial, ..)| (serial != first.serial, serial));
            at = range.end;
            repeats.push(Repeat {
                range: (range.start - piece.start) as usize..(range.end - piece.start) as usize,
                places: places.into_iter().map(|(_, file, offset)| (file, offset.into())).collect(),
            });
        }
        repeats
    }

    /// No recipe will name a file that passes `goes`.
    pub(crate) fn forget(&mut self, goes: impl Fn(&File) -> bool) {
        let gone = self.files.iter().filter(|(_, it)| goes(&it.file)).map(|(id, _)| id);
        Vec::from_iter(gone).iter().for_each(|id| _ = self.files.remove(id));
    }
}

fn piece_range(index: u32) -> Option<Range<u32>> {
    let start = index.checked_mul(PIECE_LEN as u32)?;
    Some(start..start.checked_add(PIECE_LEN as u32)?)
}

impl Chunker {
    /// The offset of the piece that would continue its chunks.
    fn next(&self) -> u32 {
        self.cut + self.rest.len() as u32
    }
}

impl Match {
    fn len(&self) -> u32 {
        self.range.end - self.range.start
    }
}

impl Indexed {
    fn long_matches(&self) -> impl Iterator<Item = &Match> {
        self.matches.iter().filter(|it| it.len() >= LEAST_MATCH)
    }

    fn add_match(&mut self, range: Range<u32>, first: Place) {
        // The origin has sent it again.
        if self.matches.iter().any(|it| it.range.start <= range.start && range.end <= it.range.end)
        {
            return;
        }
        let goes_on = |it: &Match| {
            it.range.end == range.start
                && Place { offset: it.first.offset + it.len(), ..it.first } == first
        };
        if let Some(last) = self.matches.iter_mut().find(|it| goes_on(it)) {
            return last.range.end = range.end;
        }
        let may_grow = |it: &Match| self.chunkers.iter().any(|chunker| chunker.cut == it.range.end);
        self.matches.retain(|it| it.len() >= LEAST_MATCH || may_grow(it));
        self.matches.drain(..self.matches.len().saturating_sub(MATCHES - 1));
        self.matches.push(Match { range, first });
    }

    /// Where it has the `len` bytes that were first seen at `first`.
    fn offset_of(&self, first: Place, len: u32) -> Option<u32> {
        if self.serial == first.serial {
            return Some(first.offset);
        }
        self.long_matches().filter(|it| it.first.serial == first.serial).find_map(|it| {
            let start = it.range.start.checked_add(first.offset.checked_sub(it.first.offset)?)?;
            (start.checked_add(len)? <= it.range.end).then_some(start)
        })
    }

    /// A recipe tells a seed's key. A query or a variant may be a secret of its host.
    fn may_seed(&self, other: &File) -> bool {
        let key = self.file.key();
        let is_plain = key.variant().is_empty() && !key.url().contains('?');
        self.file.id() != other.id() && (is_plain || key.host() == other.key().host())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::rngs::SmallRng;
    use rand::{RngCore, SeedableRng};

    use super::*;
    use crate::Key;
    use crate::pieces::Generation;

    fn noise(seed: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
        bytes
    }

    fn add(index: &mut ChunkIndex, url: &str, bytes: &[u8], skipped: Option<u32>) -> File {
        let file =
            File::new(Key::new(url, ""), Some(bytes.len() as u64), Generation::Response([0; 16]));
        let pieces = (0..).zip(bytes.chunks(PIECE_LEN)).filter(|&(at, _)| Some(at) != skipped);
        pieces.for_each(|(at, data)| index.add(&file, at, data));
        file
    }

    fn repeated(index: &ChunkIndex, file: &File) -> usize {
        let repeats = file.pieces_of(0..u64::MAX).flat_map(|at| index.repeats(&file.piece(at)));
        repeats.filter(|it| !it.places.is_empty()).map(|it| it.range.len()).sum()
    }

    #[test]
    fn a_url_with_a_query_is_told_only_to_readers_of_its_host() {
        let (mut index, bytes) = (ChunkIndex::new(1 << 16), noise(1, 300_000));
        add(&mut index, "http://a/file?token", &bytes, None);
        let stranger = add(&mut index, "http://b/file?1", &bytes, None);
        let own = add(&mut index, "http://a/file?2", &bytes, None);
        assert_eq!([stranger, own].map(|it| repeated(&index, &it)), [0, 300_000]);
    }

    #[test]
    fn it_stays_small_and_knows_the_latest_files() {
        let mut index = ChunkIndex::new(8 << 10);
        for seed in 0..40 {
            add(&mut index, &format!("http://a/{seed}"), &noise(seed, 150_000), None);
        }
        let again = add(&mut index, "http://a/again", &noise(39, 150_000), None);
        assert_eq!(repeated(&index, &again), 150_000);
        assert!(index.memory() < 16 << 10, "{}", index.memory());
    }

    proptest! {
        #![proptest_config(crate::seeded(24))]

        #[test]
        fn every_repeat_is_true_and_most_are_found(
            files in prop::collection::vec((0..40_000_usize, 0..100_000_usize, prop::option::of(0..12_u32)), 2..5),
        ) {
            let (mut index, shared, mut all) = (ChunkIndex::new(1 << 16), noise(0, 400_000), Vec::new());
            for (number, &(header, from, skipped)) in files.iter().enumerate() {
                let bytes = [&noise(1 + number as u64, header), &shared[from..]].concat();
                all.push((add(&mut index, &format!("http://a/{number}"), &bytes, skipped), bytes));
            }
            for (file, bytes) in &all {
                for (at, piece) in (0..).zip(bytes.chunks(PIECE_LEN)) {
                    for Repeat { range, places } in index.repeats(&file.piece(at)) {
                        for (seed, offset) in places {
                            let (_, other) = all.iter().find(|(other, _)| other == seed).unwrap();
                            prop_assert!(other[offset as usize..].starts_with(&piece[range.clone()]));
                        }
                    }
                }
            }
            prop_assert!(repeated(&index, &all[1].0) > 100_000);
        }
    }
}
