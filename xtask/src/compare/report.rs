//! Prints each new failure as it is found, and all by their kind at the end.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::case::Case;
use super::rules::{Difference, Kind};

#[derive(Default)]
pub struct Report {
    cases: usize,
    failed: usize,
    /// The small cases of each kind, and how many failing cases include each.
    found: BTreeMap<Kind, Vec<(Case, usize)>>,
}

impl Report {
    pub fn count(&mut self, failed: bool) {
        self.cases += 1;
        self.failed += usize::from(failed);
    }

    /// Counts `case` under a smaller one that fails in the same way, if there is one.
    pub fn count_as_known(&mut self, case: &Case, kind: Kind) -> bool {
        let mut known = self.found.get_mut(&kind).into_iter().flatten();
        known.find(|(small, _)| case.includes(small)).map(|(_, count)| *count += 1).is_some()
    }

    pub fn add(&mut self, case: Case, Difference { kind, detail }: &Difference) {
        if !self.count_as_known(&case, *kind) {
            println!("{kind}: {detail}\n    cargo xtask compare --case {case}");
            self.found.entry(*kind).or_default().push((case, 1));
        }
    }

    pub fn finish(self, seconds: u64) -> Result<()> {
        for (kind, mut cases) in self.found {
            println!("\n{:>5}  {kind}", cases.iter().map(|(_, count)| count).sum::<usize>());
            cases.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
            cases.iter().for_each(|(case, count)| println!("{count:>11}  {case}"));
        }
        println!("\n{} cases in {seconds} s, of which {} differ", self.cases, self.failed);
        ensure!(self.cases > 0, "no case was run");
        ensure!(self.failed == 0, "the cache is worse than no cache");
        Ok(())
    }
}
