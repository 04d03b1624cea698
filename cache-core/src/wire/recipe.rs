//! A piece, described as ranges of files that the mesh has already.

use bytes::{Buf, BufMut, Bytes};
use cache_common::Addr;
use cache_common::pieces::PIECE_LEN;
use cache_common::wire::Flags;
use zerocopy::IntoBytes;

use super::fields::{WireError, repeat, take};
use crate::item::Seal;
use crate::pieces::File;

/// In a request or a pull of pieces: a recipe will do in place of a piece. The kernel ignores it.
pub(crate) const RECIPES: Flags = zerocopy::transmute!(0x0800_u16.to_be());

/// In a pull of pieces: they are seeds, and so save no uplink any bytes.
pub(crate) const SEEDS: Flags = zerocopy::transmute!(0x1000_u16.to_be());

/// How to rebuild one piece. It is only advice: the result must fit the seal, as any piece must.
#[derive(Clone, Debug, PartialEq)]
pub struct Recipe {
    pub(crate) index: u32,
    pub(crate) seeds: Vec<Seed>,
    pub(crate) parts: Vec<Part>,
    pub(crate) seal: Seal,
}

/// A file that has some of the piece's bytes. It may be the piece's own.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Seed {
    pub file: File,
    /// Routers that the sender believes to have those bytes, and that are worth asking.
    pub holders: Vec<Addr>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Part {
    Literal(Bytes),
    /// Each source is a seed's number and an offset in it. Any one will do.
    Copy {
        len: usize,
        sources: Vec<(usize, u64)>,
    },
}

impl Part {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Copy { len, .. } => *len,
        }
    }
}

impl Recipe {
    pub(crate) const MAX_SEEDS: usize = 6;
    pub(crate) const MAX_HOLDERS: usize = 3;
    pub(crate) const MAX_PARTS: usize = 8;
    pub(crate) const MAX_SOURCES: usize = 3;
    /// Of a seed's key.
    pub(crate) const MAX_KEY: usize = 512;

    /// The length of its piece.
    pub(crate) fn len(&self) -> usize {
        self.parts.iter().map(Part::len).sum()
    }

    pub(crate) fn parse(mut payload: Bytes) -> Result<Self, WireError> {
        let bytes = &mut &payload[..];
        let index = bytes.try_get_u32()?;
        let seeds = list(bytes, Self::MAX_SEEDS, |bytes| {
            let file = File::parse(bytes)?;
            let holders = list(bytes, Self::MAX_HOLDERS, take)?;
            let fits = file.key().as_bytes().len() <= Self::MAX_KEY;
            fits.then_some(Seed { file, holders }).ok_or(WireError::Field)
        })?;
        let parts = list(bytes, Self::MAX_PARTS, |bytes| {
            let len = usize::from(bytes.try_get_u16()?);
            let sources = list(bytes, Self::MAX_SOURCES, |bytes| {
                let (seed, offset) = (usize::from(bytes.try_get_u8()?), bytes.try_get_u64()?);
                let end = offset.checked_add(len as u64).filter(|_| len > 0);
                let room = seeds.get(seed).and_then(|seed| seed.file.announced_len());
                (end.is_some() && end <= room).then_some((seed, offset)).ok_or(WireError::Field)
            })?;
            Ok(match sources.is_empty() {
                true => Part::Literal(
                    payload.slice_ref(bytes.split_off(..len).ok_or(WireError::Length)?),
                ),
                false => Part::Copy { len, sources },
            })
        })?;
        payload.advance(payload.len() - bytes.len());
        let seal = Seal::parse_with_path(&mut payload).map_err(|_| WireError::Field)?;
        let recipe = Self { index, seeds, parts, seal };
        (recipe.len() <= PIECE_LEN).then_some(recipe).ok_or(WireError::Field)
    }

    pub(crate) fn emit(&self, out: &mut Vec<u8>) {
        out.put_u32(self.index);
        out.put_u8(self.seeds.len() as u8);
        for Seed { file, holders } in &self.seeds {
            file.emit(out);
            out.put_u8(holders.len() as u8);
            out.put_slice(holders.as_bytes());
        }
        out.put_u8(self.parts.len() as u8);
        for part in &self.parts {
            out.put_u16(part.len() as u16);
            match part {
                Part::Literal(bytes) => {
                    out.put_u8(0);
                    out.put_slice(bytes);
                }
                Part::Copy { sources, .. } => {
                    out.put_u8(sources.len() as u8);
                    for &(seed, offset) in sources {
                        out.put_u8(seed as u8);
                        out.put_u64(offset);
                    }
                }
            }
        }
        self.seal.emit_with_path(out);
    }
}

/// A count of at most `most`, and so many entries.
fn list<'a, T>(
    bytes: &mut &'a [u8],
    most: usize,
    mut entry: impl FnMut(&mut &'a [u8]) -> Result<T, WireError>,
) -> Result<Vec<T>, WireError> {
    match usize::from(bytes.try_get_u8()?) {
        count if count > most => Err(WireError::Field),
        count => repeat(count, || entry(bytes)),
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::Key;
    use crate::pieces::Generation;

    fn sample(literal: Vec<u8>, len: usize, offset: u64) -> Recipe {
        let file = File::new(
            Key::new("http://a/b", ""),
            Some(1 << 20),
            Generation::Validator([b'v'].into()),
        );
        let seeds = vec![Seed { file, holders: vec![IpAddr::from([10, 0, 2, 1]).into()] }];
        let parts =
            vec![Part::Literal(literal.into()), Part::Copy { len, sources: vec![(0, offset)] }];
        Recipe { index: 5, seeds, parts, seal: Seal::unsigned([9; 32]) }
    }

    fn emit(recipe: &Recipe) -> Vec<u8> {
        let mut bytes = Vec::new();
        recipe.emit(&mut bytes);
        bytes
    }

    #[test]
    fn the_layout_is_that_of_the_protocol() {
        let hex = String::from_iter(
            emit(&sample(vec![0xab], 0x102, 3)).iter().map(|it| format!("{it:02x}")),
        );
        let seed =
            "0000000000100000 0176 000a 687474703a2f2f612f62 01 00000000000000000000ffff0a000201";
        let expected = format!("00000005 01 {seed} 02 0001 00 ab 0102 01 00 0000000000000003 0909");
        assert!(hex.starts_with(&expected.replace(' ', "")), "{hex}");
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn only_a_copy_within_its_seed_and_its_piece_is_read(
            literal: Vec<u8>,
            len in 0..40_000_usize,
            offset in prop_oneof![1_000_000..1_100_000_u64, u64::MAX - 9..],
        ) {
            let fits = len > 0 && literal.len() + len <= PIECE_LEN && offset <= (1 << 20) - len as u64;
            let recipe = sample(literal, len, offset);
            prop_assert_eq!(Recipe::parse(emit(&recipe).into()).ok(), fits.then_some(recipe));
        }

        #[test]
        fn what_is_read_of_damaged_bytes_can_be_passed_on(damage: Vec<(Index, u8)>, cut: Option<Index>) {
            let mut bytes = emit(&sample(vec![1; 9], 1_000, 0));
            damage.iter().take(3).for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes.truncate(cut.map_or(usize::MAX, |it| it.index(bytes.len())));
            if let Ok(recipe) = Recipe::parse(bytes.into()) {
                prop_assert_eq!(Recipe::parse(emit(&recipe).into()), Ok(recipe));
            }
        }
    }
}
