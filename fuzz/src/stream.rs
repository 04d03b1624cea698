//! The records of a connection between daemons. An input is two bytes for the [`Rig`], then the
//! bytes of the connection.

use bytes::{Buf, Bytes};
use cache_core::wire::stream::{Pull, RECORD_HEADER, Record, Start, parse_header};
use cache_core::{BodyHash, Breakage, PullAnswer, Refusal, Remaining, Time, Trust};

use crate::rig::{self, Rig, addr};

fn next_record(stream: &mut Bytes) -> Option<Record> {
    loop {
        let (kind, len) = parse_header(*stream.first_chunk()?).ok()?;
        stream.advance(RECORD_HEADER);
        let payload = (len <= stream.len()).then(|| stream.split_to(len))?;
        if let Some(record) = Record::parse(kind, payload).ok()? {
            return Some(record);
        }
    }
}

pub fn run(input: &[u8]) {
    let Some((&settings, rest)) = input.split_first_chunk() else { return };
    let (mut rig, mut stream) = (Rig::new(settings), Bytes::copy_from_slice(rest));
    let (mut fetch, mut head, mut body) = (None, None, Vec::new());
    while let Some(record) = next_record(&mut stream) {
        let mut again = Vec::new();
        record.emit(&mut again);
        assert_eq!(next_record(&mut again.into()).as_ref(), Some(&record));

        rig.turn(|turn| match (record, fetch) {
            (Record::Pull(pull), _) => {
                if let PullAnswer::Fetch(begun) = turn.handle_pull(&pull) {
                    fetch = Some(begun);
                }
            }
            (Record::Start(start), Some(fetch)) if head.is_none() => {
                turn.begin(fetch, start.body_len, start.remaining.from_now(Time(0)));
                head = Some(start.head);
            }
            (Record::Data(data), Some(fetch)) => {
                body.extend(data);
                turn.grow(fetch, body.len() as u64);
            }
            (Record::End(seal), Some(fetch)) => {
                let Some(head) = &head else { return };
                let (id, hash) = (head.key().id(), BodyHash::of(&body));
                match seal.verify(&id, head, &hash, body.len() as u64, &Trust::default()) {
                    Ok(()) => rig::assert_unchanged(&body),
                    Err(error) => turn.handle_breakage(fetch, Breakage::Bad(error)),
                }
            }
            (Record::Refused(why), Some(fetch)) => {
                turn.handle_breakage(fetch, Breakage::Refused(why))
            }
            _ => {}
        });
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(mode, url)| {
        let item = rig::item(url, 10);
        let key = item.head.key().clone();
        let pull = Pull { id: key.id(), key: Some(key), chain: vec![addr(1)], ..Pull::default() };
        let (head, remaining) = (item.head, Remaining(1 << 32));
        let mut seed = vec![0, mode];
        for record in [
            Record::Pull(pull),
            Record::KeepAlive(0),
            Record::Start(Start {
                head,
                remaining,
                body_len: Some(10),
                unchanged: false,
                sealed: Some((item.seal.clone(), item.body_hash)),
            }),
            Record::Data(item.body),
            Record::End(item.seal),
            Record::Refused(Refusal::Busy),
        ] {
            record.emit(&mut seed);
        }
        seed
    };
    [(0, "http://mesh/held"), (0, "http://mesh/other"), (4, "http://served/")].map(seed).into()
}
