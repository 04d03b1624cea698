//! `cache-user free`.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use cache_core::quantity::{Size, Span};
use http::Method;

use super::admin::ask;
use crate::config::{DEFAULT_ADMIN, socket};

/// Empty the cache's RAM at once, as before a firmware upgrade. What is on a disk stays
#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long the cache then stays nearly empty
    #[arg(long = "for", value_name = "SPAN", default_value = "10m")]
    period: Span,
    /// The daemon's admin port
    #[arg(long, value_name = "ADDR:PORT", default_value = DEFAULT_ADMIN, value_parser = socket)]
    admin: SocketAddr,
}

pub(crate) async fn run(Args { period, admin }: Args) -> Result<()> {
    let answer = ask(admin, Method::POST, "/free", &period.to_string()).await?;
    let bytes = String::from_utf8_lossy(&answer).trim().parse();
    let bytes = bytes.with_context(|| format!("{admin} is not a daemon's admin port"))?;
    println!("freed {}; the cache may grow again in {period}", Size(bytes));
    Ok(())
}
