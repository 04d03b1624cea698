//! The pieces on the disk: a folder for each extent, and in it a file for each segment.
//! `docs/internals/store.md` specifies them.
//!
//! A file's name says which pieces it has, so a start reads folders and opens no file. Pieces are
//! appended as they come, because the file systems of USB sticks have no holes.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use cache_core::catalog::StoredExtent;
use cache_core::pieces::{
    EXTENT_SEGMENTS, FileId, MAX_BODY, PIECE_LEN, Piece, PieceId, PieceSet, SEGMENT_LEN,
    SegmentSet, SignatureCache,
};
use cache_core::{ItemId, LruMap, Seal, Trust};

use super::device::folder::{Folder, uncache};
use super::device::layout::parse_id;
use super::device::writer::in_folder;
use super::disk::opening::shelved;

/// The format's version, beside that of whole items.
pub(super) const FORMAT: &str = "v2";

/// The piece's index, its length, its flags and its seal.
const SLOT_HEADER: usize = 4 + 2 + 1 + Seal::MAX_LEN_WITH_PATH;
const SLOT: u64 = (SLOT_HEADER + PIECE_LEN) as u64;

/// The files that are kept open.
const MAX_OPEN: usize = 8;

/// The flag of a piece that this node fetched from the origin.
const OWN: u8 = 1;

/// A verified piece, with all that the store records of it.
#[derive(Clone, Debug)]
pub struct StoredPiece {
    /// The id of its file's manifest.
    pub manifest: ItemId,
    /// Which piece it is.
    pub id: PieceId,
    /// Its bytes and its seal.
    pub piece: Piece,
    /// It is the last of its file.
    pub last: bool,
    /// This node fetched it from the origin, so it needs nobody's signature.
    pub own: bool,
}

/// The folder of pieces, and what is in it.
pub struct SegmentFiles {
    root: Arc<Path>,
    extents: LruMap<(FileId, u32), StoredExtent>,
    reader: SegmentReader,
}

impl SegmentFiles {
    /// `dir` is the store's folder. Nothing is made in it until a piece is written.
    pub fn open(dir: &Path) -> Self {
        Self::open_only(dir, &mut |_| true)
    }

    /// Knows only the extents that `keep` takes.
    pub(super) fn open_only(dir: &Path, keep: &mut dyn FnMut(&StoredExtent) -> bool) -> Self {
        let (extents, reader) = Default::default();
        let mut this = Self { root: dir.join(FORMAT).into(), extents, reader };
        for folder in shelved(dir.join(FORMAT)) {
            let found = this.named(&folder.path()).and_then(Extent::read_folder);
            found.into_iter().filter(|it| keep(&it.stored)).for_each(|it| this.update(it));
        }
        this
    }

    /// The extent whose folder `path` is, with no pieces.
    fn named(&self, path: &Path) -> Option<Extent> {
        let stored = parse_folder_name(path.file_name()?.to_str()?)?;
        Some(Extent { root: Arc::clone(&self.root), stored }).filter(|it| it.folder() == path)
    }

    pub(super) fn is_surplus(&self, path: &Path) -> bool {
        self.named(path).is_some_and(|Extent { stored, .. }| {
            let known = self.extents.get(&(stored.file, stored.number));
            known.is_none_or(|known| known.manifest != stored.manifest)
        })
    }

    /// All that is on the disk.
    pub fn extents(&self) -> impl Iterator<Item = &StoredExtent> {
        self.extents.iter().map(|(_, extent)| extent)
    }

    pub(super) fn extent(&self, file: FileId, number: u32) -> Option<Extent> {
        let stored = self.extents.get(&(file, number))?.clone();
        Some(Extent { root: Arc::clone(&self.root), stored })
    }

    /// The extent that this piece belongs in, which may be a new one.
    pub(super) fn extent_for(&self, &StoredPiece { id, manifest, .. }: &StoredPiece) -> Extent {
        let (file, number) = (id.file, id.extent());
        self.extent(file, number).unwrap_or_else(|| Extent {
            root: Arc::clone(&self.root),
            stored: StoredExtent { manifest, file, number, pieces: [PieceSet(0); _], last: None },
        })
    }

    pub(super) fn update(&mut self, extent: Extent) {
        let key = (extent.stored.file, extent.stored.number);
        match extent.is_empty() {
            true => self.extents.remove(&key),
            false => self.extents.insert(key, extent.stored),
        };
    }

