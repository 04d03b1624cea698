//! Six schemes on 16 routers, of which all but the gateway move by random waypoint.

use std::time::{Duration, Instant};

use anyhow::Result;
use cache_lab::{Field, Item, Rate, Waypoint};
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::side_by_side;
use super::simulated::{self, Ask, Figures};
use super::site::{Site, Way, until_valid};
use crate::bench::Options;
use crate::bench::figures::{Samples, heading, row};

const SCHEMES: [&str; 6] = ["auto", "coop", "ixp", "clir", "hybrid", "simple"];
const ROUTERS: usize = 16;
/// Metres. With the radios' range of 51, that is the papers' density.
const AREA: (f64, f64) = (160.0, 60.0);
const SECONDS: f64 = 120.0;
const ITEMS: usize = 300;
const LEN: usize = 3_000;
/// A request that takes longer has failed, as in the papers' scenarios.
const TIMEOUT: f64 = 3.0;

pub fn run(options: &Options) -> Result<()> {
    let mut rounds: Vec<Vec<[Figures; 2]>> = Vec::new();
    for seed in 0..options.slow_rounds() {
        let mut rng = StdRng::seed_from_u64(seed.into());
        let (field, asks) = (field(&mut rng), asks(&mut rng));
        let cases: Vec<_> = [None].into_iter().chain(SCHEMES.map(Some)).collect();
        let mut all = side_by_side(&cases, |scheme| {
            until_valid(|| experiment(options, *scheme, &field, &asks))
        })?;
        let routing = all.remove(0)[0].airtime_ms;
        all.iter_mut().for_each(|[real, _]| real.airtime_ms -= routing);
        rounds.push(all);
    }
    heading(&[
        "16 moving routers",
        "Mean delay, ms",
        "Airtime for a request, ms",
        "Answered, %",
        "In cache-sim: delay",
        "Airtime",
        "Answered",
    ]);
    let figures: [fn(&Figures) -> f64; 3] =
        [|it| it.delay_ms, |it| it.airtime_ms, |it| it.answered_percent];
    let samples = |scheme: usize, column: usize| -> Samples {
        rounds.iter().map(|round| figures[column % 3](&round[scheme][column / 3])).collect()
    };
    for (scheme, name) in SCHEMES.iter().enumerate() {
        let cells: [Samples; 6] = std::array::from_fn(|column| samples(scheme, column));
        row(format!("`{name}`"), &cells.each_ref().map(|cell| cell as _));
    }
    for (column, what) in ["delay", "airtime"].iter().enumerate() {
        let leads = |rival| samples(0, column).over(&samples(rival, column)).median() < 1.0;
        let verdict = if (1..SCHEMES.len()).all(leads) { "met" } else { "**missed**" };
        println!("\n`auto` has the least {what}: {verdict}");
    }
    Ok(())
}

fn field(rng: &mut StdRng) -> Field {
    let place = |rng: &mut StdRng| Waypoint {
        seconds: 0.0,
        x: rng.random_range(0.0..AREA.0),
        y: rng.random_range(0.0..AREA.1),
    };
    let mut field = Field::still(Rate::G6, [(15.0, AREA.1 / 2.0)]);
    for _ in 1..ROUTERS {
        let mut path = vec![place(rng)];
        while let Some(&last) = path.last().filter(|last| last.seconds < SECONDS) {
            let next = place(rng);
            let seconds = last.seconds + last.distance(&next) / rng.random_range(0.5..1.5);
            path.push(Waypoint { seconds, ..next });
        }
        field.paths.push(path);
    }
    field
}

/// Each router but the gateway asks about once a second, by Zipf's law.
fn asks(rng: &mut StdRng) -> Vec<Ask> {
    let popularity = WeightedIndex::new((1..=ITEMS).map(|rank| (rank as f64).powf(-0.8)))
        .expect("there are items");
    let ask = |_| Ask {
        seconds: rng.random_range(0.0..SECONDS),
        router: rng.random_range(2..=ROUTERS),
        item: rng.sample(&popularity),
    };
    let mut asks: Vec<_> = (0..SECONDS as usize * (ROUTERS - 1)).map(ask).collect();
    asks.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    asks
}

/// On ns-3, and in cache-sim. With no scheme, there are no daemons and no requests, but only babeld.
fn experiment(
    options: &Options,
    scheme: Option<&str>,
    field: &Field,
    asks: &[Ask],
) -> Result<[Figures; 2]> {
    let site = Site::new(field.clone());
    let args = format!("--scheme {} {}", scheme.unwrap_or_default(), options.daemon_args);
    let way = scheme.map_or(Way::Plain, |_| site.daemons(&format!("--memory 1M {args}")));
    let items: Vec<_> =
        (0..ITEMS).map(|number| site.origin.publish(&format!("/{number}"), LEN, 3600)).collect();
    site.lab.air().start_moving();
    let (delays, cost) =
        site.cost(|| Ok(replay(&site, &way, &items, if scheme.is_some() { asks } else { &[] })))?;
    let real = Figures {
        delay_ms: 1e3 * delays.iter().sum::<f64>() / delays.len().max(1) as f64,
        airtime_ms: 1e3 * cost.airtime / asks.len() as f64,
        answered_percent: 100.0 * delays.len() as f64 / asks.len() as f64,
    };
    let Way::Daemons(daemons) = &way else { return Ok([real; 2]) };
    let room = daemons[1].status().number("store", "limit");
    let settings = [format!("cache.size={room}"), format!("requests.timeout={TIMEOUT}s")];
    Ok([real, simulated::run(field, asks, LEN, &args, &settings)?])
}

/// Makes each request at its time, and returns the seconds of those that were answered.
fn replay(site: &Site, way: &Way, items: &[Item], asks: &[Ask]) -> Vec<f64> {
    let start = Instant::now();
    let wait_until = |seconds| {
        std::thread::sleep(Duration::from_secs_f64(seconds).saturating_sub(start.elapsed()))
    };
    let (sender, delays) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        for ask in asks {
            wait_until(ask.seconds);
            let sender = sender.clone();
            scope.spawn(move || {
                site.fetch(way, ask.router, &items[ask.item]).map(|it| sender.send(it))
            });
        }
        // So that all schemes pay for the same time.
        wait_until(SECONDS + 12.0);
    });
    delays.try_iter().filter(|&seconds| seconds <= TIMEOUT).collect()
}
