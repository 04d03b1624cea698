//! `cache-user status`.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{ErrorKind, Write as _};
use std::net::SocketAddr;

use anyhow::{Context, Result};
use cache_core::quantity::Size;
use http::Method;
use serde::de::DeserializeOwned;

use super::admin::ask;
use crate::admin::status::{HeldItem, Redirection, Status};
use crate::config::{DEFAULT_ADMIN, socket};

/// Show what the daemon is doing
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// List the items held
    #[arg(long, conflicts_with = "redirections")]
    items: bool,
    /// List the Redirection Cache
    #[arg(long)]
    redirections: bool,
    /// The daemon's admin port
    #[arg(long, value_name = "ADDR:PORT", default_value = DEFAULT_ADMIN, value_parser = socket)]
    admin: SocketAddr,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let text = if args.items {
        args.show("/items.json", |items: Vec<_>| list_items(&items)).await?
    } else if args.redirections {
        args.show("/redirections.json", |entries: Vec<_>| list_redirections(&entries)).await?
    } else {
        args.show("/status.json", |status| summarise(&status)).await?
    };
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

impl Args {
    async fn show<T: DeserializeOwned>(
        &self,
        path: &str,
        render: impl FnOnce(T) -> String,
    ) -> Result<String> {
        let json = ask(self.admin, Method::GET, path, "").await?;
        if self.json {
            return Ok(format!("{}\n", String::from_utf8_lossy(&json)));
        }
        let parsed = serde_json::from_slice(&json);
        Ok(render(parsed.with_context(|| format!("{} is not a daemon's admin port", self.admin))?))
    }
}

fn span(seconds: i64) -> String {
    match seconds.unsigned_abs() {
        0..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

fn counts(counts: &BTreeMap<String, u64>) -> String {
    let raised = counts.iter().filter(|(_, count)| **count > 0);
    let raised: Vec<_> =
        raised.map(|(name, count)| format!("{} {count}", name.replace('_', "-"))).collect();
    if raised.is_empty() { "nothing yet".to_owned() } else { raised.join(", ") }
}

fn hops(hops: Option<u8>) -> String {
    match hops {
        None => "distance unknown".to_owned(),
        Some(1) => "1 hop".to_owned(),
        Some(hops) => format!("{hops} hops"),
    }
}

fn summarise(status: &Status) -> String {
    let mut out = String::new();
    let mut section = |title: &str, lines: Vec<String>, otherwise: &str| {
        let lines = if lines.is_empty() { vec![otherwise.to_owned()] } else { lines };
        for (title, line) in [title].into_iter().chain(std::iter::repeat("")).zip(lines) {
            _ = writeln!(out, "{title:<12}{line}");
        }
    };
    let Status { version, scheme, delivery, store, saved, .. } = status;
    let up = span(status.uptime_s as i64);
    section(
        "Daemon",
        vec![format!("{version}, up {up}, scheme {scheme}, {delivery} delivery")],
        "",
    );
    section(
        "Addresses",
        status.addresses.iter().map(ToString::to_string).collect(),
        "none in a mesh",
    );
    let interfaces = status.interfaces.iter().map(|it| format!("{} ({})", it.name, it.hook));
    section("Interfaces", interfaces.collect(), "none: name one with --interface");
    let servers = status.servers.iter().map(|server| {
        let serves: Vec<_> = server
            .gateway
            .then_some("the web")
            .into_iter()
            .chain(server.hosts.iter().map(|it| &**it))
            .collect();
        let silent = if server.silent { ", not answering" } else { "" };
        format!("{} for {}, {}{silent}", server.address, serves.join(" and "), hops(server.hops))
    });
    section(
        "Servers",
        servers.collect(),
        if status.serves { "this router" } else { "none: misses go to their origins" },
    );
    let neighbours = status
        .neighbours
        .iter()
        .map(|it| format!("{} on {}, {}", it.address, it.interface, hops(Some(it.hops))));
    section("Neighbours", neighbours.collect(), "none heard");
    let counted = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    let place = if store.on_disk { "on disk" } else { "in memory" };
    section(
        "Store",
        vec![format!(
            "{}{}, {} of {} {place}",
            counted(store.items as u64, "item"),
            if store.pieces == 0 {
                String::new()
            } else {
                format!(" and {}", counted(store.pieces, "piece"))
            },
            Size(store.bytes),
            Size(store.limit)
        )],
        "",
    );
    section("Answered by", vec![counts(&status.hits)], "");
    section("Saved", vec![format!("{} and {} hops", Size(saved.bytes), saved.hops)], "");
    section("Kernel", vec![counts(&status.kernel)], "");
    if status.drops.values().any(|&count| count > 0) {
        section("Dropped", vec![counts(&status.drops)], "");
    }
    if !status.problems.is_empty() {
        section("Problems", status.problems.clone(), "");
    }
    out
}

fn list_items(items: &[HeldItem]) -> String {
    let mut out = format!("{:>10} {:>6} {:>4} {:<6} URL\n", "SIZE", "FRESH", "HOPS", "KERNEL");
    for item in items {
        let fresh = if item.ttl_s < 0 { "stale".to_owned() } else { span(item.ttl_s) };
        let key = [&*item.url, &item.variant].join(" ");
        _ = writeln!(
            out,
            "{:>10} {fresh:>6} {:>4} {:<6} {}",
            Size(item.bytes),
            item.hops,
            item.kernel,
            key.trim().escape_debug()
        );
    }
    out
}

fn list_redirections(entries: &[Redirection]) -> String {
    let mut out = format!("{:<8} {:>6} {:>4} HOLDER\n", "ITEM", "VALID", "HOPS");
    for entry in entries {
        let valid = entry.ttl_s.map_or("-".to_owned(), span);
        _ = writeln!(out, "{:<8} {valid:>6} {:>4} {}", entry.item, entry.hops, entry.holder);
    }
    out
}
