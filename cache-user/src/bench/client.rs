//! Runs the clients, a thread each, flat out or to a timetable.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::http::Http;
use super::item::BenchItem;
use super::measurements::{MeasuredSummary, Measurements};
use super::memcached::Memcached;
use super::mesh::Mesh;
use super::options::LoadOptions;
use super::pattern::Chooser;
use super::transport::{BenchFault, Transport};

const SECOND: Duration = Duration::from_secs(1);

/// A sleep overshoots by about this much, which would count against the server.
const SPIN: Duration = Duration::from_micros(150);

/// Keeps a refused connection from becoming a flood of attempts.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(10);

pub(super) fn run(options: &LoadOptions) -> Result<()> {
    let longest = options.time.0.max(options.timeout.0);
    let sane = !options.time.0.min(options.timeout.0).is_zero() && longest <= 86_400 * SECOND;
    ensure!(sane, "--time and --timeout must be more than zero, and at most a day");
    let chooser = Chooser::new(options.pattern, options.items, options.skew);
    for size in &options.size {
        if options.warm {
            warm(options, size.0)?;
        }
        if !options.json {
            writeln!(
                io::stdout(),
                "Items of {size}, {} at once",
                options.parallel * options.burst
            )?;
        }
        let summary = Run::new(options, &chooser, size.0).complete()?;
        let text =
            if options.json { serde_json::to_string(&summary)? } else { summary.to_string() };
        writeln!(io::stdout(), "{text}")?;
        ensure!(summary.wrong == 0, "{} responses were not the item asked for", summary.wrong);
        if summary.answered == 0 {
            let silence = "no answer in time; is a gateway running there, and does it --allow us?";
            bail!("nothing was answered: {}", summary.first_failure.as_deref().unwrap_or(silence));
        }
    }
    Ok(())
}

fn open(options: &LoadOptions) -> Result<Box<dyn Transport>> {
    Ok(if let Some(server) = options.mesh {
        let mesh = Mesh::new((server, options.port).into(), options);
        Box::new(mesh.with_context(|| format!("cannot reach {server}"))?)
    } else if let Some(addr) = options.memcached {
        Box::new(Memcached::new(addr, options).with_context(|| format!("cannot reach {addr}"))?)
    } else {
        Box::new(Http::new(options).with_context(|| format!("bad --origin {}", options.origin))?)
    })
}

fn warm(options: &LoadOptions, size: u64) -> Result<()> {
    let mut transport = open(options)?;
    (0..options.items.into()).map(|number| BenchItem { size, number }).try_for_each(|item| {
        transport.warm(item).with_context(|| format!("cannot warm the cache with {item}"))
    })
}

/// One size's run.
struct Run<'a> {
    options: &'a LoadOptions,
    chooser: &'a Chooser,
    size: u64,
    /// Of the whole run, and of this second.
    tallies: Mutex<[Measurements; 2]>,
    /// Requests that clients have taken on.
    taken: AtomicUsize,
    start: Instant,
}

impl<'a> Run<'a> {
    fn new(options: &'a LoadOptions, chooser: &'a Chooser, size: u64) -> Self {
        let (tallies, taken) = Default::default();
        Self { options, chooser, size, tallies, taken, start: Instant::now() }
    }

    fn complete(&self) -> Result<MeasuredSummary> {
        let sent = thread::scope(|scope| {
            // Nothing is sent on it: it closes when the last client ends.
            let (running, ended) = mpsc::channel::<()>();
            let start = |running| {
                thread::Builder::new().spawn_scoped(scope, move || {
                    let _running = running;
                    self.client()
                })
            };
            let clients = std::iter::repeat_n(running, self.options.parallel as usize).map(start);
            let clients = clients.collect::<io::Result<Vec<_>>>().context("lower --parallel")?;
            self.report_each_second(&ended)?;
            clients.into_iter().map(|it| it.join().expect("no client panics")).sum::<Result<u64>>()
        })?;
        let mut summary = self.tallies()[0].summary(self.size, self.start.elapsed());
        if let Some(rate) = self.options.rate {
            let due = (self.options.time.0.as_secs_f64() * f64::from(rate)) as u64;
            summary.unsent = due.min(self.limit() as u64).saturating_sub(sent);
        }
        Ok(summary)
    }

    fn report_each_second(&self, ended: &mpsc::Receiver<()>) -> io::Result<()> {
        for second in 1.. {
            let wait = (second * SECOND).saturating_sub(self.start.elapsed());
            if self.options.json || ended.recv_timeout(wait) != Err(mpsc::RecvTimeoutError::Timeout)
            {
                break;
            }
            let fresh = Measurements::default();
            let past = std::mem::replace(&mut self.tallies()[1], fresh);
            writeln!(io::stdout(), "{second:>4} s {}", past.summary(self.size, SECOND).brief())?;
        }
        Ok(())
    }

    /// Returns how many requests it sent.
    fn client(&self) -> Result<u64> {
        let LoadOptions { burst, rate, time, .. } = *self.options;
        let (mut transport, mut rng, mut sent) = (open(self.options)?, rand::rng(), 0);
        if self.options.miss_first {
            let item = BenchItem { size: self.size, number: Chooser::Fresh.choose(&mut rng) };
            transport.warm(item).with_context(|| format!("cannot fetch {item}"))?;
        }
        loop {
            let first = self.taken.fetch_add(burst as usize, Ordering::Relaxed);
            let count = self.limit().saturating_sub(first).min(burst as usize);
            let due = rate.map(|rate| SECOND.mul_f64(first as f64 / f64::from(rate)));
            if count == 0 || self.start.elapsed().max(due.unwrap_or_default()) >= time.0 {
                return Ok(sent);
            }
            let choose = |_| BenchItem { size: self.size, number: self.chooser.choose(&mut rng) };
            let items: Vec<_> = (0..count).map(choose).collect();
            let due = due.map(|due| self.start + due).inspect(|&due| wait_until(due));
            let results = transport.fetch(&items);
            sent += count as u64;
            for measurements in self.tallies().iter_mut() {
                results.iter().for_each(|result| measurements.record(result, due));
            }
            if results.iter().all(|result| matches!(result, Err(BenchFault::Failed(_)))) {
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
        }
    }

    fn limit(&self) -> usize {
        self.options.requests.map_or(usize::MAX, |requests| requests as usize)
    }

    fn tallies(&self) -> MutexGuard<'_, [Measurements; 2]> {
        self.tallies.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn wait_until(due: Instant) {
    thread::sleep(due.saturating_duration_since(Instant::now() + SPIN));
    while Instant::now() < due {
        thread::yield_now();
    }
}
