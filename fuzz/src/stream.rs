//! The connections between daemons: the decoder, both ends of each kind of pull, and the node.
//!
//! An input is two bytes for the [`Rig`], then steps. Each is a [`Step`], a delay, a 16-bit length,
//! and so many bytes if the step takes any.

use std::time::Duration;

use bytes::Buf;
use cache_common::wire::Flags;
use cache_core::pieces::{PIECE_LEN, Run, SegmentSet};
use cache_core::transfer::TransferRecord;
use cache_core::wire::stream::{DATA, Pull, Record, Start, emit_header};
use cache_core::wire::{PiecePull, Receiver};
use cache_core::{Refusal, Remaining, SmallItem};

use crate::connections::Connections;
use crate::rig::{self, LAST_PIECE, ROOM_FOR_PIECES, Rig, UNKNOWN_LENGTH, addr};

#[derive(Clone, Copy)]
pub enum Step {
    /// Bytes from a router that pulls.
    Pull,
    /// Bytes for the node's oldest download.
    Reply,
    /// As many bytes of a true body for it, which keeps the inputs with full pieces short.
    Body,
    /// Router 1 offers what the node last asked for: an item, or pieces.
    OfferItem,
    OfferRun,
    LoseDownload,
    CloseUploads,
    CloseReader,
}

const STEPS: [Step; 8] = {
    use Step::*;
    [Pull, Reply, Body, OfferItem, OfferRun, LoseDownload, CloseUploads, CloseReader]
};

pub fn run(input: &[u8]) {
    play(input);
}

fn play(input: &[u8]) -> Option<Connections> {
    input.split_first_chunk().map(|(&settings, steps)| play_on(Rig::new(settings), steps))
}

pub fn play_on(rig: Rig, mut rest: &[u8]) -> Connections {
    let mut ends = Connections::new(rig);
    while let Some(&[step, delay, high, low]) = rest.first_chunk() {
        rest.advance(4);
        let len = usize::from(u16::from_be_bytes([high, low]));
        let mut bytes = || rest.copy_to_bytes(rest.len().min(len));
        ends.rig.wait(Duration::from_millis(u64::from(delay).pow(2)));
        match STEPS[usize::from(step) % STEPS.len()] {
            Step::Pull => ends.receive_pulls(&bytes()),
            Step::Reply => ends.receive_reply(&bytes()),
            Step::Body => ends.receive_reply(&vec![7; len]),
            step @ (Step::OfferItem | Step::OfferRun) => {
                let rig = &mut ends.rig;
                let asked = if matches!(step, Step::OfferRun) { rig.asked_run } else { rig.asked };
                rig.with_node(|cx| cx.handle_datagram(rig::source(1), &rig::offer(asked).emit()));
            }
            Step::LoseDownload => ends.lose_download(),
            Step::CloseUploads => ends.close_uploads(),
            Step::CloseReader => ends.rig.close_reader(),
        }
        ends.poll_uploads();
        ends.rig.read();
    }
    ends
}

pub fn step(step: Step, len: usize) -> Vec<u8> {
    [[step as u8, 0], (len as u16).to_be_bytes()].concat()
}

fn records(to: Step, records: impl IntoIterator<Item: Into<TransferRecord>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    records.into_iter().for_each(|record| record.into().emit(&mut bytes));
    [step(to, bytes.len()), bytes].concat()
}

fn data(len: usize) -> Vec<u8> {
    [step(Step::Reply, 4), emit_header(DATA, len).into(), step(Step::Body, len)].concat()
}

fn pull_item(item: &SmallItem, chain: &[u8]) -> Vec<u8> {
    let (key, chain) = (item.head.key().clone(), chain.iter().copied().map(addr).collect());
    let pull = Pull { id: key.id(), key: Some(key), chain, ..Pull::default() };
    records(Step::Pull, [Record::Pull(pull)])
}

fn start(item: &SmallItem, unchanged: bool) -> Vec<u8> {
    let (head, body_len) = (item.head.clone(), Some(item.body.len() as u64));
    let sealed = Some((item.seal.clone(), item.body_hash));
    let start = Start { head, remaining: Remaining(1 << 32), body_len, unchanged, sealed };
    records(Step::Reply, [Record::KeepAlive(0), Record::Start(start)])
}

