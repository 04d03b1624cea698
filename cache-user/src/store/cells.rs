//! Records of any length, packed without holes.
//!
//! A record is a chain of cells of one size, in one array. The array's last cells move into the
//! place of a record that goes, so its pages are all full but the last. Readers get copies.

use crate::os::Pages;

const CELL: usize = 512;

/// A cell starts with the numbers of the one before it and the one after.
const LINKS: usize = 2 * size_of::<CellNumber>();
const PAYLOAD: usize = CELL - LINKS;

const CELLS_A_BLOCK: usize = Pages::MAX_LEN / CELL;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CellNumber(u32);

#[derive(Clone, Copy)]
enum Direction {
    Before,
    After,
}

#[derive(Default)]
pub(super) struct Cells {
    blocks: Vec<Pages>,
    len: u32,
}

/// The memory that a record of `len` takes.
pub(super) const fn cost(len: u64) -> u64 {
    len.div_ceil(PAYLOAD as u64) * CELL as u64
}

/// The most that a record of up to `len` takes beyond its bytes.
pub(super) const fn most_waste(len: u64) -> u64 {
    len / PAYLOAD as u64 * LINKS as u64 + CELL as u64
}

impl Cells {
    /// Returns the first cell of `record`, which is not empty.
    pub(super) fn push(&mut self, record: &[u8]) -> CellNumber {
        let (first, mut before) = (CellNumber(self.len), None);
        for piece in record.chunks(PAYLOAD) {
            if self.len as usize == self.blocks.len() * CELLS_A_BLOCK {
                self.blocks.push(Pages::new(Pages::MAX_LEN));
            }
            let cell = CellNumber(self.len);
            self.len += 1;
            self.cell_mut(cell)[LINKS..][..piece.len()].copy_from_slice(piece);
            self.join(before, Some(cell));
            before = Some(cell);
        }
        self.join(before, None);
        first
    }

    /// `len` is the record's length.
    pub(super) fn read(&self, first: CellNumber, len: usize) -> Vec<u8> {
        let mut record = Vec::with_capacity(len);
        for cell in self.chain(first) {
            record.extend_from_slice(&self.cell(cell)[LINKS..][..PAYLOAD.min(len - record.len())]);
        }
        record
    }

    /// Tells `moved` the opening bytes and the new first cell of each record whose start moves.
    pub(super) fn remove(&mut self, first: CellNumber, mut moved: impl FnMut(&[u8], CellNumber)) {
        // From the highest down, so that a cell that moves is never one of the record's own.
        let mut holes: std::collections::BinaryHeap<_> = self.chain(first).collect();
        while let Some(hole) = holes.pop() {
            self.len -= 1;
            let last = CellNumber(self.len);
            if hole != last {
                let (before, after) =
                    (self.link(last, Direction::Before), self.link(last, Direction::After));
                *self.cell_mut(hole) = *self.cell(last);
                self.join(before, Some(hole));
                self.join(Some(hole), after);
                if before.is_none() {
                    moved(&self.cell(hole)[LINKS..], hole);
                }
            }
        }
        self.blocks.truncate((self.len as usize).div_ceil(CELLS_A_BLOCK));
    }

    fn chain(&self, first: CellNumber) -> impl Iterator<Item = CellNumber> {
        std::iter::successors(Some(first), |&cell| self.link(cell, Direction::After))
    }

    fn link(&self, cell: CellNumber, link: Direction) -> Option<CellNumber> {
        let number = u32::from_ne_bytes(self.cell(cell).as_chunks().0[link as usize]);
        (number != u32::MAX).then_some(CellNumber(number))
    }

    fn join(&mut self, before: Option<CellNumber>, after: Option<CellNumber>) {
        for (cell, link, to) in
            [(before, Direction::After, after), (after, Direction::Before, before)]
        {
            if let Some(cell) = cell {
                let number = to.map_or(u32::MAX, |to| to.0);
                self.cell_mut(cell).as_chunks_mut().0[link as usize] = number.to_ne_bytes();
            }
        }
    }

    fn cell(&self, CellNumber(number): CellNumber) -> &[u8; CELL] {
        let number = number as usize;
        &self.blocks[number / CELLS_A_BLOCK].as_chunks().0[number % CELLS_A_BLOCK]
    }

    fn cell_mut(&mut self, CellNumber(number): CellNumber) -> &mut [u8; CELL] {
        let number = number as usize;
        &mut self.blocks[number / CELLS_A_BLOCK].as_chunks_mut().0[number % CELLS_A_BLOCK]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::SmallRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn records_survive_the_removal_of_others_and_leave_no_holes() {
        let mut rng = SmallRng::seed_from_u64(1);
        // By their first byte.
        let mut records = BTreeMap::<u8, (CellNumber, Vec<u8>)>::new();
        let mut cells = Cells::default();
        for _ in 0..3000 {
            let name = rng.random_range(0..100);
            if let Some((first, record)) = records.remove(&name) {
                assert_eq!(cells.read(first, record.len()), record);
                cells.remove(first, |start, to| records.get_mut(&start[0]).unwrap().0 = to);
            } else {
                let lens = [1, PAYLOAD, PAYLOAD + 1, rng.random_range(1..20_000)];
                let mut record = vec![name; lens[rng.random_range(0..lens.len())]];
                rng.fill(&mut record[1..]);
                let len = record.len() as u64;
                assert!(cost(len) <= len + most_waste(len));
                records.insert(name, (cells.push(&record), record));
            }
            let costs: u64 = records.values().map(|(_, record)| cost(record.len() as u64)).sum();
            assert_eq!(cells.blocks.len() as u64, costs.div_ceil(Pages::MAX_LEN as u64));
        }
    }
}