    /// Forgets these segments. Returns their files, and their folder if it has no others.
    pub(super) fn unlist(
        &mut self,
        file: FileId,
        number: u32,
        segments: SegmentSet,
    ) -> (Vec<PathBuf>, Option<PathBuf>) {
        let Some(mut extent) = self.extent(file, number) else { return Default::default() };
        let unlisted = (extent.take(segments), extent.is_empty().then(|| extent.folder()));
        self.update(extent);
        unlisted
    }

    /// Adds pieces of one segment to its file: all of them, or none.
    pub fn write(&mut self, pieces: &[StoredPiece]) -> io::Result<()> {
        let Some(mut extent) = pieces.first().map(|it| self.extent_for(it)) else { return Ok(()) };
        extent.write(pieces, None).map(|()| self.update(extent))
    }

    /// Reads a piece, and checks its digest and its signature.
    pub fn read(&mut self, id: &PieceId, trust: &Trust) -> io::Result<Piece> {
        let extent = self.extent(id.file, id.extent()).filter(|it| it.has(id));
        self.reader.read(&extent.ok_or(ErrorKind::NotFound)?, id, trust)
    }

    /// Deletes the files of these segments of an extent.
    pub fn remove(&mut self, file: FileId, number: u32, segments: SegmentSet) {
        self.reader.close_all();
        let (paths, folder) = self.unlist(file, number, segments);
        paths.into_iter().for_each(|path| _ = fs::remove_file(path));
        _ = folder.map(fs::remove_dir_all);
    }
}

/// One extent's folder.
#[derive(Clone)]
pub(super) struct Extent {
    root: Arc<Path>,
    pub stored: StoredExtent,
}

impl Extent {
    fn read_folder(mut self) -> Option<Self> {
        let (folder, extent) = (self.folder(), &mut self.stored);
        for file in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let Some((position, pieces, last_len)) = file.file_name().to_str().and_then(parse_name)
            else {
                continue;
            };
            // Only a file system that was damaged has two files for one segment.
            if !extent.pieces[position].is_empty() {
                _ = fs::remove_file(file.path());
                continue;
            }
            extent.pieces[position] = pieces;
            let last = pieces.indexes(extent.number * EXTENT_SEGMENTS + position as u32).last();
            extent.last = last.zip(last_len).or(extent.last);
        }
        if self.is_empty() {
            _ = fs::remove_dir(folder);
            return None;
        }
        Some(self)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stored.pieces.iter().all(|pieces| pieces.is_empty())
    }

    pub(super) fn has(&self, id: &PieceId) -> bool {
        self.stored.pieces[position(id)].contains(id.index)
    }

    /// As [`SegmentFiles::write`].
    pub(super) fn write(
        &mut self,
        pieces: &[StoredPiece],
        store: Option<&Folder>,
    ) -> io::Result<()> {
        let Some(position) = pieces.first().map(|it| position(&it.id)) else { return Ok(()) };
        let (had, mut after) = (self.stored.pieces[position], self.clone());
        let new: Vec<_> = pieces.iter().filter(|it| !had.contains(it.id.index)).collect();
        for StoredPiece { id, piece, last, .. } in &new {
            let after = &mut after.stored;
            after.pieces[position] = after.pieces[position] | PieceSet::only(id.index);
            after.last = last.then_some((id.index, piece.data.len())).or(after.last);
        }

        let path = after.path(position);
        if had.is_empty() {
            let file = in_folder(store, &path, || File::create(&path))?;
            write_slots(file, 0, &new).inspect_err(|_| _ = fs::remove_file(&path))?;
        } else {
            let old_path = self.path(position);
            write_slots(File::options().write(true).open(&old_path)?, had.len(), &new)?;
            fs::rename(old_path, path)?;
        }
        *self = after;
        Ok(())
    }

    /// Leaves out these segments, and returns their files.
    pub(super) fn take(&mut self, segments: SegmentSet) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for at in segments.iter() {
            paths.extend((!self.stored.pieces[at].is_empty()).then(|| self.path(at)));
            self.stored.pieces[at] = PieceSet(0);
            self.stored.last = self.stored.last.filter(|_| last_len(&self.stored, at).is_none());
        }
        paths
    }

    pub(super) fn uncache(&self, segment: u32) {
        _ = self.open((segment % EXTENT_SEGMENTS) as usize).map(|file| uncache(&file));
    }

    fn open(&self, position: usize) -> io::Result<File> {
        File::open(self.path(position)).or_else(|error| {
            // The store thread may have added pieces meanwhile, which renames the file.
            let mut files = fs::read_dir(self.folder())?.flatten();
            let place = |file: &fs::DirEntry| Some(parse_name(file.file_name().to_str()?)?.0);
            File::open(files.find(|file| place(file) == Some(position)).ok_or(error)?.path())
        })
    }

    pub(super) fn folder(&self) -> PathBuf {
        let StoredExtent { manifest, file, number, .. } = &self.stored;
        let shelf = file.extent(*number).0[1];
        self.root.join(format!("{shelf:02x}/{manifest}_{file}_{number}"))
    }

    fn path(&self, at: usize) -> PathBuf {
        self.folder().join(name(at, self.stored.pieces[at], last_len(&self.stored, at)))
    }
}

