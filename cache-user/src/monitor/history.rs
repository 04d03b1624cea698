//! The past of the counters, for the charts. These structs are the JSON, so their fields only ever grow.

use std::collections::VecDeque;

use cache_common::Outcome;
use cache_core::Via;
use serde::{Deserialize, Serialize};

use crate::engine::Totals;

/// Two minutes of samples, and a week of hours.
const SAMPLES: usize = 61;
const HOURS: usize = 7 * 24;
const SAMPLES_AN_HOUR: u32 = 1800;

/// Counts since the store was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Sums {
    /// Requests that a cache other than the server's answered, and all other answers.
    pub cached: u64,
    pub fetched: u64,
    pub failed: u64,
    pub saved_bytes: i64,
}

/// What outlasts a restart. A router may have no clock, so the hours are those in which it ran.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Past {
    pub now: Sums,
    /// At the start of each hour.
    hours: VecDeque<Sums>,
    /// How many samples the last hour has.
    samples: u32,
}

#[derive(Serialize)]
struct Sample {
    /// In the order of the history's labels.
    hits: Vec<u64>,
    kernel: Vec<u64>,
}

#[derive(Serialize)]
pub(crate) struct History {
    hit_labels: Vec<&'static str>,
    kernel_labels: Vec<&'static str>,
    recent: VecDeque<Sample>,
    pub(super) past: Past,
    #[serde(skip)]
    before: Sums,
}

impl History {
    pub(super) fn after(mut past: Past) -> Self {
        past.hours.drain(..past.hours.len().saturating_sub(HOURS));
        let hit_labels = Totals::default().answers().keys().copied().collect();
        let kernel_labels = Outcome::ALL.iter().map(|it| it.label()).collect();
        Self { hit_labels, kernel_labels, recent: VecDeque::new(), before: past.now, past }
    }

    /// By the daemons before this one.
    pub(super) fn saved_before(&self) -> i64 {
        self.before.saved_bytes
    }

    pub(super) fn record(&mut self, totals: &Totals, kernel: [u64; Outcome::ALL.len()]) {
        let (answers, Past { now, hours, samples }) = (totals.answers(), &mut self.past);
        if hours.is_empty() || *samples >= SAMPLES_AN_HOUR {
            hours.drain(..hours.len().saturating_sub(HOURS - 1));
            hours.push_back(*now);
            *samples = 0;
        }
        *samples += 1;
        let fetched = answers[Via::Server.label()] + answers[Via::Origin.label()];
        *now = Sums {
            cached: self.before.cached.saturating_add(answers.values().sum::<u64>() - fetched),
            fetched: self.before.fetched.saturating_add(fetched),
            failed: self.before.failed.saturating_add(totals.failures),
            saved_bytes: self.before.saved_bytes.saturating_add(totals.uplink_saved),
        };
        self.recent.drain(..self.recent.len().saturating_sub(SAMPLES - 1));
        self.recent
            .push_back(Sample { hits: answers.values().copied().collect(), kernel: kernel.into() });
    }
}
