//! Takes from a failing case whatever its failure does not need.

use super::case::Case;

/// Resets dimensions to their defaults for as long as `fails` holds.
pub fn shrink(mut case: Case, mut fails: impl FnMut(&Case) -> bool) -> Case {
    let mut passed = Vec::new();
    // Most dimensions do not matter, so it first tries several at a time.
    let mut step = 3;
    loop {
        let before = case;
        let set: Vec<_> =
            (0..Case::DIMENSIONS.len()).filter(|&at| case.indexes()[at] != 0).collect();
        for group in set.rchunks(step) {
            let mut indexes = case.indexes();
            group.iter().for_each(|&at| indexes[at] = 0);
            let smaller = Case::from_indexes(&indexes).settled();
            if smaller == case || passed.contains(&smaller) {
                continue;
            } else if fails(&smaller) {
                case = smaller;
            } else {
                passed.push(smaller);
            }
        }
        if step == 1 && case == before {
            return case;
        }
        step = 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cause_and_what_it_needs_are_left() {
        let cause: Case = "earlier=whole,url=deb,state=replaced".parse().unwrap();
        let cases = (0..2_000).map(|number| Case::generate(1, number));
        let failing: Vec<_> = cases.filter(|case| case.includes(&cause)).collect();
        assert!(failing.len() > 10);
        for case in failing {
            assert_eq!(shrink(case, |case| case.includes(&cause)), cause);
        }
    }

    #[test]
    fn a_failure_that_does_not_repeat_is_left_as_it_is() {
        let case = Case::generate(1, 1);
        assert_eq!(shrink(case, |_| false), case);
    }
}
