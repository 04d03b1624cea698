//! `cache-user status`.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use anyhow::Result;
use cache_core::quantity::Size;

use super::admin::AdminPort;
use crate::admin::status::{HeldItem, Redirection, Status};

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
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn run(Args { json, items, redirections, admin }: Args) -> Result<()> {
    if items {
        admin.show(("/items.json", None), json, |items: Vec<_>| list_items(&items)).await
    } else if redirections {
        admin.show(("/redirections.json", None), json, |all: Vec<_>| list_redirections(&all)).await
    } else {
        admin.show(("/status.json", None), json, |status| summarise(&status)).await
    }
}

pub(super) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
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

pub(super) fn hops(hops: Option<u8>) -> String {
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
        let uplink = if server.uplink.state == "down" { ", its uplink is down" } else { "" };
        format!(
            "{} for {}, {}{silent}{uplink}",
            server.address,
            serves.join(" and "),
            hops(server.hops)
        )
    });
    section(
        "Servers",
        servers.collect(),
        if status.serves { "this router" } else { "none: misses go to their origins" },
    );
    section("Uplink", vec![status.uplink.state.clone()], "");
    let neighbours = status
        .neighbours
        .iter()
        .map(|it| format!("{} on {}, {}", it.address, it.interface, hops(Some(it.hops))));
    section("Neighbours", neighbours.collect(), "none heard");
    let place = if store.on_disk { "on disk" } else { "in memory" };
    section(
        "Store",
        vec![format!(
            "{}{}, {} of {} {place}",
            counted(store.items, "item"),
            if store.pieces == 0 {
                String::new()
            } else {
                format!(" and {}", counted(store.pieces as usize, "piece"))
            },
            Size(store.bytes),
            Size(store.limit)
        )],
        "",
    );
    section("Answered by", vec![counts(&status.hits)], "");
    let mut lines = vec![format!("{} and {} hops", Size(saved.bytes), saved.hops)];
    if saved.rebuilt_bytes > 0 {
        lines.push(format!("{} rebuilt from bytes that the mesh had", Size(saved.rebuilt_bytes)));
    }
    section("Saved", lines, "");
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
