//! Which item each request asks for.

use rand::Rng;

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pattern {
    /// A few items often and the rest seldom
    Zipf,
    /// An item that nobody has asked for before
    Miss,
}

/// Draws the numbers of items.
pub(super) enum Chooser {
    /// The running total of the items' weights.
    Weighted(Vec<f64>),
    Fresh,
}

impl Chooser {
    pub(super) fn new(pattern: Pattern, items: u32, skew: f64) -> Self {
        let totals = (1..=items).scan(0.0, |total, rank| {
            *total += f64::from(rank).powf(-skew);
            Some(*total)
        });
        match pattern {
            Pattern::Zipf => Self::Weighted(totals.collect()),
            Pattern::Miss => Self::Fresh,
        }
    }

    pub(super) fn choose(&self, rng: &mut impl Rng) -> u64 {
        match self {
            Self::Weighted(totals) => {
                let point = rng.random::<f64>() * totals[totals.len() - 1];
                totals.partition_point(|&total| total < point) as u64
            }
            Self::Fresh => rng.random(),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn zipf_asks_in_inverse_proportion_to_rank() {
        let (chooser, mut counts) = (Chooser::new(Pattern::Zipf, 3, 1.0), [0_u32; 3]);
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        (0..11_000).for_each(|_| counts[chooser.choose(&mut rng) as usize] += 1);
        let close = std::iter::zip(counts, [6000, 3000, 2000]).all(|(a, b)| a.abs_diff(b) < 200);
        assert!(close, "{counts:?}");
    }
}