fn end(item: &SmallItem) -> Vec<u8> {
    records(Step::Reply, [Record::End(item.seal.clone())])
}

fn pull_run(run: &Run, chain: &[u8]) -> Vec<u8> {
    let chain = chain.iter().copied().map(addr).collect();
    let pull = Pull { id: run.id(), flags: Flags::PIECES, chain, ..Pull::default() };
    let receivers = vec![Receiver { addr: addr(3), planned: SegmentSet(0b11) }];
    records(
        Step::Pull,
        [TransferRecord::PiecePull(PiecePull {
            pull,
            run: run.clone(),
            receivers,
            contended: true,
        })],
    )
}

pub fn piece(run: &Run, index: u32, len: usize) -> Vec<u8> {
    let piece = rig::piece(run.file.piece(index), len);
    let start = records(Step::Reply, [TransferRecord::Piece(index)]);
    let body = match len {
        PIECE_LEN => data(len),
        _ => records(Step::Reply, [Record::Data(piece.data)]),
    };
    [start, body, records(Step::Reply, [Record::KeepAlive(1), Record::End(piece.seal)])].concat()
}

/// Each with what comes of it: items verified, items and pieces sent, and pieces read.
fn conversations(settings: [u8; 2]) -> Vec<(Vec<u8>, [usize; 3])> {
    let (wanted, other) = (rig::wanted(), rig::item("http://mesh/other", 10));
    let run = rig::wanted_run(settings);
    let earlier = Run { segment: 0, bulk: true, ..run.clone() };
    let [full, last] = [(8, PIECE_LEN), (9, LAST_PIECE)].map(|(at, len)| piece(&run, at, len));
    let [offer_item, offer_run, lose] =
        [Step::OfferItem, Step::OfferRun, Step::LoseDownload].map(|it| step(it, 0));
    let refused = records(Step::Reply, [Record::Refused(Refusal::NotHeld)]);
    let resumed = [lose.clone(), start(&wanted, false), data(100), end(&wanted)].concat();
    let conversations = [
        (vec![pull_item(&rig::held(), &[]), pull_run(&rig::held_run(), &[])], [0, 2, 0]),
        (vec![pull_item(&other, &[1]), start(&other, false), data(10), end(&other)], [1, 0, 0]),
        (vec![pull_item(&other, &[1]), start(&other, true), end(&other)], [1, 0, 0]),
        (vec![offer_item, start(&wanted, false), data(1_000), resumed], [1, 0, 0]),
        (
            vec![
                pull_item(&rig::item("http://served/", 1), &[]),
                pull_item(&other, &[1]),
                refused.clone(),
            ],
            [0; 3],
        ),
        (vec![offer_run.clone(), full.clone(), lose, last.clone()], [0, 0, 2]),
        (vec![offer_run.clone(), full.clone(), refused, offer_run, last.clone()], [0, 0, 2]),
        (vec![pull_run(&run, &[1]), full, last, pull_run(&run, &[])], [0, 4, 2]),
        (
            vec![
                pull_run(&earlier, &[1]),
                piece(&earlier, 0, PIECE_LEN),
                step(Step::CloseUploads, 0),
            ],
            [0, 1, 0],
        ),
    ];
    conversations
        .map(|(steps, outcome)| ([settings.into(), steps.concat()].concat(), outcome))
        .into()
}

const SETTINGS: [[u8; 2]; 4] = [
    [0, 0],
    [ROOM_FOR_PIECES, 4],
    [ROOM_FOR_PIECES | UNKNOWN_LENGTH, 8],
    [ROOM_FOR_PIECES | 3, 16],
];

pub fn seeds() -> Vec<Vec<u8>> {
    SETTINGS.into_iter().flat_map(conversations).map(|(seed, _)| seed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_reach_verified_items_and_pieces() {
        for settings in SETTINGS {
            for (number, (seed, outcome)) in conversations(settings).into_iter().enumerate() {
                let ends = play(&seed).unwrap();
                let reached = [ends.verified, ends.sent, ends.rig.pieces_read];
                assert_eq!(reached, outcome, "conversation {number} under {settings:?}");
            }
        }
    }
}
