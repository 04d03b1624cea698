//! `cache-user free`.

use anyhow::Result;
use cache_core::quantity::{Size, Span};

use super::admin::AdminPort;

/// Empty the cache's RAM at once, as before a firmware upgrade. What is pinned or on a disk stays
#[derive(clap::Args)]
pub(crate) struct Args {
    /// How long the cache then stays nearly empty
    #[arg(long = "for", value_name = "SPAN", default_value = "10m")]
    period: Span,
    /// Also drop what is pinned in RAM, even if no other router has it
    #[arg(long)]
    pins: bool,
    #[command(flatten)]
    admin: AdminPort,
}

pub(crate) async fn run(Args { period, pins, admin }: Args) -> Result<()> {
    let argument = format!("{period}{}", if pins { " pins" } else { "" });
    let bytes = admin.ask("/free", Some(&argument)).await?;
    println!("freed {}; the cache may grow again in {period}", Size(bytes));
    Ok(())
}