#[derive(Default)]
pub(super) struct SegmentReader {
    /// The files that are being read, by file and segment.
    open: LruMap<(FileId, u32), File>,
    signatures: SignatureCache,
}

impl SegmentReader {
    pub(super) fn close_all(&mut self) {
        self.open = LruMap::default();
    }

    /// Reads a piece that `extent` has.
    pub(super) fn read(
        &mut self,
        extent: &Extent,
        id: &PieceId,
        trust: &Trust,
    ) -> io::Result<Piece> {
        let (pieces, segment) = (extent.stored.pieces[position(id)], (id.file, id.segment()));
        let mut find = |file: &File| {
            // They mostly came in order.
            let likely = (pieces & PieceSet::up_to(id.index)).len().saturating_sub(1);
            for slot in (likely..pieces.len()).chain(0..likely) {
                if let Some(piece) = read_slot(file, slot, id, trust, &mut self.signatures)? {
                    return Ok(piece);
                }
            }
            Err(io::Error::new(ErrorKind::InvalidData, "the piece is not in its file"))
        };
        // A file that is open may have been deleted since, and written anew.
        if let Some(Ok(piece)) = self.open.get(&segment).map(&mut find) {
            return Ok(piece);
        }
        let file = extent.open(position(id))?;
        let piece = find(&file)?;
        if let Some(oldest) = self.open.oldest().filter(|_| self.open.len() >= MAX_OPEN) {
            self.open.remove(&oldest);
        }
        self.open.insert(segment, file);
        Ok(piece)
    }
}

fn position(id: &PieceId) -> usize {
    (id.segment() % EXTENT_SEGMENTS) as usize
}

/// The length of the file's last piece, if that is in the segment at this position.
fn last_len(extent: &StoredExtent, at: usize) -> Option<usize> {
    let (index, len) = extent.last?;
    (position(&PieceId { file: extent.file, index }) == at).then_some(len)
}

fn parse_folder_name(name: &str) -> Option<StoredExtent> {
    let mut parts = name.split('_');
    let (manifest, file) = (parse_id(parts.next()?)?, FileId(parse_id(parts.next()?)?));
    let number: u32 = parts.next()?.parse().ok()?;
    let exists = u64::from(number) * u64::from(EXTENT_SEGMENTS) < MAX_BODY / SEGMENT_LEN;
    exists.then_some(StoredExtent { manifest, file, number, pieces: [PieceSet(0); _], last: None })
}

fn name(position: usize, pieces: PieceSet, last_len: Option<usize>) -> String {
    let last = last_len.map(|len| format!("_{len}")).unwrap_or_default();
    format!("{position:02}_{:02x}{last}", pieces.0)
}

fn parse_name(text: &str) -> Option<(usize, PieceSet, Option<usize>)> {
    let mut parts = text.split('_');
    let position = parts.next()?.parse().ok().filter(|&at| at < EXTENT_SEGMENTS as usize)?;
    let pieces = PieceSet(u8::from_str_radix(parts.next()?, 16).ok()?);
    let last_len = parts.next().and_then(|len| len.parse().ok()).filter(|&len| len <= PIECE_LEN);
    (name(position, pieces, last_len) == text).then_some((position, pieces, last_len))
}

fn slot_header(StoredPiece { id, piece, own, .. }: &StoredPiece) -> [u8; SLOT_HEADER] {
    let mut header = [0; _];
    let mut rest = &mut header[..];
    rest.put_u32(id.index);
    rest.put_u16(piece.data.len() as u16);
    rest.put_u8(u8::from(*own) * OWN);
    piece.seal.emit_with_path(&mut rest);
    header
}

