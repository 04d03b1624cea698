//! What a run records, and the figures made from it.

use std::io::Write;
use std::time::Duration;

use cache_core::{Counters, Hops, Time, Via, named_enum};

use crate::NodeId;
use crate::rollout::Copies;

/// One request made after the warm-up.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// When the client asked.
    pub asked: Time,
    /// The node that asked.
    pub client: NodeId,
    /// The number of the item.
    pub item: usize,
    /// Whether it got as far as its server, whoever answered.
    pub reached_server: bool,
    /// `None` if it failed.
    pub answer: Option<Answer>,
}

/// How a request was answered.
#[derive(Clone, Debug, PartialEq)]
pub struct Answer {
    /// The way by which the item was found.
    pub via: Via,
    /// The node that sent it.
    pub holder: NodeId,
    /// How far away that was.
    pub hops: Hops,
    /// From the request to the last byte.
    pub delay: Duration,
    /// The server had a newer version when it was asked for.
    pub outdated: bool,
}

named_enum! {
    /// What a transmission was for.
    pub enum Traffic {
        /// Frames of items, and TCP.
        Items => "items",
        /// Requests, offers and notices.
        Requests => "requests",
        /// Searches, hellos and indexes.
        Broadcasts => "broadcasts",
        /// Route discovery and periodic tables.
        Routing => "routing",
    }
}

/// All that was counted after the warm-up.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// The nodes' names.
    pub names: Vec<String>,
    /// The items' names, if they are a trace's.
    pub objects: Vec<String>,
    /// In the order in which they were made.
    pub records: Vec<Record>,
    /// Frames put on a link, each retry included.
    pub messages: u64,
    /// Their bytes, link and IP headers included, by [`Traffic`].
    pub bytes: [u64; Traffic::ALL.len()],
    /// The time that they and their acknowledgements were on the air.
    pub airtime: Duration,
    /// Requests that reached the holder they were sent to, and how many of those it could answer.
    pub redirections: (u64, u64),
    /// The routers' own counters, summed over the whole run.
    pub counters: Counters,
    /// Of a roll-out, by [`Copies`].
    pub copies: Option<[f64; Copies::ALL.len()]>,
}

named_enum! {
    /// A figure of one run, by its name in JSON and CSV.
    pub enum Metric {
        /// The share of requests that were answered.
        Success => "success_ratio",
        /// The share that a server answered.
        Server => "server_ratio",
        /// The mean distance of the answer.
        Hops => "mean_hops",
        /// The mean time to an answer.
        Delay => "mean_delay_ms",
        /// Transmissions for each request.
        Messages => "messages_per_request",
        /// Bytes on the air for each request.
        Bytes => "bytes_per_request",
        /// The share answered from the client's own cache.
        Local => "local_ratio",
        /// The 95th percentile of the time to an answer.
        SlowDelay => "p95_delay_ms",
        /// The share of answers that the server had replaced.
        Outdated => "outdated_ratio",
        /// The share of redirections that found the item.
        Redirections => "redirection_success_ratio",
    }
}

impl Metric {
    /// Those that tables and charts show.
    pub const MAIN: [Self; 6] =
        [Self::Delay, Self::Bytes, Self::Success, Self::Server, Self::Hops, Self::Messages];

    /// Its heading in a table.
    pub const fn title(self) -> &'static str {
        match self {
            Self::Success => "Success, %",
            Self::Server => "To a server, %",
            Self::Hops => "Hops",
            Self::Delay => "Mean delay, ms",
            Self::Messages => "Messages a request",
            Self::Bytes => "Bytes a request",
            Self::Local => "From the own cache, %",
            Self::SlowDelay => "95th percentile delay, ms",
            Self::Outdated => "Outdated, %",
            Self::Redirections => "Redirections that hit, %",
        }
    }

    /// What turns a value into the unit of its title.
    pub fn scale(self) -> f64 {
        if self.label().ends_with("_ratio") { 100.0 } else { 1.0 }
    }
}

impl Outcome {
    /// Zero where there was nothing to count.
    pub fn get(&self, metric: Metric) -> f64 {
        let ratio = |part: f64, whole: usize| part / whole.max(1) as f64;
        let answers = || self.records.iter().filter_map(|record| record.answer.as_ref());
        let of_all = |part: f64| ratio(part, self.records.len());
        let share = |test: fn(&&Answer) -> bool| of_all(answers().filter(test).count() as f64);
        let mean = |value: fn(&Answer) -> f64| {
            ratio(answers().map(value).fold(0.0, |sum, it| sum + it), answers().count())
        };
        match metric {
            Metric::Success => share(|_| true),
            Metric::Server => {
                of_all(self.records.iter().filter(|it| it.reached_server).count() as f64)
            }
            Metric::Local => share(|it| it.via == Via::Local),
            Metric::Outdated => share(|it| it.outdated),
            Metric::Hops => mean(|it| it.hops.0.into()),
            Metric::Delay => mean(|it| it.delay.as_secs_f64() * 1e3),
            Metric::Messages => of_all(self.messages as f64),
            Metric::Bytes => of_all(self.bytes.iter().sum::<u64>() as f64),
            Metric::Redirections => ratio(self.redirections.1 as f64, self.redirections.0 as usize),
            Metric::SlowDelay => {
                let mut delays: Vec<_> = answers().map(|it| it.delay).collect();
                delays.sort_unstable();
                delays.get(delays.len() * 95 / 100).map_or(0.0, |it| it.as_secs_f64() * 1e3)
            }
        }
    }

    /// Writes a CSV line for each request.
    pub fn write_log(&self, out: impl Write) -> csv::Result<()> {
        let mut out = csv::Writer::from_writer(out);
        out.write_record(["time_s", "client", "object", "via", "holder", "hops", "delay_ms"])?;
        for Record { asked, client, item, answer, .. } in &self.records {
            let asked = format!("{:.6}", asked.since(Time(0)).as_secs_f64());
            let object = self.objects.get(*item).cloned().unwrap_or_else(|| item.to_string());
            let request = [asked, self.names[*client].clone(), object];
            let answer = match answer {
                Some(Answer { via, holder, hops, delay, .. }) => {
                    let delay = format!("{:.3}", delay.as_secs_f64() * 1e3);
                    [via.to_string(), self.names[*holder].clone(), hops.to_string(), delay]
                }
                None => ["failed", "", "", ""].map(str::to_owned),
            };
            out.write_record(request.iter().chain(&answer))?;
        }
        Ok(out.flush()?)
    }
}
