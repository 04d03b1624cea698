//! `cache-user purge`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use http::Method;

use super::admin::ask;
use crate::config::{DEFAULT_ADMIN, socket};
use crate::http::Url;

/// Drop this node's copies of a URL, and fetch it from the origin next time
#[derive(clap::Args)]
pub(crate) struct Args {
    /// The full URL; for a mirror, the origin's
    url: Url,
    /// The daemon's admin port
    #[arg(long, value_name = "ADDR:PORT", default_value = DEFAULT_ADMIN, value_parser = socket)]
    admin: SocketAddr,
}

pub(crate) async fn run(Args { url, admin }: Args) -> Result<()> {
    let answer = ask(admin, Method::POST, "/purge", url.as_str()).await?;
    let count = String::from_utf8_lossy(&answer).trim().parse::<usize>();
    match count.with_context(|| format!("{admin} is not a daemon's admin port"))? {
        0 => println!("{url} was not held; for a mirror, give the origin's URL"),
        1 => println!("dropped 1 item"),
        count => println!("dropped {count} items"),
    }
    Ok(())
}
