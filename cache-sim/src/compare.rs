//! Many runs on all cores: each of several variants of a scenario, on the same seeds.

use std::io::Write;
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use cache_core::schemes::SchemeName;
use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;

use crate::rollout::Copies;
use crate::scenario::ensure_settable;
use crate::statistics::Estimate;
use crate::{Inputs, Metric, Scenario};

/// One parameter, and the values to give it.
#[derive(Clone, Debug)]
pub struct Sweep {
    /// The parameter that changes.
    pub key: String,
    /// Each value that it takes.
    pub values: Vec<String>,
}

impl std::str::FromStr for Sweep {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((key, values)) = text.split_once('=') else {
            bail!("write KEY=VALUE,VALUE,..., such as cache.items=10,25,50");
        };
        ensure!(key.trim() != "scheme", "name the schemes with --schemes");
        ensure_settable(key)?;
        let values = values.split(',').map(|value| value.trim().to_owned()).collect();
        Ok(Self { key: key.trim().to_owned(), values })
    }
}

/// One variant's figures on every seed.
#[derive(Clone, Debug)]
pub struct Row {
    /// The scheme that ran.
    pub scheme: SchemeName,
    /// Of the swept parameter; empty if there is none.
    pub value: String,
    /// Every [`Metric`], and after them any [`Copies`].
    runs: Vec<Vec<f64>>,
}

impl Row {
    /// The metric of each run.
    pub fn samples(&self, metric: Metric) -> impl Iterator<Item = f64> {
        self.runs.iter().map(move |figures| figures[metric as usize])
    }

    /// The mean of the metric, with its confidence interval.
    pub fn estimate(&self, metric: Metric) -> Estimate {
        Estimate::of(self.samples(metric))
    }

    /// Zero unless it is of a roll-out.
    fn copies(&self, figure: Copies) -> Estimate {
        let at = Metric::ALL.len() + figure as usize;
        Estimate::of(self.runs.iter().map(|figures| figures.get(at).copied().unwrap_or(0.0)))
    }

    /// Adds the seeds of `more`.
    pub fn extend(&mut self, more: Self) {
        self.runs.extend(more.runs);
    }

    /// In the unit of the metric's title.
    pub fn shown(&self, metric: Metric) -> Estimate {
        self.estimate(metric).times(metric.scale())
    }
}

/// The runs of several schemes on one scenario.
pub struct Comparison {
    /// Before any sweep.
    pub scenario: Scenario,
    /// The parameter that was swept, if any.
    pub sweep: Option<Sweep>,
    /// Each has one run of every scheme and value.
    pub seeds: Range<u64>,
    /// By swept value, and then by scheme.
    pub rows: Vec<Row>,
}

impl Comparison {
    /// Shows its progress if standard error is a terminal.
    pub fn run(
        scenario: Scenario,
        schemes: &[SchemeName],
        sweep: Option<Sweep>,
        seeds: Range<u64>,
    ) -> Result<Self> {
        let mut settings = Vec::new();
        for value in sweep.as_ref().map_or(&[String::new()][..], |sweep| &sweep.values) {
            let mut scenario = scenario.clone();
            sweep.iter().try_for_each(|sweep| scenario.set(&sweep.key, value))?;
            scenario.check()?;
            settings.push((value.clone(), Inputs::read(&scenario)?, scenario));
        }
        let variants: Vec<_> = settings
            .iter()
            .flat_map(|it| schemes.iter().map(move |&scheme| (it, scheme)))
            .collect();

        let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} runs, {eta} left")?;
        let progress = ProgressBar::new(variants.len() as u64 * (seeds.end - seeds.start));
        let progress = progress.with_style(style).with_message(scenario.name.clone());
        let rows = variants.into_par_iter().map(|((value, inputs, scenario), scheme)| {
            let scenario = Scenario { scheme, ..scenario.clone() };
            let runs = seeds.clone().into_par_iter().map(|seed| {
                let outcome = crate::run(&scenario, inputs, seed)?;
                progress.inc(1);
                let metrics = Metric::ALL.iter().map(|&metric| outcome.get(metric));
                Ok(metrics.chain(outcome.copies.into_iter().flatten()).collect())
            });
            Ok(Row { scheme, value: value.clone(), runs: runs.collect::<Result<_>>()? })
        });
        let rows = rows.collect::<Result<_>>();
        progress.finish_and_clear();
        Ok(Self { rows: rows?, scenario, sweep, seeds })
    }

    fn copies(&self) -> &'static [Copies] {
        if self.scenario.is_rollout() { Copies::ALL } else { &[] }
    }

    /// The titles, and then a line of cells for each row.
    pub fn cells(&self) -> Vec<Vec<String>> {
        let metrics: &[_] = match self.scenario.is_rollout() {
            true => &[Metric::Delay, Metric::Success],
            false => &Metric::MAIN,
        };
        let titles = metrics.iter().map(|metric| metric.title());
        let titles = titles.chain(self.copies().iter().map(|it| it.title())).map(str::to_owned);
        let key = self.sweep.iter().map(|sweep| sweep.key.clone());
        let titles = key.chain(["Scheme".to_owned()]).chain(titles).collect();
        let lines = self.rows.iter().map(|row| {
            let figures = metrics.iter().map(|&metric| row.shown(metric));
            let figures = figures.chain(self.copies().iter().map(|&it| row.copies(it)));
            let figures = figures.map(|estimate| estimate.to_string());
            let value = self.sweep.iter().map(|_| row.value.clone());
            value.chain([row.scheme.to_string()]).chain(figures).collect()
        });
        [titles].into_iter().chain(lines).collect()
    }

    /// Every metric's mean, and beside it half its 95% interval.
    pub fn write_csv(&self, out: impl Write) -> csv::Result<()> {
        let mut out = csv::Writer::from_writer(out);
        let key = self.sweep.iter().map(|sweep| sweep.key.clone());
        let labels =
            Metric::LABELS.iter().copied().chain(self.copies().iter().map(|it| it.label()));
        let titles = labels.flat_map(|it| [it.to_string(), format!("{it}_ci95")]);
        out.write_record(["scheme".to_owned()].into_iter().chain(key).chain(titles))?;
        for row in &self.rows {
            let estimates = Metric::ALL.iter().map(|&metric| row.estimate(metric));
            let estimates = estimates.chain(self.copies().iter().map(|&it| row.copies(it)));
            let figures =
                estimates.flat_map(|it| [it.mean, it.margin]).map(|it| format!("{it:.4}"));
            let value = self.sweep.iter().map(|_| row.value.clone());
            out.write_record([row.scheme.to_string()].into_iter().chain(value).chain(figures))?;
        }
        Ok(out.flush()?)
    }
}
