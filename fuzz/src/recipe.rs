//! Recipes: their parser, and a node that rebuilds a piece from its store or from another router.
//!
//! An input is the steps of [`crate::stream`], for a node whose pull takes recipes.

use cache_core::pieces::{File, PIECE_LEN, Run};
use cache_core::wire::stream::emit_header;

use crate::rig::{self, LAST_PIECE, Rig};
use crate::stream::{self, Step, step};

pub fn run(input: &[u8]) {
    stream::play_on(Rig::rebuilding(), input);
}

/// The last piece of the wanted file, as three bytes and a copy from `seed`, which router 3 has.
fn recipe(seed: &File, offset: u64) -> Vec<u8> {
    let (key, wanted) = (seed.key().as_bytes(), rig::wanted_run([0; 2]).file.piece(9));
    let manifest = seed.manifest();
    let version = &manifest[1..manifest.len() - 8];
    let mut payload = [&[0, 0, 0, 9, 1], version, &[0, key.len() as u8], key, &[1]].concat();
    payload.extend(std::net::Ipv4Addr::new(10, 0, 3, 1).to_ipv6_mapped().octets());
    payload.extend([2, 0, 3, 0, 7, 7, 7, 0, LAST_PIECE as u8 - 3, 1, 0]);
    payload.extend(offset.to_be_bytes());
    rig::piece(wanted, LAST_PIECE).seal.emit_with_path(&mut payload);
    let record = [&emit_header(9, payload.len())[..], &payload].concat();
    [step(Step::OfferRun, 0), step(Step::Reply, record.len()), record].concat()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let far = Run { segment: 0, ..rig::wanted_run([0; 2]) };
    let [wait, offer] = [Step::CloseUploads, Step::OfferRun].map(|it| vec![it as u8, 7, 0, 0]);
    vec![
        [recipe(&rig::held_run().file, 3), wait.clone()].concat(),
        [recipe(&far.file, 100), wait, offer, stream::piece(&far, 0, PIECE_LEN)].concat(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_reach_a_rebuilt_piece() {
        for seed in seeds() {
            assert_eq!(stream::play_on(Rig::rebuilding(), &seed).rig.pieces_read, 1);
        }
    }
}
