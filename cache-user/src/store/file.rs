//! The file of one item. `docs/internals/store.md` specifies it.
//!
//! Each chunk has a check of its own, so damage shows before a wrong byte is passed on, without
//! reading the whole file first. The head comes last, so a validation rewrites only the end.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::{Arc, Mutex};

use bytes::{Buf, BufMut, Bytes};
use cache_core::{BodyHash, Head, Seal};
use tokio::sync::Semaphore;

use super::device::layout::CHUNK;
use super::device::worker::lock;
use super::device::writer::DiskHandle;
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::runtime::task;

/// The last byte is the format's version.
const MAGIC: [u8; 8] = *b"mcache\0\x01";
const SALT: usize = 16;
const PREAMBLE: usize = MAGIC.len() + SALT;
const CHECK: usize = 16;

/// Stands for the trailer in a check.
const TRAILER: u64 = u64::MAX;

const MAX_TRAILER: usize = Trailer::FIXED_LEN + Seal::MAX_LEN + Head::MAX_LEN + CHECK;

/// Reads that have stalled must leave some of the runtime's threads to look up names.
static READS: Semaphore = Semaphore::const_new(4);

/// An item's file, open.
pub struct ItemFile {
    /// `None` only as it is dropped.
    file: Option<File>,
    /// Makes a block left over from another file fail its check.
    salt: [u8; SALT],
    /// The last chunk and its number, until that is written.
    tail: Mutex<Option<(u64, Bytes, Permit)>>,
    disk: Option<DiskHandle>,
}

impl std::fmt::Debug for ItemFile {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("ItemFile").field("file", &self.file).finish_non_exhaustive()
    }
}

impl Drop for ItemFile {
    fn drop(&mut self) {
        // Closing a file that was deleted frees its blocks, which is a write.
        if let Some((disk, file)) = self.disk.take().zip(self.file.take())
            && file.metadata().is_ok_and(|it| it.nlink() == 0)
        {
            disk.queue.send(0, |_| drop(file));
        }
    }
}

/// All of an item but its body.
#[derive(Debug, PartialEq)]
pub struct Trailer {
    /// Bytes of body.
    pub body_len: u64,
    /// Of the whole body.
    pub body_hash: BodyHash,
    /// Its server's.
    pub seal: Seal,
    /// Its key, status, lifetime and fields.
    pub head: Head,
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("{what} is damaged"))
}

/// Where the chunk that starts at, or the trailer that follows, `body_bytes` lies.
fn position(body_bytes: u64) -> u64 {
    let checks = body_bytes.div_ceil(CHUNK as u64) * CHECK as u64;
    body_bytes.saturating_add(checks + PREAMBLE as u64)
}

impl ItemFile {
    fn new(file: File, salt: [u8; SALT]) -> Self {
        Self { file: Some(file), salt, tail: Mutex::default(), disk: None }
    }

    /// The same file, as one of this `disk`, which is then told of its damage.
    pub(super) fn on(mut self, disk: &DiskHandle) -> Self {
        self.disk = Some(disk.clone());
        self
    }

    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or(ErrorKind::NotFound.into())
    }

    /// Begins an empty `file`.
    pub fn create(file: File) -> io::Result<Self> {
        let salt: [u8; SALT] = rand::random();
        file.write_all_at(&[&MAGIC[..], &salt].concat(), 0)?;
        Ok(Self::new(file, salt))
    }

    /// Checks the start and the end of `file`, and returns its trailer too.
    pub fn open(file: File) -> io::Result<(Self, Trailer)> {
        let mut preamble = [0; PREAMBLE];
        file.read_exact_at(&mut preamble, 0)?;
        let salt = preamble.strip_prefix(&MAGIC).and_then(|salt| salt.try_into().ok());
        let this = Self::new(file, salt.ok_or_else(|| damaged("its start"))?);

        let end = this.file()?.metadata()?.len() - 4;
        let mut len = [0; 4];
        this.file()?.read_exact_at(&mut len, end)?;
        let len = u32::from_be_bytes(len) as usize;
        let start = end.checked_sub(len as u64).filter(|_| (CHECK..=MAX_TRAILER).contains(&len));
        let start = start.ok_or_else(|| damaged("its end"))?;
        let trailer = Trailer::parse(&mut this.read_checked(TRAILER, start, len - CHECK)?);
        let trailer = trailer.filter(|trailer| position(trailer.body_len) == start);
        Ok((this, trailer.ok_or_else(|| damaged("its head"))?))
    }

    /// Writes the chunk with this number, and its check.
    pub fn write_chunk(&self, index: u64, chunk: &[u8]) -> io::Result<()> {
        let at = position(index * CHUNK as u64);
        self.file()?.write_all_at(&[chunk, &self.check(index, chunk)].concat(), at)
    }

    /// Keeps the last chunk for readers, until the file is saved.
    pub(crate) fn hold_tail(&self, index: u64, chunk: Bytes) {
        let permit = BUDGET.charge(Use::Transfers, chunk.len());
        *lock(&self.tail) = Some((index, chunk, permit));
    }

    fn tail(&self) -> Option<(u64, Bytes)> {
        lock(&self.tail).as_ref().map(|(index, chunk, _)| (*index, chunk.clone()))
    }

    pub(super) fn write_tail(&self) -> io::Result<()> {
        self.tail().map_or(Ok(()), |(index, chunk)| self.write_chunk(index, &chunk))?;
        *lock(&self.tail) = None;
        Ok(())
    }

    /// Ends the file, in place of any trailer that it had.
    pub fn write_trailer(&self, trailer: &Trailer) -> io::Result<()> {
        let mut out = Vec::new();
        trailer.emit(&mut out);
        out.extend(self.check(TRAILER, &out));
        out.put_u32(out.len() as u32);
        let at = position(trailer.body_len);
        self.file()?.write_all_at(&out, at)?;
        self.file()?.set_len(at + out.len() as u64)
    }

    /// Reads the chunk with this number, and checks it.
    pub fn read_chunk(&self, index: u64, len: usize) -> io::Result<Bytes> {
        if let Some((_, chunk)) = self.tail().filter(|tail| tail.0 == index) {
            return Ok(chunk);
        }
        let read = self.read_checked(index, position(index * CHUNK as u64), len);
        read.map_err(|error| match &self.disk {
            Some(disk) => disk.health.explain(error),
            None => error,
        })
    }

    /// Slow flash must not hold up the daemon's one thread.
    pub async fn read_chunk_off_thread(
        self: &Arc<Self>,
        index: u64,
        len: usize,
    ) -> io::Result<Bytes> {
        let (this, turn) = (Arc::clone(self), READS.acquire().await);
        task::blocking(move || (this.read_chunk(index, len), turn).0).await?
    }

    /// As [`Self::write_chunk`], on another thread.
    pub async fn write_chunk_off_thread(
        self: &Arc<Self>,
        index: u64,
        chunk: Bytes,
    ) -> io::Result<()> {
        let this = Arc::clone(self);
        task::blocking(move || this.write_chunk(index, &chunk)).await?
    }

    /// Whether `other` is this file, opened again.
    pub fn is(&self, other: &Self) -> bool {
        self.salt == other.salt
    }

    fn read_checked(&self, index: u64, at: u64, len: usize) -> io::Result<Bytes> {
        let mut bytes = vec![0; len + CHECK];
        self.file()?.read_exact_at(&mut bytes, at)?;
        if bytes[len..] != self.check(index, &bytes[..len]) {
            return Err(damaged(if index == TRAILER { "its head" } else { "its body" }));
        }
        bytes.truncate(len);
        Ok(bytes.into())
    }

    fn check(&self, index: u64, bytes: &[u8]) -> [u8; CHECK] {
        let mut key = [0; 32];
        key[..SALT].copy_from_slice(&self.salt);
        key[SALT..SALT + 8].copy_from_slice(&index.to_be_bytes());
        let hash = blake3::keyed_hash(&key, bytes);
        std::array::from_fn(|i| hash.as_bytes()[i])
    }
}

