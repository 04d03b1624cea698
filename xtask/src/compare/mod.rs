//! `cargo xtask compare`: generated cases, each run through the cache and again with no cache.

mod allowed;
mod case;
mod client;
mod dimension;
mod generate;
mod network;
mod origin;
mod partial;
mod programs;
mod record;
mod report;
mod rules;
mod script;
mod shrink;
mod site;
mod wire;

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::scope;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::case::{Case, Pace};
use self::network::Network;
use self::record::Round;
use self::report::Report;
use self::rules::{Difference, Kind};
use self::script::Visit;
use crate::install;
use crate::process::enter_lab;

/// The longest that one failure is shrunk.
const SHRINK_TIME: Duration = Duration::from_secs(40);
/// How many more times a difference that depends on timing must show.
const REPEATS: usize = 2;

#[derive(clap::Args)]
pub struct Options {
    /// Begin no case after this time
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: u64,
    /// Chooses the cases
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Stop after this many cases
    #[arg(long)]
    cases: Option<u64>,
    /// Run only this case, given as NAME=VALUE,... Alone, it shows both runs. May be repeated
    #[arg(long, conflicts_with_all = ["seed", "cases"])]
    case: Vec<Case>,
    /// The number of meshes that run cases side by side
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=16))]
    jobs: u8,
    /// Report failing cases as they were generated
    #[arg(long)]
    no_shrink: bool,
    /// Compare the bare network with itself, which must find nothing
    #[arg(long)]
    self_check: bool,
}

pub fn run(options: &Options) -> Result<()> {
    install::packages(&[install::LAB, &["aria2", "curl", "wget"]].concat())?;
    enter_lab()?;
    let (start, next) = (Instant::now(), AtomicU64::new(0));
    let end = start + Duration::from_secs(options.seconds);
    let next_case = || {
        let number = next.fetch_add(1, Ordering::Relaxed);
        if !options.case.is_empty() {
            return options.case.get(number as usize).copied();
        }
        let is_due = Instant::now() < end && options.cases.is_none_or(|most| number < most);
        is_due.then(|| Case::generate(options.seed, number))
    };
    let report = Mutex::new(Report::default());
    let most_jobs = if options.case.is_empty() { usize::MAX } else { options.case.len() };
    scope(|scope| {
        for _ in 0..usize::from(options.jobs).min(most_jobs) {
            scope.spawn(|| {
                let mut pair = Pair::new(options);
                while let Some(case) = next_case() {
                    let shrinks = !options.no_shrink && options.case.is_empty();
                    pair.examine(case, shrinks.then_some(end + SHRINK_TIME), &report);
                }
            });
        }
    });
    report.into_inner()?.finish(start.elapsed().as_secs())
}

/// Two networks of the same shape and addresses, of which one has daemons.
struct Pair {
    bare: Network,
    cached: Network,
    shows_runs: bool,
}

impl Pair {
    fn new(options: &Options) -> Self {
        let (bare, cached) = (Network::new(false), Network::new(!options.self_check));
        Self { bare, cached, shows_runs: options.case.len() == 1 }
    }

    fn examine(&mut self, case: Case, shrink_until: Option<Instant>, report: &Mutex<Report>) {
        let mut found = self.compare(&case);
        self.confirm(&case, &mut found);
        report.lock().unwrap().count(!found.is_empty());
        for difference in found {
            let kind = difference.kind;
            if report.lock().unwrap().count_as_known(&case, kind) {
                continue;
            }
            let Some(end) = shrink_until.map(|end| end.min(Instant::now() + SHRINK_TIME)) else {
                report.lock().unwrap().add(case, &difference);
                continue;
            };
            let mut show = |case: &Case| self.compare(case).into_iter().find(|it| it.kind == kind);
            let small = shrink::shrink(case, |it| Instant::now() < end && show(it).is_some());
            // A race, or a busy machine, can lead the search astray.
            let (case, difference) = show(&small).map_or_else(
                || {
                    let detail = format!("{} (not every time)", difference.detail);
                    (case, Difference { kind, detail })
                },
                |again| (small, again),
            );
            report.lock().unwrap().add(case, &difference);
        }
    }

    /// Drops the differences that a busy machine may have caused, unless they show each time.
    fn confirm(&mut self, case: &Case, found: &mut Vec<Difference>) {
        for _ in 0..REPEATS {
            if found.iter().any(|it| it.kind.depends_on_timing()) {
                let again: Vec<_> = self.compare(case).iter().map(|it| it.kind).collect();
                found.retain(|it| !it.kind.depends_on_timing() || again.contains(&it.kind));
            }
        }
    }

    fn compare(&mut self, case: &Case) -> Vec<Difference> {
        let address = self.cached.fresh_address(case);
        let run = |it: &Network| it.under_load(case, &address, || record::run(it, case, &address));
        let ((bare, _), (cached, failures)) = scope(|scope| {
            let bare = scope.spawn(|| run(&self.bare));
            let cached = run(&self.cached);
            (bare.join().expect("the bare run panicked"), cached)
        });
        if std::mem::take(&mut self.shows_runs) {
            show("With no cache", &bare);
            show("Through the cache", &cached);
        }
        if let Some(detail) = self.cached.recover() {
            return vec![Difference { kind: Kind::Crash, detail }];
        }
        if let Some(first) = failures.first() {
            let detail = format!("{} other clients failed, the first with {first}", failures.len());
            return vec![Difference { kind: Kind::Status, detail }];
        }
        rules::judge(case, &bare, &cached, |origin, changed, visit| {
            // Only what it answers matters here, and not when.
            let is_slow = matches!(origin.pace, Pace::SlowHead | Pace::SlowBody);
            let origin = Case { pace: if is_slow { Pace::Prompt } else { origin.pace }, ..*origin };
            let visit = Visit { case: Case { accept: origin.accept, ..visit.case }, ..*visit };
            record::run_alone(&self.bare, &origin, changed, &visit, &address)
        })
    }
}

fn show(title: &str, rounds: &[Round]) {
    let show_head = |mark, head: &wire::Head| {
        println!("    {mark} {}", head.line);
        head.fields.iter().take(20).for_each(|(name, it)| println!("    {mark} {name}: {it:.100}"));
    };
    for (number, round) in rounds.iter().enumerate() {
        println!("{title}, round {}: {} bytes on the uplink", number + 1, round.uplink_bytes);
        for seen in &round.seen {
            println!("  The origin answered {}, and read {} bytes", seen.status, seen.upload.len());
            show_head('>', &seen.request);
        }
        for outcome in &round.outcomes {
            println!("  A client got {outcome} in {:.0?}", outcome.time);
            outcome.head.iter().for_each(|head| show_head('<', head));
        }
        println!();
    }
}