/// With one system call if it can, which lets the file system use large pages and runs of blocks.
fn write_slots(mut file: File, first: u32, pieces: &[&StoredPiece]) -> io::Result<()> {
    let mut slot = u64::from(first);
    // A file's last piece does not fill its slot.
    for run in pieces.split_inclusive(|stored| stored.piece.data.len() < PIECE_LEN) {
        let headers: Vec<_> = run.iter().map(|stored| slot_header(stored)).collect();
        let parts = headers.iter().zip(run).flat_map(|(header, it)| [&header[..], &it.piece.data]);
        let mut slices: Vec<_> = parts.map(IoSlice::new).collect();
        let mut left = &mut slices[..];
        file.seek(SeekFrom::Start(slot * SLOT))?;
        while !left.is_empty() {
            match file.write_vectored(left) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut left, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        slot += run.len() as u64;
    }
    Ok(())
}

/// The piece in a slot of a segment's file, or `None` if it is another than `id`.
pub fn read_slot(
    file: &File,
    slot: u32,
    id: &PieceId,
    trust: &Trust,
    cache: &mut SignatureCache,
) -> io::Result<Option<Piece>> {
    let damaged = |error| io::Error::new(ErrorKind::InvalidData, error);
    let (start, mut header) = (u64::from(slot) * SLOT, vec![0; SLOT_HEADER]);
    file.read_exact_at(&mut header, start)?;
    let mut header = Bytes::from(header);
    if header.get_u32() != id.index {
        return Ok(None);
    }
    let (mut data, own) = (vec![0; header.get_u16().into()], header.get_u8() & OWN != 0);
    file.read_exact_at(&mut data, start + SLOT_HEADER as u64)?;
    let seal = Seal::parse_with_path(&mut header).map_err(damaged)?;
    let (piece, anyone) = (Piece { data: data.into(), seal }, Trust::default());
    piece.verify(id, if own { &anyone } else { trust }, cache).map_err(damaged)?;
    Ok(Some(piece))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    const LAST: u32 = 529;

    fn stored(index: u32) -> StoredPiece {
        let id = PieceId { file: FileId(ItemId([7; 16])), index };
        let data = vec![index as u8; if index == LAST { 5 } else { PIECE_LEN }];
        let piece = Piece::new(&id, data.into(), None);
        StoredPiece { manifest: ItemId([9; 16]), id, piece, last: index == LAST, own: false }
    }

    #[test]
    fn what_was_written_in_any_order_is_there_after_a_restart() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(1));
        let (mut files, mut model) = (SegmentFiles::open(dir.path()), BTreeMap::new());
        for step in 0..400 {
            let stored = stored(rng.random_range(496..=LAST));
            let id = stored.id;
            if rng.random_ratio(1, 10) {
                files.remove(id.file, id.extent(), SegmentSet(1 << position(&id)));
                model.retain(|index, _| index / 8 != id.segment());
            } else {
                let others =
                    PieceSet(rng.random::<u8>() & rng.random::<u8>()) - PieceSet::only(id.index);
                let others = others.indexes(id.segment()).filter(|&index| index <= LAST);
                let pieces: Vec<_> = [stored].into_iter().chain(others.map(self::stored)).collect();
                files.write(&pieces).unwrap();
                model.extend(pieces.into_iter().map(|it| (it.id.index, it)));
            }
            if step % 40 == 0 {
                files = SegmentFiles::open(dir.path());
                let count: u32 = files.extents().flat_map(|it| it.pieces).map(PieceSet::len).sum();
                assert_eq!(count as usize, model.len());
                let last = files.extents().find_map(|extent| extent.last);
                assert_eq!(last, model.contains_key(&LAST).then_some((LAST, 5)));
                for stored in model.values() {
                    assert_eq!(files.read(&stored.id, &Trust::default()).unwrap(), stored.piece);
                }
            }
        }
    }

    #[test]
    fn a_foreign_piece_needs_a_signature_and_an_own_one_does_not() {
        let dir = tempfile::tempdir().unwrap();
        let mut files = SegmentFiles::open(dir.path());
        let (foreign, own) = (stored(0), StoredPiece { own: true, ..stored(1) });
        files.write(&[foreign.clone(), own.clone()]).unwrap();
        let trust = Trust(vec![ed25519_dalek::SigningKey::from_bytes(&[1; 32]).verifying_key()]);
        assert_eq!(files.read(&foreign.id, &trust).unwrap_err().kind(), ErrorKind::InvalidData);
        assert_eq!(files.read(&own.id, &trust).unwrap(), own.piece);
    }

    #[test]
    fn names_read_and_write_as_the_format_says() {
        assert_eq!(parse_name("07_ff"), Some((7, PieceSet::ALL, None)));
        assert_eq!(parse_name("63_03_0"), Some((63, PieceSet(3), Some(0))));
        for other in ["64_ff", "7_ff", "07_FF", "07_ff_32769", "07_ff_1_1", "07_ff.tmp", "clock"] {
            assert_eq!(parse_name(other), None, "{other}");
        }
    }
}
