//! Real daemons and babeld on one channel of ns-3's 802.11.

mod first_fetch;
mod map_session;
mod moving;
mod rollout;
mod simulated;
mod site;
mod testbed;

use anyhow::Result;
use clap::ValueEnum;

use crate::install;

#[derive(clap::Args)]
#[group(id = "radio")]
#[command(next_help_heading = "Options of radio")]
pub struct Options {
    /// Run only these parts
    #[arg(long = "part", value_name = "PART", value_delimiter = ',')]
    pub parts: Vec<Part>,
}

#[derive(ValueEnum, Clone, Copy, PartialEq)]
pub enum Part {
    /// Twelve routers fetch an image, one after another
    InTurn,
    /// The same, all at once
    AtOnce,
    /// Each fetches the image of its model, in turn and at once
    Mixed,
    /// 200 map tiles by range, on a second router
    Map,
    /// A first fetch, by size and hops
    FirstFetch,
    /// Zhao and Cao's five routers at 2 Mbit/s
    Testbed,
    /// Six schemes on 16 moving routers
    Moving,
}

/// Installs and builds what it needs, before the task becomes root.
pub fn prepare() -> Result<()> {
    install::packages(&[install::AIR, &["curl"]].concat())?;
    simulated::build()
}

pub fn run(options: &super::Options, parts: &[Part]) -> Result<()> {
    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        match part {
            Part::InTurn => rollout::run(options, false),
            Part::AtOnce => rollout::run(options, true),
            Part::Mixed => rollout::mixed(options),
            Part::Map => map_session::run(options),
            Part::FirstFetch => first_fetch::run(options),
            Part::Testbed => testbed::run(options),
            Part::Moving => moving::run(options),
        }?;
    }
    Ok(())
}

/// Runs `work` for all `cases` at the same time.
fn side_by_side<C: Sync, T: Send>(
    cases: &[C],
    work: impl Fn(&C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let runs: Vec<_> = cases.iter().map(|case| scope.spawn(|| work(case))).collect();
        runs.into_iter().map(|run| run.join().expect("the lab failed")).collect()
    })
}

/// The same for busy channels, each of which takes ns-3 nearly half a core.
fn two_at_a_time<C: Sync, T: Send>(
    cases: &[C],
    work: impl Fn(&C) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let queue = std::sync::Mutex::new(cases.iter().enumerate());
    let next = || queue.lock().expect("nothing panics with it").next();
    let drain = |_: &()| std::iter::from_fn(next).map(|(at, case)| Ok((at, work(case)?))).collect();
    let done: Vec<Vec<_>> = side_by_side(&[(); 2], drain)?;
    let done = std::collections::BTreeMap::from_iter(done.into_iter().flatten());
    Ok(done.into_values().collect())
}
