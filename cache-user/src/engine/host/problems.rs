//! What is going wrong, in words that name the cure: for the log, and for `status`.

use cache_common::Outcome;
use cache_core::sources::{Condition, Fault};
use cache_core::wire::EchoResult;
use cache_core::{Addr, AddressFault, DropCause, Drops, Time};
use log::{info, warn};

use super::{NodeHost, ProblemLog};
use crate::net::IfIndex;
use crate::timers::PROBLEM_RECENT;

impl ProblemLog {
    pub(in crate::engine) fn note_distrust(&self, by: Addr) {
        self.distrust.set(Some((by, crate::os::now())));
    }

    /// This router has been given another key.
    pub(in crate::engine) fn forget_distrust(&self) {
        self.distrust.take();
    }

    /// Logs what is new: each cause of drops at most once a minute.
    pub(in crate::engine) fn update(&self, host: &NodeHost, now: Time) {
        let addresses = &host.node.config().addresses;
        let addresses = [addresses.v4, addresses.v6];
        for (new, old) in addresses.into_iter().zip(self.addresses.replace(addresses)) {
            match (new.some(), old.some()) {
                (Some(new), None) => info!("this router is known by {new}"),
                (Some(new), Some(old)) if new != old => {
                    info!("this router is known by {new}, and no longer by {old}")
                }
                (None, Some(old)) => info!("this router is no longer known by {old}"),
                _ => {}
            }
        }
        for ((cause, drops), (logged, throttle)) in host.node.drops().zip(&self.drops) {
            if drops.count > logged.get()
                && let Some(words) = describe_drops(host, cause, drops)
                && throttle.permits()
            {
                logged.set(drops.count);
                warn!("{words}");
            }
        }
        let (present, mut logged) = (conditions(host, now), self.conditions.borrow_mut());
        logged.retain(|it| present.contains(it));
        if present.len() > logged.len() && self.conditions_throttle.permits() {
            present.iter().filter(|it| !logged.contains(it)).for_each(|it| warn!("{it}"));
            *logged = present;
        }
    }
}

/// Takes over the one outcome of the programs that is a drop.
pub(in crate::engine) fn count_failed_rewrites(host: &mut NodeHost) {
    let Some(maps) = &host.maps else { return };
    let failed = maps.kernel.counters()[Outcome::Failed as usize];
    let new = failed.saturating_sub(host.problems.failed_rewrites.replace(failed));
    if new > 0 {
        host.event(|node| node.count_drops(DropCause::RewriteFailed, new, Addr::NONE, None));
    }
}

/// What is wrong now, or was lately.
pub(in crate::engine) fn list(host: &NodeHost, now: Time) -> Vec<String> {
    let recent = host.node.drops().filter(|(cause, drops)| {
        // A neighbour that still shares an address says so in every hello.
        let hello_life = host.node.config().settings.zone_expiry.0;
        let lasts = if *cause == DropCause::SharedAddress { hello_life } else { PROBLEM_RECENT };
        drops.count > 0 && now.since(drops.at) < lasts
    });
    let drops = recent.filter_map(|(cause, drops)| describe_drops(host, cause, drops));
    // The store logs these itself, at once.
    let disk = host.store.faults().into_iter().map(|(_, words)| words);
    let since_start = host.problems.since_start.iter().cloned();
    disk.chain(since_start).chain(conditions(host, now)).chain(drops).collect()
}

/// The problems that last until they are mended.
fn conditions(host: &NodeHost, now: Time) -> Vec<String> {
    let (node, port) = (&host.node, host.node.config().port);
    let mut all: Vec<_> = node.address_faults().into_iter().map(describe_fault).collect();
    if !host.interfaces.is_empty() && node.config().addresses.primary().is_none() {
        all.push(
            "this router has no address that others can reach: give a mesh interface one, or name \
             one with --address"
                .to_owned(),
        );
    } else if node.is_isolated(now) {
        all.push(format!(
            "no neighbour answers, by multicast or by unicast: open UDP port {port} on the mesh \
             interfaces, here and there, or name a server with --server"
        ));
    }
    let distrust = host.problems.distrust.get().filter(|(_, at)| now.since(*at) < PROBLEM_RECENT);
    if node.config().serves.anything() {
        let cure = match host.signer {
            Some(_) => "add this router's key to --trust there",
            None => "give this router a key with --sign, and add that to --trust there",
        };
        all.extend(distrust.map(|(by, _)| format!("{by} refuses what this router serves: {cure}")));
        if host.signer.is_none() && !node.config().trust.0.is_empty() && distrust.is_none() {
            all.push(
                "this server has --trust but no --sign: routers with --trust refuse it".into(),
            );
        }
    }
    // A leaf's own route need not lead anywhere.
    let has_own = node.config().serves.gateway || node.servers(now).all(|it| !it.serves.gateway);
    if let Some((fault, _)) = node.uplink_fault().filter(|_| has_own) {
        let (finding, cure) = match fault {
            Fault::NoRoute => {
                ("there is no route to the web", "the WAN link and the default route")
            }
            Fault::Refused => ("every connection is refused", "the firewalls on the way"),
            Fault::Unresolved => ("no name server answers", "the line and the DNS settings"),
            _ => ("no web server answers", "the modem and the line"),
        };
        all.push(format!("this router's uplink is down, as {finding}: check {cure}"));
    }
    let mut cut_off: Vec<_> = node.servers(now).map(|server| server.addr).collect();
    cut_off.retain(|addr| node.uplink_of(addr, now) == Condition::Down);
    for addr in cut_off {
        all.push(format!(
            "the uplink of the gateway {addr} is down: `cache-user status` there says why"
        ));
    }
    for server in node.servers(now).filter(|server| now < server.silent_until) {
        all.push(format!(
            "the server {} does not answer: `cache-user --check` tries the way there and back",
            server.addr
        ));
    }
    // A server that is both configured and announced is known twice.
    let mut seen = std::collections::HashSet::new();
    all.retain(|words| seen.insert(words.clone()));
    all
}

