//! Means over seeds, with their 95% confidence intervals.

use std::fmt;

/// Student's t for a two-sided 95% interval, at 1 to 10 degrees of freedom.
const T: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub mean: f64,
    /// Half the interval; zero for a single sample.
    pub margin: f64,
}

impl Estimate {
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples: Vec<_> = samples.into_iter().collect();
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        if samples.len() < 2 {
            return Self { mean, margin: 0.0 };
        }
        let variance = samples.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (count - 1.0);
        // Past the table this is within 0.5% of it.
        let t = T.get(samples.len() - 2).copied().unwrap_or(1.96 + 2.6 / (count - 1.0));
        Self { mean, margin: t * (variance / count).sqrt() }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { mean: self.mean * factor, margin: self.margin * factor }
    }
}

/// With three digits or more, unless a precision is given.
impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mean, margin } = self;
        let fitting = [100.0, 10.0].iter().filter(|&&limit| mean.abs() < limit).count();
        let decimals = f.precision().unwrap_or(fitting);
        write!(f, "{mean:.decimals$}")?;
        if *margin == 0.0 { Ok(()) } else { write!(f, " ± {margin:.decimals$}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_samples_take_students_interval() {
        assert_eq!(Estimate::of([1.0, 2.0, 3.0, 4.0, 5.0]).to_string(), "3.00 ± 1.96");
        assert_eq!(Estimate::of([250.0]).to_string(), "250");
    }
}
