//! The status as Prometheus metrics.
//!
//! The classic text format, which every scraper reads. prometheus-client writes only OpenMetrics
//! text, whose counters `promtool check metrics` rejects.

use std::fmt::{Display, Write};

use crate::monitor::status::Status;
use crate::pins::Pins;
use crate::pins::listing::PinCondition;
use crate::sorted::SortedMap;
use crate::store::Fault;

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
struct Metrics(String);

impl Metrics {
    /// A name that ends in `_total` is a counter's.
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = write!(self.0, "# HELP mesh_cache_{name} {help}\n# TYPE mesh_cache_{name} {kind}\n");
        for (labels, value) in samples {
            _ = writeln!(self.0, "mesh_cache_{name}{labels} {value}");
        }
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn by(&mut self, name: &str, help: &str, label: &str, counts: &SortedMap<String, u64>) {
        self.family(
            name,
            help,
            counts.iter().map(|(value, count)| (labels(&[(label, value)]), count)),
        );
    }
}

fn labels(pairs: &[(&str, &String)]) -> String {
    let quote = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", quote(value))).collect();
    format!("{{{}}}", pairs.join(","))
}

pub(super) fn render(status: &Status, pins: &Pins) -> String {
    let Status { version, scheme, delivery, datapath, store, saved, .. } = status;
    let mut out = Metrics::default();
    let info =
        [("version", version), ("scheme", scheme), ("delivery", delivery), ("datapath", datapath)];
    out.family("info", "The daemon's version and main settings.", [(labels(&info), 1)]);
    let hooks = status
        .interfaces
        .iter()
        .map(|it| (labels(&[("interface", &it.name), ("hook", &it.hook)]), 1));
    out.family("interface_info", "Each mesh interface and its hook.", hooks);
    out.one("uptime_seconds", "Time since the daemon started.", status.uptime_s);
    out.by("answers_total", "Applications' requests, by who answered.", "by", &status.hits);
    out.one("failures_total", "Applications' requests that got an error.", status.failures);
    out.one(
        "uplink_saved_bytes",
        "Bytes handed on, less bytes got. Only the sum over all routers is the uplink's.",
        status.uplink.saved_bytes.unwrap_or(0),
    );
    out.one("saved_bytes_total", "Body bytes that no server had to send.", saved.bytes);
    out.one(
        "rebuilt_bytes_total",
        "Bytes of pieces that were taken from seeds.",
        saved.rebuilt_bytes,
    );
    out.one("saved_hops_total", "Hops to the server, less hops to whoever answered.", saved.hops);
    out.by(
        "kernel_packets_total",
        "Packets, by what the eBPF programs did.",
        "outcome",
        &status.kernel,
    );
    let mut events = status.counters.clone();
    let reply_bytes = events.remove(cache_core::Counter::ReplyBytes.label()).unwrap_or(0);
    out.by("events_total", "Events in the daemon.", "event", &events);
    out.one(
        "reply_bytes_total",
        "Item bytes from other routers that reached the daemon.",
        reply_bytes,
    );
    out.by("drops_total", "Messages and connections dropped, by cause.", "cause", &status.drops);
    out.one("problems", "Problems that the status lists.", status.problems.len());
    out.one("pending_fetches", "Fetches under way.", status.pending);
    out.one("store_items", "Items held.", store.items);
    out.one("store_pieces", "Pieces of large files held.", store.pieces);
    out.one("store_bytes", "Bytes charged to the store.", store.bytes);
    out.one("store_limit_bytes", "The most that the store holds.", store.limit);
    out.one("store_memory_bytes", "Bytes of items in RAM.", store.memory_bytes);
    let faults = Fault::LABELS.map(|it| (it.into(), store.faults.iter().any(|of| of == it).into()));
    out.by(
        "store_fault",
        "1 for what is wrong with the disk.",
        "fault",
        &SortedMap::from_iter(faults),
    );
    out.one("store_damaged_total", "Times that a file was found damaged.", store.damaged);
    out.one("store_queued_writes", "Writes and deletions that wait for the disk.", store.queued);
    let mut memory = status.memory.clone();
    let limit = memory.remove("limit").unwrap_or(0);
    out.by("working_memory_bytes", "Memory in use outside the store.", "use", &memory);
    out.one("working_memory_limit_bytes", "The most that it may be.", limit);
    out.one("neighbours", "Routers whose zone messages are heard.", status.neighbours.len());
    out.one("servers", "Servers known.", status.servers.len());
    let states =
        ["up", "down", "unknown"].map(|it| (it.to_owned(), (it == status.uplink.state).into()));
    out.by(
        "uplink_state",
        "1 for the state of the way to the web.",
        "state",
        &SortedMap::from_iter(states),
    );
    add_pins(&mut out, pins);
    out.0
}

fn add_pins(out: &mut Metrics, pins: &Pins) {
    let (mut counts, mut incomplete, mut missing, mut single) =
        ([0; PinCondition::ALL.len()], 0, 0, 0);
    for pin in pins.statuses() {
        counts[pin.state as usize] += 1;
        if pin.state != PinCondition::Refused {
            incomplete += u64::from(!pin.complete);
            missing += pin.bytes - pin.held_bytes;
            single += u64::from(pin.copies.is_some_and(|copies| copies < 2));
        }
    }
    let listing = pins.listing_without_pins();
    let states = PinCondition::ALL.map(|state| (state.label().to_owned(), counts[state as usize]));
    out.by("pins", "Pins, by their state.", "state", &SortedMap::from_iter(states));
    out.one("pins_incomplete", "Pins of which no release is whole.", incomplete);
    out.one("pins_missing_bytes", "Bytes that pins have yet to get.", missing);
    out.one("pins_at_risk", "Spread pins of which some part is not kept twice.", single);
    out.one("pins_bytes", "Bytes set aside for pins and shares.", listing.bytes);
    out.one("pins_limit_bytes", "The most that pins and shares may take.", listing.limit);
    out.one("shares_bytes", "Bytes set aside for shares of spread files.", listing.share_bytes);
    out.one("shares_limit_bytes", "The most that shares may take.", listing.share_limit);
    let missing: u64 = listing.shares.iter().map(|share| share.bytes - share.held_bytes).sum();
    out.one("shares_missing_bytes", "Bytes that shares have yet to get.", missing);
}
