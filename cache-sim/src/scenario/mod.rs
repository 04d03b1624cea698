//! What to simulate: the parameters, by the names that scenario files and `--set` use.

mod file;
pub(crate) mod value;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use cache_core::catalog::Replacement;
use cache_core::schemes::SchemeName;
use cache_core::{Delivery, Settings, nearest};

pub(crate) use value::{Channels, Order, Point, RoutingKind, Standard};
use value::{
    count, flag, images, name, names, number, path, point, points, range, rate, share, size, span,
};

macro_rules! parameters {
    ($(#[doc = $doc:literal] $key:literal => $field:ident: $type:ty = $default:literal, $parse:expr;)*) => {
        /// The defaults are the workload and radio of Du's thesis.
        #[derive(Clone, Debug)]
        pub struct Scenario {
            /// For the titles of tables.
            pub name: String,
            /// The daemon's own `--set`, the same on every router.
            pub settings: Settings,
            $(#[doc = $doc] pub $field: $type,)*
        }

        impl Default for Scenario {
            fn default() -> Self {
                Self {
                    name: String::new(),
                    settings: Settings::default(),
                    $($field: $parse($default).expect("the defaults are valid"),)*
                }
            }
        }

        impl Scenario {
            /// Each parameter's key, default and meaning.
            pub const PARAMETERS: &[(&str, &str, &str)] = &[$(($key, $default, $doc),)*];

            /// Sets a parameter of the model, or a setting of the routers.
            pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
                let (key, value) = (key.trim(), value.trim());
                let invalid = |reason| anyhow!("`{value}` will not do for `{key}`: {reason}");
                match key {
                    $($key => self.$field = $parse(value).map_err(invalid)?,)*
                    _ if Settings::KEYS.contains(&key) => self.settings.set(key, value)?,
                    _ => {
                        let known = [$($key,)*].into_iter().chain(Settings::KEYS.iter().copied());
                        let nearest = nearest(key, known).unwrap_or_default();
                        bail!("there is no parameter `{key}`; the nearest is `{nearest}`");
                    }
                }
                Ok(())
            }
        }
    };
}

parameters! {
    /// The scheme that every router runs.
    "scheme" => scheme: SchemeName = "auto", str::parse;
    /// How replies travel.
    "delivery" => delivery: Delivery = "cut-through", str::parse;
    /// A replacement rule in place of the scheme's own.
    "replacement" => replacement: Option<Replacement> = "", name;
    /// Simulated time; 0 is as long as the trace or the roll-out.
    "duration" => duration: Duration = "2000s", span;
    /// Time at the start that no figure counts.
    "warm-up" => warm_up: Duration = "0s", span;

    /// A JSON file of nodes and links, in place of an area.
    "topology" => topology: Option<PathBuf> = "", path;
    /// An ns-2 movement file, in place of random waypoint.
    "movement" => movement: Option<PathBuf> = "", path;
    /// Routers in the area, servers included.
    "nodes" => nodes: usize = "100", |text| count(text, 2..=5000);
    /// Its width and height in metres.
    "area" => area: Point = "1000 1000", point;
    /// Where the first nodes stand still: x and y of each.
    "places" => places: Vec<Point> = "0 0", points;
    /// Metres a second: one speed, or the least and the most.
    "speed" => speed: (f64, f64) = "0", |text| range(text, number);
    /// Rest at each waypoint.
    "pause" => pause: Duration = "0s", span;
    /// The nodes that share out the items; by default the first, or a topology's best-connected.
    "servers" => servers: Vec<String> = "", names;
    /// The nodes that make requests; by default all but the servers.
    "clients" => clients: Vec<String> = "", names;

    /// Frame timing: 802.11b or 802.11g.
    "radio.standard" => standard: Standard = "802.11b", str::parse;
    /// Bits a second.
    "radio.bandwidth" => bandwidth: f64 = "2M", rate;
    /// One channel that all contend for (shared), or one for each link (per-link).
    "radio.channels" => channels: Channels = "shared", str::parse;
    /// Metres within which a frame is received.
    "radio.range" => range: f64 = "250", number;
    /// Metres within which a frame keeps a shared channel busy.
    "radio.interference" => interference: f64 = "550", number;
    /// The share of frames lost on any link, on top of a topology's link quality.
    "radio.loss" => loss: f64 = "0", share;
    /// Tries at a unicast frame before its link counts as broken.
    "radio.tries" => tries: usize = "7", |text| count(text, 1..=32);
    /// Frames that may wait for a channel.
    "radio.queue" => queue: usize = "50", |text| count(text, 1..=100_000);

    /// on-demand (AODV) or proactive.
    "routing.kind" => routing: RoutingKind = "on-demand", str::parse;
    /// Time between a proactive router's broadcasts of its table; 0 makes routing free.
    "routing.update" => routing_update: Duration = "0s", span;
    /// Whether a route tells the cache its length. On Linux it does not.
    "routing.hops" => routing_hops: bool = "true", flag;

    /// What looking at a passing request takes.
    "processing.intercept" => intercept_time: Duration = "0s", span;
    /// What a daemon takes for each unicast datagram.
    "processing.datagram" => datagram_time: Duration = "0s", span;
    /// What it takes on top for each item that it receives in frames.
    "processing.item" => item_time: Duration = "0s", span;
    /// And for each kilobyte of such an item.
    "processing.kilobyte" => kilobyte_time: Duration = "0s", span;

    /// Items that can be asked for.
    "items.count" => items: usize = "2000", |text| count(text, 1..=1_000_000);
    /// Bytes of body: one size, or the least and the most.
    "items.size" => item_size: (u64, u64) = "1000", |text| range(text, size);
    /// Mean life of a version, which its TTL foretells exactly; 0 is for ever.
    "items.ttl" => ttl: Duration = "5000s", span;
    /// Mean time between an item's updates that no TTL foretold; 0 is never.
    "items.update" => update: Duration = "0s", span;

    /// A file of requests, in place of random ones.
    "trace" => trace: Option<PathBuf> = "", path;
    /// Mean time between a client's requests.
    "requests.interval" => interval: Duration = "10s", span;
    /// The exponent of popularity; 0 is uniform.
    "requests.zipf" => zipf: f64 = "0.8", number;
    /// Whether that time starts only when the last request has ended.
    "requests.wait" => wait: bool = "false", flag;
    /// When a request counts as failed.
    "requests.timeout" => timeout: Duration = "3s", span;

    /// Sizes of firmware images. If set, each client fetches one of them, and nothing else.
    "rollout.images" => images: Vec<u64> = "", images;
    /// in-turn, with requests.interval between one download and the next, or at-once.
    "rollout.order" => order: Order = "in-turn", str::parse;

    /// Items that a router keeps; 0 sets no limit.
    "cache.items" => cache_items: usize = "50", |text| count(text, 0..=usize::MAX);
    /// Bytes that a router keeps; 0 sets no limit.
    "cache.size" => cache_size: u64 = "0", size;
    /// Whether those limits hold for servers too. Otherwise a server keeps everything.
    "cache.servers" => cache_servers: bool = "false", flag;

    /// The share of the time for which each server is down.
    "server.down" => server_down: f64 = "0", share;
    /// The mean length of an outage.
    "server.outage" => outage: Duration = "10s", span;
}

/// A topology or a trace changes the defaults of other parameters, so it must be named first.
pub(crate) fn ensure_settable(key: &str) -> Result<()> {
    let key = key.trim();
    ensure!(
        !["topology", "trace"].contains(&key),
        "name the {key} with --{key}, or in the scenario file"
    );
    Ok(())
}

impl Scenario {
    /// A community mesh: a channel for each link, Linux's routes, and the default workload.
    pub fn of_topology(file: PathBuf) -> Self {
        Self {
            name: file.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
            topology: Some(file),
            standard: Standard::G,
            bandwidth: 20e6,
            channels: Channels::PerLink,
            queue: 1000,
            routing: RoutingKind::Proactive,
            routing_hops: false,
            datagram_time: Duration::from_micros(217),
            item_size: (1024, 1024),
            ..Self::default()
        }
    }

    /// Replays all of `file`. Its items differ in size, so caches are bounded in bytes.
    pub fn replay(&mut self, file: PathBuf) {
        self.trace = Some(file);
        (self.duration, self.warm_up) = (Duration::ZERO, Duration::ZERO);
        (self.cache_items, self.cache_size) = (0, 8 << 20);
        self.timeout = Duration::from_secs(30);
    }

    /// Applies `KEY=VALUE`.
    pub fn assign(&mut self, assignment: &str) -> Result<()> {
        let Some((key, value)) = assignment.split_once('=') else {
            bail!("`{assignment}` is not KEY=VALUE");
        };
        ensure_settable(key)?;
        self.set(key, value)
    }

    pub(crate) fn is_rollout(&self) -> bool {
        !self.images.is_empty()
    }

    /// Finds parameters that are valid each by itself, but not together.
    pub(crate) fn check(&self) -> Result<()> {
        ensure!(
            !self.is_rollout() || self.trace.is_none(),
            "`rollout.images` makes its own requests, so it cannot take a trace"
        );
        let to_the_end = self.duration.is_zero() && (self.trace.is_some() || self.is_rollout());
        ensure!(
            to_the_end || self.warm_up < self.duration,
            "`duration` ({:?}) must be longer than `warm-up` ({:?})",
            self.duration,
            self.warm_up
        );
        ensure!(!self.interval.is_zero(), "`requests.interval` must be more than 0");
        ensure!(!self.timeout.is_zero(), "`requests.timeout` must be more than 0");
        ensure!(!self.outage.is_zero(), "`server.outage` must be more than 0");
        ensure!(self.interference >= self.range, "`radio.interference` is less than `radio.range`");
        ensure!(self.places.len() <= self.nodes, "there are more `places` than `nodes`");
        ensure!(self.area.x >= 1.0, "`area` must be at least a metre wide");
        ensure!(
            self.topology.is_none() || self.movement.is_none(),
            "a topology has no positions, so it cannot take a movement file"
        );
        Ok(())
    }
}
