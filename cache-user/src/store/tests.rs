use std::os::unix::fs::MetadataExt;
use std::path::Path;

use bytes::Bytes;
use cache_core::{BodyHash, Expiry, Head, Hops, Key, Lifetime, Seal, Time, Trust};

use super::Store;
use super::device::layout;
use super::disk::opening;
use super::file::Trailer;
use super::stored_item::{Body, StoredItem};

fn stored_item(fields: &[u8], body: &[u8]) -> StoredItem {
    let head = Head::new(Key::new("http://a/b", ""), 200, Lifetime(60), fields).unwrap();
    let (body_hash, body_len) = (BodyHash::of(body), body.len() as u64);
    let seal = Seal::new(&head, &body_hash, body_len, None);
    let trailer = Trailer { body_len, body_hash, seal, head };
    StoredItem::new(trailer, Expiry(1 << 50), Body::gathered([], Bytes::copy_from_slice(body)))
}

fn open(dir: &Path) -> Store {
    let mut store = Store::new(4 << 20, Trust::default());
    store.open_disk(dir, Time(0)).unwrap();
    store
}

#[test]
fn a_new_head_does_not_write_the_body_again() {
    let dir = tempfile::tempdir().unwrap();
    let mut store = open(dir.path());
    let mut put = |stored_item: &StoredItem| {
        store.put(stored_item, None, Hops(0), Time(0));
        let files: Vec<_> = opening::shelved(dir.path().join(layout::FORMAT)).collect();
        assert_eq!(files.len(), 1);
        // While it is open, no other file gets its number.
        std::fs::File::open(files[0].path()).unwrap()
    };
    let objects = [(b"a: 1\r\n", 1), (b"a: 2\r\n", 1), (b"a: 2\r\n", 2)]
        .map(|(fields, byte)| stored_item(fields, &[byte; 30_000]));
    let inodes = objects.each_ref().map(&mut put).map(|file| file.metadata().unwrap().ino());
    assert!(inodes[0] == inodes[1] && inodes[1] != inodes[2]);
}

#[test]
fn what_is_queued_is_served_and_outlasts_the_store() {
    let (dir, stored_item) = (tempfile::tempdir().unwrap(), stored_item(b"", &[1; 5000]));
    let (mut store, id) = (open(dir.path()), stored_item.head.key().id());
    store.queue(&stored_item, None, Hops(0), Time(0), false);
    store.set_budget(0);
    assert!(store.is_unwritten(&id) && store.memory_bytes() == 0);
    assert_eq!(store.get(&id).unwrap().whole(), stored_item.whole());
    drop(store);
    assert_eq!(open(dir.path()).get(&id).unwrap().whole(), stored_item.whole());
}
