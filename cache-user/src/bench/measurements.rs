//! Adds up requests, and prints the result for people or as JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::transport::{Answer, Answerer, BenchFault};

pub(super) struct Measurements {
    /// In nanoseconds.
    first_byte: Histogram<u64>,
    last_byte: Histogram<u64>,
    bytes: u64,
    lost: u64,
    wrong: u64,
    failed: u64,
    first_failure: Option<String>,
    /// Their sum, and how many answers told of them.
    hops: (u64, u64),
    answerers: BTreeMap<Answerer, u64>,
}

impl Default for Measurements {
    fn default() -> Self {
        const HOUR: u64 = 3_600_000_000_000;
        let times = Histogram::new_with_bounds(1, HOUR, 3).expect("the bounds are in order");
        Self {
            first_byte: times.clone(),
            last_byte: times,
            bytes: 0,
            lost: 0,
            wrong: 0,
            failed: 0,
            first_failure: None,
            hops: (0, 0),
            answerers: BTreeMap::new(),
        }
    }
}

impl Measurements {
    /// A request that was `due` at some time is timed from then.
    pub(super) fn record(&mut self, result: &Result<Answer, BenchFault>, due: Option<Instant>) {
        match result {
            Ok(answer) => {
                let since = |at: Instant| (at - due.unwrap_or(answer.asked)).as_nanos() as u64;
                self.first_byte.saturating_record(since(answer.first_byte));
                self.last_byte.saturating_record(since(answer.last_byte));
                self.bytes += answer.bytes;
                if let Some(hops) = answer.hops {
                    self.hops = (self.hops.0 + u64::from(hops), self.hops.1 + 1);
                }
                *self.answerers.entry(answer.by).or_default() += 1;
            }
            Err(BenchFault::Lost) => self.lost += 1,
            Err(BenchFault::Wrong) => self.wrong += 1,
            Err(BenchFault::Failed(cause)) => {
                self.failed += 1;
                self.first_failure.get_or_insert_with(|| cause.clone());
            }
        }
    }

    pub(super) fn summary(&self, size: u64, elapsed: Duration) -> MeasuredSummary {
        let (answered, seconds) = (self.last_byte.len(), elapsed.as_secs_f64());
        MeasuredSummary {
            size,
            seconds,
            answered,
            lost: self.lost,
            wrong: self.wrong,
            failed: self.failed,
            unsent: 0,
            first_failure: self.first_failure.clone(),
            requests_per_second: answered as f64 / seconds,
            bits_per_second: self.bytes as f64 * 8.0 / seconds,
            first_byte_us: Times::of(&self.first_byte),
            last_byte_us: Times::of(&self.last_byte),
            mean_hops: (self.hops.1 > 0).then(|| self.hops.0 as f64 / self.hops.1 as f64),
            answered_by: self.answerers.iter().map(|(by, &n)| (by.to_string(), n)).collect(),
        }
    }
}

#[derive(Serialize)]
pub(super) struct MeasuredSummary {
    size: u64,
    seconds: f64,
    pub answered: u64,
    lost: u64,
    pub wrong: u64,
    failed: u64,
    /// Due at a fixed rate, but never sent because every client was still waiting.
    pub unsent: u64,
    pub first_failure: Option<String>,
    requests_per_second: f64,
    bits_per_second: f64,
    first_byte_us: Times,
    last_byte_us: Times,
    mean_hops: Option<f64>,
    answered_by: BTreeMap<String, u64>,
}

impl MeasuredSummary {
    /// All that fits on one line.
    pub(super) fn brief(&self) -> String {
        format!(
            "{:>9.1} req/s {:>9.2} Mbit/s   p50 {:>9.1?}   p99 {:>9.1?}   {} lost",
            self.requests_per_second,
            self.bits_per_second / 1e6,
            duration(self.last_byte_us.p50),
            duration(self.last_byte_us.p99),
            self.lost + self.failed,
        )
    }
}

impl fmt::Display for MeasuredSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { answered, lost, wrong, failed, unsent, seconds, .. } = self;
        let loss = 100.0 * *lost as f64 / (answered + lost + wrong + failed).max(1) as f64;
        writeln!(f, "requests     {answered} answered in {seconds:.2} s")?;
        let (rate, megabits) = (self.requests_per_second, self.bits_per_second / 1e6);
        writeln!(f, "throughput   {rate:.1} req/s, {megabits:.2} Mbit/s")?;
        writeln!(f, "first byte   {}", self.first_byte_us)?;
        writeln!(f, "last byte    {}", self.last_byte_us)?;
        writeln!(f, "faults       {lost} lost ({loss:.2}%), {wrong} wrong, {failed} failed")?;
        if let Some(cause) = &self.first_failure {
            writeln!(f, "first cause  {cause}")?;
        }
        if *unsent > 0 {
            writeln!(f, "behind       {unsent} were due but never sent: raise --parallel")?;
        }
        if let Some(hops) = self.mean_hops {
            writeln!(f, "hops         {hops:.2} on average")?;
        }
        self.answered_by.iter().try_for_each(|(by, &count)| {
            writeln!(f, "answered by  {by}: {:.1}%", 100.0 * count as f64 / *answered as f64)
        })
    }
}

/// In microseconds.
#[derive(Serialize)]
struct Times {
    mean: f64,
    p50: f64,
    p99: f64,
    p999: f64,
}

impl Times {
    fn of(nanos: &Histogram<u64>) -> Self {
        let at = |quantile| nanos.value_at_quantile(quantile) as f64 / 1e3;
        Self { mean: nanos.mean() / 1e3, p50: at(0.5), p99: at(0.99), p999: at(0.999) }
    }
}

impl fmt::Display for Times {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p99, p999] = [self.p50, self.p99, self.p999].map(duration);
        write!(f, "p50 {p50:.1?}, p99 {p99:.1?}, p99.9 {p999:.1?}")
    }
}

fn duration(micros: f64) -> Duration {
    Duration::from_secs_f64(micros / 1e6)
}
