//! Which connections are redirected, and for how long. While DNS is gone, names stand for placeholder
//! addresses, which lead to the cache and to no origin.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::rc::{Rc, Weak};

use anyhow::{Context, Result, anyhow};
use ipnet::IpNet;
use log::warn;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use super::nftables::Statement::{
    self, Accept, Destination, DnsQuery, Goto, InputInterface, MarkLacks, PortIn, Priority,
    Redirect, Reject, Renew, Reset, SetPriority, Tcp, ToThisHost,
};
use super::nftables::{ChainHook, Family, NftTable};
use crate::net::guard;
use crate::net::inventory::Inventory;
use crate::runtime::task;
use crate::timers::{INTERCEPT_HEARTBEAT, INTERCEPT_LEASE};

/// The interface name that stands for the router's own programs.
pub(crate) const ROUTER_ITSELF: &str = "lo";

/// On the daemon's own connections to origins, which must not come back to it.
pub(crate) const OWN_MARK: u32 = 0x0040_0000;
/// On them too, because another rule may overwrite the mark. It names no qdisc's class and no
/// 802.11 queue, and its low four bits mean best effort.
const OWN_PRIORITY: u32 = 0x7222_7220;
const HEARTBEAT_PRIORITY: u32 = 0x7222_7230;
/// On the first packet of a redirected connection, so that a firewall can accept just those.
const REDIRECTED_PRIORITY: u32 = 0x7222_7240;

/// After `dstnat`, so that a port forward or a captive portal comes first.
const AFTER_DSTNAT: i32 = -90;
/// Before connection tracking and the firewall.
const FIRST: i32 = -500;

/// Keeps the connection that `socket` will make from being redirected.
pub(crate) fn exempt(socket: SockRef, mark: u32) -> io::Result<()> {
    socket.set_mark(mark)?;
    Ok(setsockopt(&*socket, sockopt::Priority, &(OWN_PRIORITY as _))?)
}

/// The rules, which last as long as this does.
pub(crate) struct InterceptRules {
    table: NftTable,
    port: u16,
    /// Whatever goes to a placeholder and is not redirected is refused. That takes another module.
    refuses: bool,
    /// Its datagrams renew the lease. A netlink transaction would too, but each one makes a running
    /// `nft` read the whole ruleset again.
    heartbeat: Rc<UdpSocket>,
    /// What the rules in the kernel were made from.
    installed: Option<Scope>,
}

#[derive(Default, PartialEq)]
struct Scope {
    /// Each interface, and the families that are redirected there.
    sources: Vec<(String, Vec<Family>)>,
    allowed: Vec<IpNet>,
    without_dns: bool,
}

impl InterceptRules {
    /// It redirects nothing to `port` before [`Self::update`].
    pub(crate) fn new(port: u16, refuses: bool) -> Result<Self> {
        let heartbeat = Rc::new(heartbeat_socket().context("--intercept needs 127.0.0.1")?);
        task::spawn(beat(Rc::downgrade(&heartbeat)));
        let table = NftTable::new("cache-user").map_err(explain)?;
        Ok(Self { table, port, refuses, heartbeat, installed: None })
    }

    /// Redirects from the interfaces `names`, to public addresses and to those that are `allowed`.
    pub(crate) fn update(
        &mut self,
        names: &[String],
        allowed: &[IpNet],
        without_dns: bool,
        inventory: &Inventory,
    ) -> Result<()> {
        let sources = names.iter().map(|name| (name.clone(), families(inventory, name))).collect();
        let scope = Scope { sources, allowed: allowed.to_vec(), without_dns };
        for source in &scope.sources {
            if self.installed.as_ref().is_some_and(|old| old.sources.contains(source)) {
                continue;
            }
            let (name, families) = source;
            let lacking = match families[..] {
                _ if inventory.index_of(name).is_none() => "there is no such interface yet",
                [] => "it has no address, so nothing is intercepted there",
                [Family::V4] => "it has no routable IPv6 address, so only IPv4 is intercepted",
                [Family::V6] => "it has no IPv4 address, so only IPv6 is intercepted",
                _ => continue,
            };
            warn!("--intercept {name}: {lacking}");
        }
        self.install(scope)
    }

    /// Redirects no new connection. Those that were redirected are still translated.
    pub(crate) fn stop(&mut self) -> Result<()> {
        self.install(Scope::default())
    }