pub(crate) fn describe_fault(fault: AddressFault) -> String {
    let AddressFault { addr, neighbour, result, .. } = fault;
    let (finding, cure) = match result {
        EchoResult::Shared => ("also has", "give each router an address of its own"),
        EchoResult::NoRoute => ("has no route to", "have the routing daemon announce it"),
        EchoResult::NotAllowed => ("does not allow", "add it to --allow there"),
        _ => ("sends replies that do not arrive at", "check the routes and firewalls on the way"),
    };
    format!(
        "the router at {neighbour} {finding} this router's address {addr}: {cure}, or name \
         another with --address"
    )
}

/// `None` if the cause has been mended.
fn describe_drops(host: &NodeHost, cause: DropCause, drops: Drops) -> Option<String> {
    let (addr, port) = (drops.addr, host.node.config().port);
    let link = drops.link.map(IfIndex);
    let name = || link.map_or("an unknown interface".to_owned(), IfIndex::name);
    let target =
        || addr.some().map_or_else(|| format!("the neighbours on {}", name()), |it| it.to_string());
    let words = match cause {
        DropCause::NotMeshInterface if link.is_some_and(|it| host.interfaces.contains_key(&it)) => {
            return None;
        }
        DropCause::NotMeshInterface => format!(
            "{addr} came by {}, which is not a mesh interface: name it with --interface, or close \
             port {port} there if it is the uplink",
            name()
        ),
        DropCause::NotAllowed => {
            format!("{addr} may not ask: add its range to --allow if it is part of the mesh")
        }
        DropCause::SharedAddress => format!(
            "a neighbour is known by {addr}, which this router has too: give it another with \
             --address, unless it has chosen again by itself"
        ),
        DropCause::NotNeighbour => format!(
            "a message for neighbours came from {addr} through a router: do not forward broadcasts \
             or change the TTL on port {port}"
        ),
        DropCause::HopLimit => {
            format!("a request of {addr} has crossed 64 links: look for a routing loop")
        }
        DropCause::FloodLimit => format!(
            "{} sends too many floods: raise limit.floods if the mesh is that busy",
            addr.some().map_or("the mesh".to_owned(), |it| it.to_string())
        ),
        DropCause::Malformed => format!(
            "{addr} sends what this version cannot read: upgrade this router, or choose another \
             --port if a different program uses {port}"
        ),
        DropCause::Corrupt => {
            "an item arrived damaged: --log debug names its holder, whose store may be faulty"
                .into()
        }
        DropCause::Untrusted => "an item had no trusted signature: give its server --sign, and \
                                 this router that key in --trust"
            .into(),
        DropCause::Busy => {
            "too many transfers were open at once: raise --memory, or add a gateway".into()
        }
        DropCause::NoRoute => format!(
            "there is no route to {}: check the routing daemon, and that router's --address",
            target()
        ),
        DropCause::Firewall => format!(
            "this router's firewall stops datagrams to {}: let UDP port {port} out",
            target()
        ),
        DropCause::SendQueueFull => {
            format!("the link towards {} is overloaded: lower limit.rate if this goes on", target())
        }
        DropCause::ReceiveQueueFull => "datagrams came faster than the daemon could read them: \
                                        look for what keeps the CPU or the disk busy"
            .into(),
        DropCause::RewriteFailed => "an eBPF program could not rewrite a request: free some \
                                     memory, or use --datapath socket if this goes on"
            .into(),
        _ => return None,
    };
    Some(format!("{words} ({} dropped as {cause})", drops.count))
}
