//! Interleaved samples, their medians and spread, and how they stand to the targets.

use std::fmt;

use anyhow::Result;

/// One value for each round. It prints as the median, with the least and the greatest.
#[derive(Clone, Default)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn median(&self) -> f64 {
        let sorted = self.sorted();
        f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
    }

    /// Round by round, so that a slow spell of the machine touches both sides.
    pub fn over(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a / b)
    }

    pub fn combine(&self, other: &Self, how: impl Fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(&a, &b)| how(a, b)).collect())
    }

    fn sorted(&self) -> Vec<f64> {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        Self(values.into_iter().collect())
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sorted, median) = (self.sorted(), self.median());
        let places = [100.0, 10.0].iter().filter(|&&step| median.abs() < step).count();
        write!(f, "{median:.places$}")?;
        match sorted[..] {
            [least, .., most] if most - least >= 0.5 / 10_f64.powi(places as i32) => {
                write!(f, " ({least:.places$}–{most:.places$})")
            }
            _ => Ok(()),
        }
    }
}

/// Gives each contender a turn in every round, starting one further on each time. A turn yields `M`
/// figures.
pub fn interleave<C, const N: usize, const M: usize>(
    rounds: u8,
    contenders: &[C; N],
    mut turn: impl FnMut(&C) -> Result<[f64; M]>,
) -> Result<[[Samples; M]; N]> {
    let mut all = [const { [const { Samples(Vec::new()) }; M] }; N];
    for round in 0..usize::from(rounds) {
        for index in (0..N).map(|place| (place + round) % N) {
            for (samples, figure) in all[index].iter_mut().zip(turn(&contenders[index])?) {
                samples.0.push(figure);
            }
        }
    }
    Ok(all)
}

/// Starts a Markdown table.
pub fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub fn row(name: impl fmt::Display, cells: &[&dyn fmt::Display]) {
    let cells: String = cells.iter().map(|cell| format!(" {cell} |")).collect();
    println!("| {name} |{cells}");
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl Target {
    /// Says whether the median meets it.
    pub fn judge(self, samples: &Samples) -> String {
        let (met, sign, bound) = match self {
            Self::AtLeast(bound) => (samples.median() >= bound, '≥', bound),
            Self::AtMost(bound) => (samples.median() <= bound, '≤', bound),
        };
        format!("{sign} {bound}: {}", if met { "met" } else { "**missed**" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_rotate_and_ratios_pair_up_by_round() {
        let mut order = Vec::new();
        let [[small], [large]] = interleave(3, &[1.0, 10.0], |&scale| {
            order.push(scale);
            Ok([scale * order.len() as f64])
        })
        .unwrap();
        assert_eq!(order, [1.0, 10.0, 10.0, 1.0, 1.0, 10.0]);
        let ratio = large.over(&small);
        assert_eq!(ratio.to_string(), "12.0 (7.5–20.0)");
        assert!(Target::AtMost(11.0).judge(&ratio).contains("missed"));
    }
}
