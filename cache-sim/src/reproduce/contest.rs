//! `auto` against whichever of the papers' schemes does best on each figure.

use anyhow::Result;
use cache_core::schemes::SchemeName;

use super::runs::{Runs, SEEDS};
use crate::Metric;
use crate::compare::Row;
use crate::report::bar_chart;
use crate::statistics::Estimate;

/// Bars in a chart: `auto` and its fastest rivals.
pub(crate) const CHARTED: usize = 3;

const JUDGED: [Metric; 3] = [Metric::Delay, Metric::Bytes, Metric::Success];

pub(crate) struct Contest {
    scenario: String,
    auto: Row,
    /// `auto` with its hedges off, so that it retries just as the others do.
    unhedged: Row,
    rivals: Vec<Row>,
}

/// The best first.
fn ranked(rows: &[Row], metric: Metric) -> Vec<Row> {
    let sign = if metric == Metric::Success { -1.0 } else { 1.0 };
    let mut rows = rows.to_vec();
    rows.sort_by(|a, b| {
        (sign * a.estimate(metric).mean).total_cmp(&(sign * b.estimate(metric).mean))
    });
    rows
}

impl Contest {
    /// Every caching scheme runs on the first seed. The two fastest, the thriftiest and the most
    /// successful go on to the others.
    pub(crate) fn hold(runs: &mut Runs, scenario: &str) -> Result<Self> {
        let of_papers =
            |scheme: &SchemeName| ![SchemeName::Auto, SchemeName::None].contains(scheme);
        let entrants: Vec<_> = SchemeName::ALL.iter().copied().filter(of_papers).collect();
        let heat = runs.rows(scenario, &entrants, 1)?;
        let mut finalists = vec![SchemeName::Auto];
        for (metric, places) in JUDGED.into_iter().zip([CHARTED - 1, 1, 1]) {
            for row in &ranked(&heat, metric)[..places] {
                if !finalists.contains(&row.scheme) {
                    finalists.push(row.scheme);
                }
            }
        }
        let mut rivals = runs.rows(scenario, &finalists, SEEDS)?;
        let unhedged = runs.row(&format!("{scenario}, auto.hedge=0"), SchemeName::Auto)?;
        Ok(Self { scenario: scenario.to_owned(), auto: rivals.remove(0), unhedged, rivals })
    }

    pub(crate) fn chart(&self) -> String {
        let mut rows = ranked(&self.rivals, Metric::Delay);
        rows.insert(0, self.auto.clone());
        bar_chart(&rows[..CHARTED], Metric::Delay, &format!("{}: mean delay, ms", self.scenario))
    }

    fn lines(&self) -> Vec<Vec<String>> {
        let mut lines = JUDGED.map(|metric| self.line(&self.auto, metric)).to_vec();
        let mut unhedged = self.line(&self.unhedged, Metric::Delay);
        (unhedged[1], unhedged[5]) = ("… with `auto.hedge=0`".to_owned(), String::new());
        lines.insert(1, unhedged);
        lines
    }

    /// Both meet the same movement and requests, so they are compared seed by seed.
    fn line(&self, auto: &Row, metric: Metric) -> Vec<String> {
        let best = ranked(&self.rivals, metric).remove(0);
        let pairs = auto.samples(metric).zip(best.samples(metric));
        let (against, met) = if metric == Metric::Success {
            let points = Estimate::of(pairs.map(|(auto, best)| 100.0 * (auto - best)));
            (format!("{points:.2} points"), points.mean >= -0.5)
        } else {
            let ratio = Estimate::of(pairs.map(|(auto, best)| auto / best));
            (
                format!("× {ratio:.2}"),
                ratio.mean <= if metric == Metric::Delay { 0.85 } else { 1.0 },
            )
        };
        vec![
            self.scenario.clone(),
            metric.title().to_owned(),
            auto.shown(metric).to_string(),
            format!("{} `{}`", best.shown(metric), best.scheme),
            against,
            if met { "met" } else { "**missed**" }.to_owned(),
        ]
    }
}

pub(crate) fn table(contests: &[Contest]) -> Vec<Vec<String>> {
    let titles = ["Scenario", "Figure", "`auto`", "Best other", "`auto` against it", "Aim"];
    let lines = contests.iter().flat_map(Contest::lines);
    [titles.map(String::from).to_vec()].into_iter().chain(lines).collect()
}
