//! `cache-user status`.

use std::fmt::Write as _;
use std::net::IpAddr;

use anyhow::Result;
use cache_core::quantity::Size;

use super::admin::AdminPort;
use crate::monitor::status::{HeldItem, RedirectionEntry, Status};
use crate::monitor::view::{MeshView, RouterView, Summary};
use crate::sorted::SortedMap;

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
    /// Ask every router of the mesh
    #[arg(long, conflicts_with_all = ["items", "redirections"])]
    mesh: bool,
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn run(Args { json, items, redirections, mesh, admin }: Args) -> Result<()> {
    if mesh {
        admin.show(("/mesh.json", None), json, |view| list_routers(&view)).await
    } else if items {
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

/// Another router's words, with nothing that a terminal would obey.
pub(super) fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

fn savings(bytes: i64) -> String {
    format!("{}{}", if bytes < 0 { "-" } else { "" }, Size(bytes.unsigned_abs()))
}

pub(super) fn span(seconds: i64) -> String {
    match seconds.unsigned_abs() {
        0..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}

fn counts(counts: &SortedMap<String, u64>) -> String {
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
    if status.failures > 0 {
        section("Failed", vec![counted(status.failures as usize, "request")], "");
    }
    let uplink = status.uplink.saved_bytes.map(|it| format!("{} on the uplink", savings(it)));
    let mut lines = Vec::from_iter(uplink);
    lines.push(format!("{} and {} hops in the mesh", Size(saved.bytes), saved.hops));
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

fn list_routers(view: &MeshView) -> String {
    let name = |it: Option<IpAddr>| it.map_or("this router".into(), |it| it.to_string());
    let width = view.routers.iter().map(|it| name(it.address).len()).max().unwrap_or(0).max(6);
    let mut out = String::new();
    let mut row = |[router, hops, version, store, pins, saved, state]: [&str; 7]| {
        let line = format!(
            "{router:<width$} {hops:>4} {version:<8} {store:>21} {pins:>7} {saved:>10} {state}"
        );
        _ = writeln!(out, "{}", printable(line.trim_end()));
    };
    row(["ROUTER", "HOPS", "VERSION", "STORE", "PINS", "SAVED", "STATE"]);
    for RouterView { address, reachable, older, hops, last_seen_s, summary } in &view.routers {
        let Summary { version, store, pins, uplink, problems, problem_count, .. } = summary;
        let mut state =
            Vec::from_iter(summary.gateway.then(|| format!("gateway, uplink {}", uplink.state)));
        state.extend(
            (!reachable)
                .then(|| format!("unreachable, last seen {} ago", span(*last_seen_s as i64))),
        );
        state.extend((*reachable && !older && store.is_none()).then(|| "no summary came".into()));
        state.extend((*problem_count > 0).then(|| counted(*problem_count, "problem")));
        let cells = [
            hops.map(|it| it.to_string()),
            if *older { Some("older".into()) } else { version.clone() },
            store.as_ref().map(|it| format!("{} of {}", Size(it.bytes), Size(it.limit))),
            pins.as_ref().map(|it| format!("{}/{}", it.held, it.count)),
            uplink.saved_bytes.map(savings),
        ];
        let [hops, version, store, pins, saved] =
            cells.each_ref().map(|it| it.as_deref().unwrap_or("-"));
        row([&name(*address), hops, version, store, pins, saved, &state.join("; ")]);
        problems.iter().for_each(|it| row([&format!("  {it}"), "", "", "", "", "", ""]));
    }
    let reached = view.routers.iter().filter(|it| it.reachable).count();
    let (all, saved) = (
        counted(view.routers.len(), "router"),
        savings(view.uplink.saved_bytes.unwrap_or(0).max(0)),
    );
    out + &format!(
        "{reached} of {all} within reach. The uplink is {}, and was saved {saved}.\n",
        view.uplink.state
    )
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

fn list_redirections(entries: &[RedirectionEntry]) -> String {
    let mut out = format!("{:<8} {:>6} {:>4} HOLDER\n", "ITEM", "VALID", "HOPS");
    for entry in entries {
        let valid = entry.ttl_s.map_or("-".to_owned(), span);
        _ = writeln!(out, "{:<8} {valid:>6} {:>4} {}", entry.item, entry.hops, entry.holder);
    }
    out
}
