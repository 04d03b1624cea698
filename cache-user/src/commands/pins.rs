//! `cache-user pins` and `where`.

use std::fmt::Write;

use anyhow::Result;
use cache_core::quantity::Size;

use super::admin::AdminPort;
use super::status::{counted, hops, printable};
use crate::pins::listing::{PinListing, PinStatus};
use crate::pins::replication::locate::Locations;
use crate::rules::url::Url;

/// The characters in a bar.
const BAR: u64 = 32;

/// List the pins, and this router's shares of spread files
#[derive(clap::Args)]
pub(crate) struct PinsArgs {
    /// Print JSON, with every file
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminPort,
}

/// Ask the mesh who has how much of a file
#[derive(clap::Args)]
pub(crate) struct WhereArgs {
    /// The full URL, at its origin or at a mirror
    url: Url,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn pins(PinsArgs { json, admin }: PinsArgs) -> Result<()> {
    let path = if json { "/pins.json" } else { "/pins.json?limit=0" };
    admin.show((path, None), json, |listing| list(&listing)).await
}

pub(crate) async fn locate(WhereArgs { url, json, admin }: WhereArgs) -> Result<()> {
    admin.show(("/where", Some(url.as_str())), json, |found| describe(&found)).await
}

/// A note on what some clients of an index would not get without the uplink.
pub(super) fn left_out(pin: &PinStatus) -> Option<String> {
    if pin.site {
        let all = pin.left_out.iter().map(|it| format!("\n  {}", printable(it)));
        return (!pin.left_out.is_empty()).then(|| format!("left out:{}", String::from_iter(all)));
    }
    let (named, rest) = pin.left_out.split_at(pin.left_out.len().min(3));
    let more = if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
    (!named.is_empty()).then(|| {
        format!("some clients also ask for what is not pinned: {}{more}", named.join(", "))
    })
}

fn list(listing: &PinListing) -> String {
    if listing.pins.is_empty() && listing.shares.is_empty() {
        return "Nothing is pinned.\n".into();
    }
    let mut out = format!("{:<8} {:>10} {:>10} URL\n", "STATE", "HELD", "SIZE");
    let mut row = |state: &str, held, all, url: &str, notes: &[Option<String>]| {
        _ = writeln!(out, "{state:<8} {:>10} {:>10} {url}", Size(held), Size(all));
        notes.iter().flatten().for_each(|note| _ = writeln!(out, "{:31}{note}", ""));
    };
    for pin in &listing.pins {
        let patterns = pin.patterns.iter().map(|it| format!(", --match {it}")).collect::<String>();
        let copies = ["a part is lost", "a part is kept only once", "kept twice"];
        let notes = [
            pin.index.then(|| format!("an index: {}{patterns}", counted(pin.file_count, "file"))),
            pin.site.then(|| format!("a site: {}", counted(pin.file_count, "file"))),
            pin.listed.then(|| "listed on the portal".into()),
            pin.copies
                .and_then(|count| copies.get(usize::from(count)))
                .map(|it| format!("spread: {it}")),
            pin.in_config.then(|| "from the configuration".into()),
            left_out(pin),
            pin.error.clone(),
            (pin.error.is_some() && pin.complete)
                .then(|| "the release before is still whole".into()),
        ];
        row(pin.label(), pin.held_bytes, pin.bytes, &pin.url, &notes);
    }
    listing.shares.iter().for_each(|it| row("share", it.held_bytes, it.bytes, &it.url, &[]));
    _ = writeln!(out, "{} of {} is set aside.", Size(listing.bytes), Size(listing.limit));
    listing.waiting_for_hours.iter().for_each(|it| _ = writeln!(out, "Fetching waits for {it}."));
    out
}

/// `#` where all segments are held, `+` where some are, and `.` where none is.
fn bar(held: &[[u32; 2]], segments: u32) -> String {
    let cell = |at: u64| {
        let start = at * u64::from(segments) / BAR;
        let end = ((at + 1) * u64::from(segments) / BAR).max(start + 1);
        let overlap =
            |&[from, to]: &[u32; 2]| end.min(to.into()).saturating_sub(start.max(from.into()));
        match held.iter().map(overlap).sum::<u64>() {
            0 => '.',
            count if count < end - start => '+',
            _ => '#',
        }
    };
    (0..BAR).map(cell).collect()
}

fn describe(found: &Locations) -> String {
    if found.routers.is_empty() {
        return format!("No router has any of {}\n", found.url);
    }
    let mut out = format!("{}\n", found.url);
    let name =
        |address: Option<std::net::IpAddr>| address.map(|it| it.to_string()).unwrap_or_default();
    let width = found.routers.iter().map(|it| name(it.address).len()).max().unwrap_or(0);
    for router in &found.routers {
        let far = if router.hops == 0 { "here".into() } else { hops(Some(router.hops)) };
        let kind = match (router.other_version, router.pinned) {
            (true, _) => "another version".into(),
            (false, true) => match router.pinned_bytes.filter(|&it| it < router.bytes) {
                Some(share) => format!("of which {} is pinned", Size(share)),
                None => "pinned".into(),
            },
            (false, false) => "cached".into(),
        };
        let (name, bar) = (name(router.address), bar(&router.held, found.segments));
        _ = writeln!(out, "{name:<width$} {far:>7} {bar} {:>10} {kind}", Size(router.bytes));
    }
    let verdict = match found.bytes {
        _ if found.pinned => "All of it is within reach without the uplink, and pinned.".into(),
        _ if found.within_reach => {
            "All of it is within reach without the uplink for now, but not pinned.".into()
        }
        Some(len) if found.found_bytes < len => {
            format!(
                "Not within reach without the uplink: {} of {} is missing.",
                Size(len - found.found_bytes),
                Size(len)
            )
        }
        Some(_) => {
            "Not within reach without the uplink: it has expired, and may not be served stale."
                .into()
        }
        None => {
            "Not within reach without the uplink: no router has its header fields and its length."
                .into()
        }
    };
    out + &verdict + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_shows_a_gap_of_one_segment_in_a_file_of_any_size() {
        assert_eq!(bar(&[[0, 1]], 1), "#".repeat(32));
        assert_eq!(bar(&[[1, 2]], 2), ".".repeat(16) + &"#".repeat(16));
        assert_eq!(bar(&[[0, 99_999]], 100_000), "#".repeat(31) + "+");
    }
}