    fn install(&mut self, scope: Scope) -> Result<()> {
        if self.installed.as_ref() == Some(&scope) {
            return Ok(());
        }
        let (table, redirect) = (&mut self.table, Redirect(self.port));
        let label = SetPriority(REDIRECTED_PRIORITY);
        table.add_set("ports", INTERCEPT_LEASE);
        table.add_chain("heartbeat", Some(("filter", ChainHook::Output, FIRST)));
        let renew = [Priority(HEARTBEAT_PRIORITY), Renew("ports", 80), Statement::Drop];
        table.add_rule("heartbeat", &renew);

        table.add_chain("web", None);
        table.add_rule("web", &[Priority(OWN_PRIORITY), Accept]);
        table.add_rule("web", &[ToThisHost, Accept]);
        let placeholders = PLACEHOLDERS.map(IpNet::from);
        for &range in scope.allowed.iter().chain([&guard::NAT64]).chain(&placeholders) {
            table.add_rule("web", &[Destination(range), label, redirect]);
        }
        // The daemon may not connect to these, and the firewall has its own say on who may.
        for range in guard::NOT_PUBLIC {
            table.add_rule("web", &[Destination(range), Accept]);
        }
        table.add_rule("web", &[label, redirect]);

        table.add_chain("prerouting", Some(("nat", ChainHook::Prerouting, AFTER_DSTNAT)));
        table.add_chain("output", Some(("nat", ChainHook::Output, AFTER_DSTNAT)));
        for (name, families) in &scope.sources {
            let (chain, source) = match name.as_str() {
                ROUTER_ITSELF => ("output", MarkLacks(OWN_MARK)),
                name => ("prerouting", InputInterface(name)),
            };
            for &family in families {
                let rule = [source, Statement::Family(family), Tcp, PortIn("ports"), Goto("web")];
                table.add_rule(chain, &rule);
            }
        }
        if self.refuses {
            for (chain, hook) in
                [("refuse", ChainHook::Prerouting), ("refuse-own", ChainHook::Output)]
            {
                table.add_chain(chain, Some(("filter", hook, AFTER_DSTNAT + 1)));
                for address in placeholders {
                    table.add_rule(chain, &[Destination(address), Tcp, Reset]);
                    table.add_rule(chain, &[Destination(address), Reject]);
                }
            }
        }
        // apt first asks for an SRV record, which no hosts file can give, and would wait 10 s for it.
        for (name, _) in scope.sources.iter().filter(|_| self.refuses && scope.without_dns) {
            let query = DnsQuery(b"\x05_http\x04_tcp");
            table.add_rule("refuse", &[InputInterface(name), query, ToThisHost, Reject]);
        }
        table.commit().map_err(explain)?;
        self.installed = Some(scope);
        // The new set is empty.
        _ = self.heartbeat.send(&[]);
        Ok(())
    }
}

/// The kernel redirects to an address of the interface, and drops the packet if there is none.
fn families(inventory: &Inventory, name: &str) -> Vec<Family> {
    let Some(link) = inventory.index_of(name).map(|index| &inventory.links[&index]) else {
        return Vec::new();
    };
    let has = |is_v4| link.addresses.iter().any(|net| net.addr().is_ipv4() == is_v4);
    let v6 = link.routable.iter().any(|it| it.ip().is_ipv6()) || link.loopback && has(false);
    has(true).then_some(Family::V4).into_iter().chain(v6.then_some(Family::V6)).collect()
}

fn heartbeat_socket() -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    socket.connect(socket.local_addr()?)?;
    socket.set_nonblocking(true)?;
    // Without CAP_NET_ADMIN this fails, and so do the rules, whose error says why.
    _ = setsockopt(&socket, sockopt::Priority, &(HEARTBEAT_PRIORITY as _));
    Ok(socket)
}

/// Runs on the event loop, so that it stops when that does. The rule's drop fails each send.
async fn beat(socket: Weak<UdpSocket>) {
    while socket.upgrade().map(|socket| socket.send(&[])).is_some() {
        tokio::time::sleep(INTERCEPT_HEARTBEAT).await;
    }
}

/// The kernel lacks nftables, or a part of it. No setting can mend that.
#[derive(Debug, thiserror::Error)]
#[error(
    "--intercept cannot add its nftables rules ({0}): it needs Linux 5.13, and the modules \
     nft_redir, nft_chain_nat and nft_fib_inet, and for --hosts-file nft_reject_inet"
)]
pub(crate) struct Unsupported(io::Error);

fn explain(error: io::Error) -> anyhow::Error {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::EEXIST) => anyhow!(
            "--intercept cannot add its nftables rules ({error}): it needs CAP_NET_ADMIN, and only \
             one daemon can intercept"
        ),
        _ => Unsupported(error).into(),
    }
}

/// The dummy address of RFC 7600, and one of the discard prefix of RFC 6666. No host has them,
/// clients send them to their default router, and they are not private, which a resolver that
/// guards against rebinding would drop.
pub(crate) const PLACEHOLDERS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)),
    IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1)),
];

pub(crate) fn is_placeholder(address: IpAddr) -> bool {
    PLACEHOLDERS.contains(&address.to_canonical())
}
