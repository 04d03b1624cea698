//! The store's files on the disk. An input is read as an item's file and, since no fuzzer gets past
//! the file's checks, also as the trailer and as the item that they protect. It is read as a
//! segment's file too.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use cache_core::pieces::PieceId;
use cache_core::{Seal, SmallItem, Trust};
use cache_user::store::CHUNK;
use cache_user::store::file::{ItemFile, Trailer};
use cache_user::store::segment_files::read_slot;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::rig;

fn file_in_memory() -> File {
    memfd_create("item", MFdFlags::empty()).expect("cannot make a file in memory").into()
}

fn file_of(bytes: &[u8]) -> File {
    let file = file_in_memory();
    file.write_all_at(bytes, 0).expect("cannot write to memory");
    file
}

fn read(file: File) -> io::Result<(Trailer, Vec<u8>)> {
    let (item, trailer) = ItemFile::open(file)?;
    let mut body = Vec::new();
    for (index, start) in (0..).zip((0..trailer.body_len).step_by(CHUNK)) {
        body.extend(item.read_chunk(index, (trailer.body_len - start).min(CHUNK as u64) as usize)?);
    }
    Ok((trailer, body))
}

fn write(trailer: &Trailer, body: &[u8]) -> io::Result<File> {
    let file = file_in_memory();
    let item = ItemFile::create(file.try_clone()?)?;
    (0..).zip(body.chunks(CHUNK)).try_for_each(|(index, chunk)| item.write_chunk(index, chunk))?;
    item.write_trailer(trailer)?;
    Ok(file)
}

fn stored_piece() -> PieceId {
    rig::held_run().file.piece(0)
}

/// The first slot of a segment's file: index, length, flags, room for a seal, and the data.
fn slot() -> Vec<u8> {
    let (id, len) = (stored_piece(), 10);
    let piece = rig::piece(id, usize::from(len));
    let mut slot = [&id.index.to_be_bytes()[..], &u16::to_be_bytes(len), &[0]].concat();
    let header_len = slot.len() + Seal::MAX_LEN_WITH_PATH;
    piece.seal.emit(&mut slot);
    slot.resize(header_len, 0);
    slot.extend(&piece.data);
    let read = read_slot(&file_of(&slot), 0, &id, &Trust::default(), &mut Default::default());
    assert_eq!(read.expect("the seed is a slot"), Some(piece));
    slot
}

pub fn run(input: &[u8]) {
    if let Ok((_, body)) = read(file_of(input)) {
        rig::assert_unchanged(&body);
    }
    if let Ok(Some(piece)) =
        read_slot(&file_of(input), 0, &stored_piece(), &Trust::default(), &mut Default::default())
    {
        rig::assert_unchanged(&piece.data);
    }

    let input = Bytes::copy_from_slice(input);
    if let Some(trailer) =
        Trailer::parse(&mut input.clone()).filter(|it| it.body_len < 3 * CHUNK as u64)
    {
        let body = vec![1; trailer.body_len as usize];
        let again = write(&trailer, &body).and_then(read).expect("what was written does not read");
        assert!(again == (trailer, body));
    }
    if let Ok(item) = SmallItem::verify(input, &rig::held().head.key().id(), &Trust::default()) {
        assert_eq!(item, rig::held());
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let item = rig::held();
    let fixed = [&(item.body.len() as u64).to_be_bytes()[..], &item.body_hash.0].concat();
    let bare = [fixed, SmallItem::encode(&item.seal, &item.head, &[]).into()].concat();
    let trailer = Trailer::parse(&mut bare.clone().into()).expect("the seed is a trailer");
    let mut whole = Vec::new();
    let written = write(&trailer, &item.body).and_then(|mut file| file.read_to_end(&mut whole));
    written.expect("cannot write to memory");
    vec![whole, bare, item.encoded().to_vec(), slot()]
}
