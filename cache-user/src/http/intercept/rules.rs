//! Which connections are redirected.

use anyhow::{Result, anyhow};

use super::nftables::Statement::{
    Accept, Destination, Goto, InputInterface, MarkIsNot, Redirect, TcpPort, ToThisHost,
};
use super::nftables::{Hook, Table};
use crate::http::options::Options;
use crate::http::upstream::guard;

/// The interface name that stands for the router's own programs.
pub(crate) const ROUTER_ITSELF: &str = "lo";

/// On the daemon's own connections to origins, which must not come back to it.
pub(crate) const OWN_MARK: u32 = 0x0040_0000;

/// After `dstnat`, so that a port forward or a captive portal comes first.
const PRIORITY: i32 = -90;

/// The rules, which last as long as this does.
pub(crate) struct Redirection {
    table: Table,
    port: u16,
}

impl Redirection {
    /// Redirects to `port`.
    pub(crate) fn install(options: &Options, port: u16) -> Result<Self> {
        let mut this = Self { table: Table::new("cache-user").map_err(explain)?, port };
        this.update(options)?;
        Ok(this)
    }

    pub(crate) fn update(&mut self, options: &Options) -> Result<()> {
        let (table, redirect) = (&mut self.table, Redirect(self.port));
        table.add_chain("web", None);
        table.add_rule("web", &[ToThisHost, Accept]);
        for &range in options.allow_origin.iter().chain([&guard::NAT64]) {
            table.add_rule("web", &[Destination(range), redirect]);
        }
        // The daemon may not connect to these, and the firewall has its own say on who may.
        for range in guard::NOT_PUBLIC {
            table.add_rule("web", &[Destination(range), Accept]);
        }
        table.add_rule("web", &[redirect]);

        table.add_chain("prerouting", Some((Hook::Prerouting, PRIORITY)));
        table.add_chain("output", Some((Hook::Output, PRIORITY)));
        for name in &options.intercept {
            let (chain, source) = match name.as_str() {
                ROUTER_ITSELF => ("output", MarkIsNot(OWN_MARK)),
                name => ("prerouting", InputInterface(name)),
            };
            table.add_rule(chain, &[source, TcpPort(80), Goto("web")]);
        }
        table.commit().map_err(explain)
    }
}

fn explain(error: std::io::Error) -> anyhow::Error {
    let cure = match error.raw_os_error() {
        Some(libc::EPERM | libc::EEXIST) => {
            "it needs CAP_NET_ADMIN, and only one daemon can intercept"
        }
        _ => "it needs Linux 5.13, and the modules nft_redir, nft_chain_nat and nft_fib_inet",
    };
    anyhow!("--intercept cannot add its nftables rules ({error}): {cure}")
}
