//! `cache-user purge`.

use std::net::IpAddr;

use anyhow::{Result, ensure};

use super::admin::AdminPort;
use super::status::counted;
use crate::pins::replication::purge::Purged;
use crate::rules::url::Url;
use crate::sorted::SortedSet;

/// Drop this node's copies of a URL, and fetch it from the origin next time
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The full URL; for a mirror, the origin's
    #[arg(required = true, value_name = "URL")]
    urls: Vec<Url>,
    /// Drop every router's copies, pinned ones too; this router needs a --sign key that they trust
    #[arg(long)]
    mesh: bool,
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn run(Args { urls, mesh, admin }: Args) -> Result<()> {
    let (mut remaining, mut unreached) = (SortedSet::new(), SortedSet::new());
    for url in urls {
        if mesh {
            let purged: Purged = admin.ask("/purge-mesh", Some(url.as_str())).await?;
            println!("{url}: dropped at {}", counted(purged.dropped.len(), "router"));
            remaining.extend(purged.remaining);
            unreached.extend(purged.unreached);
            continue;
        }
        match admin.ask("/purge", Some(url.as_str())).await? {
            0 => println!("{url} was not held; for a mirror, give the origin's URL"),
            count => println!("dropped {}", counted(count, "item")),
        }
    }
    let names =
        |all: &SortedSet<IpAddr>| Vec::from_iter(all.iter().map(ToString::to_string)).join(", ");
    let mut faults = Vec::new();
    if !remaining.is_empty() {
        faults.push(format!(
            "there is still a copy at {}: give this router's key to --trust there, or run `purge` there",
            names(&remaining)
        ));
    }
    if !unreached.is_empty() {
        faults.push(format!("not reached: {} (the daemon keeps trying)", names(&unreached)));
    }
    ensure!(faults.is_empty(), faults.join("; "));
    Ok(())
}
