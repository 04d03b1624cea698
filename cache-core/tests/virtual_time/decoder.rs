//! Reading records from a stream, however its bytes are split.

use bytes::Bytes;
use cache_core::transfer::{Decoder, TransferRecord};
use cache_core::wire::WireError;
use cache_core::wire::stream::{MAX_RECORD, Pull, RECORD_HEADER, Record, emit_header};
use proptest::prelude::*;

use crate::properties::seeded;
use crate::wire::{damage, hex};

/// The records, with data that follows data joined, and the error that ended them.
fn decode<'a>(reads: impl Iterator<Item = &'a [u8]>) -> (Vec<TransferRecord>, Option<WireError>) {
    let (mut decoder, mut records) = (Decoder::for_puller(), Vec::new());
    for (number, read) in reads.enumerate() {
        decoder.buffer().extend_from_slice(read);
        while let Some(record) = decoder.next_record().transpose() {
            match record {
                Ok(record) => append(&mut records, record),
                Err(error) => return (records, Some(error)),
            }
        }
        if number % 3 == 0 {
            decoder.shrink();
        }
    }
    (records, None)
}

fn append(records: &mut Vec<TransferRecord>, record: TransferRecord) {
    use TransferRecord::Basic;
    match (records.last_mut(), record) {
        (Some(Basic(Record::Data(data))), Basic(Record::Data(more))) => {
            *data = [&data[..], &more].concat().into();
        }
        (_, record) => records.push(record),
    }
}

fn split<'a>(mut bytes: &'a [u8], lens: &'a [usize]) -> impl Iterator<Item = &'a [u8]> {
    let take = move |&len: &usize| bytes.split_off(..len.clamp(1, bytes.len().max(1)));
    lens.iter().cycle().map_while(take)
}

/// A record and its bytes. One of a later version, and empty data, come to nothing.
fn any_record() -> impl Strategy<Value = (Option<TransferRecord>, Bytes)> {
    let mut known = crate::pieces::golden_records().to_vec();
    known.extend(crate::wire::golden_records().into_iter().map(|(it, bytes)| (it.into(), bytes)));
    let data = (1..3000_usize, any::<u8>()).prop_map(|(len, byte)| {
        let data = Bytes::from(vec![byte; len]);
        let bytes = [&emit_header(3, len)[..], &data].concat();
        (Some(Record::Data(data).into()), bytes.into())
    });
    prop_oneof![
        4 => prop::sample::select(known).prop_map(|(record, bytes)| (Some(record), bytes)),
        2 => data,
        1 => prop::sample::select(&["7f000002 0304", "03000000"]).prop_map(|it| (None, hex(it))),
    ]
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_split_gives_the_same_records(
        records in prop::collection::vec(any_record(), 1..10),
        lens in prop::collection::vec(prop_oneof![1..6_usize, 1..2000_usize], 1..8),
        changes in prop::collection::vec((0..9999_usize, 0..=255_u8), 1..4),
    ) {
        let (mut expected, mut stream) = (Vec::new(), Vec::new());
        for (record, bytes) in records {
            record.into_iter().for_each(|record| append(&mut expected, record));
            stream.extend_from_slice(&bytes);
        }
        prop_assert_eq!(decode(split(&stream, &lens)), (expected, None));
        let damaged = damage(&stream, &changes, usize::MAX);
        prop_assert_eq!(decode(split(&damaged, &lens)), decode([&damaged[..]].into_iter()));
    }
}

#[test]
fn data_comes_out_before_its_record_is_whole() {
    let (records, _) = decode([&hex("03010000 6869")[..]].into_iter());
    assert_eq!(records, [Record::Data(hex("6869")).into()]);
}

#[test]
fn a_record_that_is_too_long_is_refused_by_its_header() {
    let ends: [(fn() -> Decoder, _); 2] =
        [(Decoder::for_puller, MAX_RECORD), (Decoder::for_sender, Pull::MAX_LEN)];
    for (new, longest) in ends {
        for (len, result) in [(longest, Ok(None)), (longest + 1, Err(WireError::Length))] {
            let mut decoder = new();
            decoder.buffer().extend_from_slice(&emit_header(1, len));
            assert_eq!(decoder.next_record(), result);
            assert!(decoder.buffer().capacity() < RECORD_HEADER + longest, "nothing is set aside");
        }
    }
}
