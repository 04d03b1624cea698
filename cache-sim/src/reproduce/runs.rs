//! Runs that are made when first needed, and only once.

use anyhow::{Context, Result};
use cache_core::schemes::SchemeName;
use foldhash::HashMap;

use crate::Scenario;
use crate::compare::{Comparison, Row};

/// Every published figure is a mean over seeds 1 to this.
pub(crate) const SEEDS: u64 = 5;

#[derive(Default)]
pub(crate) struct Runs {
    scenarios: HashMap<String, Scenario>,
    /// By variant and scheme, each with the number of seeds it has.
    done: HashMap<(String, SchemeName), (Row, u64)>,
}

impl Runs {
    pub(crate) fn add(&mut self, scenario: Scenario) {
        self.scenarios.insert(scenario.name.clone(), scenario);
    }

    /// The figures of `variant` on at least `seeds` seeds. That is a scenario's name, and after
    /// commas any `KEY=VALUE`.
    pub(crate) fn rows(
        &mut self,
        variant: &str,
        schemes: &[SchemeName],
        seeds: u64,
    ) -> Result<Vec<Row>> {
        let mut words = variant.split(", ");
        let scenario = words.next().and_then(|name| self.scenarios.get(name));
        let mut scenario = scenario.with_context(|| format!("no scenario for {variant}"))?.clone();
        words.try_for_each(|assignment| scenario.assign(assignment))?;

        let key = |scheme| (variant.to_owned(), scheme);
        for had in 0..seeds {
            let has =
                |scheme: &SchemeName| self.done.get(&key(*scheme)).map_or(0, |it| it.1) == had;
            let lacking: Vec<_> = schemes.iter().copied().filter(has).collect();
            for row in Comparison::run(scenario.clone(), &lacking, None, had + 1..seeds + 1)?.rows {
                let whole = match self.done.remove(&key(row.scheme)) {
                    Some((mut earlier, _)) => {
                        earlier.extend(row);
                        earlier
                    }
                    None => row,
                };
                self.done.insert(key(whole.scheme), (whole, seeds));
            }
        }
        Ok(schemes.iter().map(|&scheme| self.done[&key(scheme)].0.clone()).collect())
    }

    pub(crate) fn row(&mut self, variant: &str, scheme: SchemeName) -> Result<Row> {
        Ok(self.rows(variant, &[scheme], SEEDS)?.remove(0))
    }
}