impl Trailer {
    /// Its bytes besides the seal and the head.
    pub(super) const FIXED_LEN: usize = size_of::<u64>() + size_of::<BodyHash>();

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        out.put_u64(self.body_len);
        out.put_slice(&self.body_hash.0);
        self.seal.emit(out);
        out.put_slice(self.head.encoded());
    }

    /// Takes a trailer off the front of `bytes`.
    pub fn parse(bytes: &mut Bytes) -> Option<Self> {
        let body_len = bytes.try_get_u64().ok()?;
        let mut body_hash = BodyHash([0; 32]);
        bytes.try_copy_to_slice(&mut body_hash.0).ok()?;
        let (seal, head) = (Seal::parse(bytes).ok()?, Head::parse(bytes).ok()?);
        Some(Self { body_len, body_hash, seal, head })
    }
}

#[cfg(test)]
mod tests {
    use cache_core::{Key, Lifetime};
    use rand::{Rng, SeedableRng};

    use super::*;

    fn written(body: &[u8]) -> (File, Trailer) {
        let head =
            Head::new(Key::new("http://a/b", ""), 200, Lifetime(60), b"etag: \"1\"\r\n").unwrap();
        let (body_hash, body_len) = (BodyHash::of(body), body.len() as u64);
        let seal = Seal::new(&head, &body_hash, body_len, None);
        let trailer = Trailer { body_len, body_hash, seal, head };
        let file = tempfile::tempfile().unwrap();
        let item = ItemFile::create(file.try_clone().unwrap()).unwrap();
        for (index, chunk) in (0..).zip(body.chunks(CHUNK)) {
            item.write_chunk(index, chunk).unwrap();
        }
        item.write_trailer(&trailer).unwrap();
        (file, trailer)
    }

    fn read(file: &File) -> io::Result<(Vec<u8>, Trailer)> {
        let (item, trailer) = ItemFile::open(file.try_clone()?)?;
        let mut body = Vec::new();
        while body.len() < trailer.body_len as usize {
            let len = (trailer.body_len as usize - body.len()).min(CHUNK);
            body.extend(item.read_chunk((body.len() / CHUNK) as u64, len)?);
        }
        Ok((body, trailer))
    }

    #[test]
    fn any_changed_bit_or_cut_is_noticed() {
        let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
        for len in [0, 1, CHUNK - 1, CHUNK, 2 * CHUNK + 5] {
            let body: Vec<u8> = (0..len).map(|_| rng.random()).collect();
            let (file, trailer) = written(&body);
            assert_eq!(read(&file).unwrap(), (body, trailer));

            let size = file.metadata().unwrap().len();
            let anywhere = (0..20).map(|_| rng.random_range(0..size));
            for at in (0..PREAMBLE as u64).chain(size - 120..size).chain(anywhere) {
                let mut byte = [0];
                file.read_exact_at(&mut byte, at).unwrap();
                file.write_all_at(&[byte[0] ^ 4], at).unwrap();
                assert!(read(&file).is_err(), "a changed byte {at} of {size}");
                file.write_all_at(&byte, at).unwrap();
            }
            for cut in [size - 1, size / 2, PREAMBLE as u64, 3, 0] {
                file.set_len(cut).unwrap();
                assert!(read(&file).is_err(), "cut to {cut} of {size}");
            }
        }
    }
}
