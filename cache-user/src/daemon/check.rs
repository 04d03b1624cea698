//! `--check`: what the daemon would do here, and what it would miss. It attaches nothing.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use cache_core::quantity::Size;
use cache_core::wire::{Message, NoticeBody};
use cache_core::{
    Addr, AddressCandidates, AddressFindings, Addresses, Endpoint, LinkPeers, Refusal,
};
use http::Method;
use nix::unistd::{AccessFlags, access};
use tokio::time::timeout;

use super::attach;
use super::reachability::{Reachability, ask_over_tcp, ask_over_udp};
use crate::commands::admin::ask;
use crate::config::{Config, Datapath, Flags};
use crate::engine::describe_fault;
use crate::monitor::status::Status;
use crate::names::HostsFile;
use crate::net::{Datagrams, IfIndex, Inventory, Routes};
use crate::proxy::Proxy;
use crate::sorted::SortedSet;
use crate::timers::CHECK_ADMIN_WAIT;
use crate::{kernel, os};

/// How many announced servers are tried.
const MOST_SERVERS: usize = 4;

fn line(topic: &str, text: impl std::fmt::Display) {
    println!("{topic:<12}{text}");
}

pub(super) async fn report(config: &Config, inventory: &Inventory) -> Result<()> {
    let (flags, mut routes) = (&config.flags, Routes::open()?);
    let mesh = inventory.mesh(&flags.interface, &SortedSet::new());
    let route = |to: &Addr| routes.lookup(to, os::now());
    let (mut addresses, candidates) =
        attach::addresses(config, inventory, &mesh, route, &AddressCandidates::default());
    [addresses.v4, addresses.v6] = candidates.first();
    Proxy::check(config.proxy_options(&addresses))?;
    flags.hosts_file.as_deref().map_or(Ok(()), HostsFile::check)?;
    line(
        "Settings",
        format!(
            "valid: scheme {}, {} delivery, {} of memory",
            flags.scheme, flags.delivery, config.memory
        ),
    );

    let features = match attach::mode(flags.datapath).map(|mode| (mode, kernel::probe())) {
        Some((mode, Ok(features))) => {
            line("Kernel", &features);
            Some((mode, features))
        }
        Some((_, Err(why))) if flags.datapath == Datapath::Auto => {
            line("Kernel", format!("would fall back to sockets: {why}"));
            None
        }
        Some((_, Err(why))) => return Err(why.into()),
        None => None,
    };
    attach::substitutions(inventory, &flags.interface).iter().for_each(|it| line("Interface", it));
    for link in mesh.iter().filter_map(|index| inventory.links.get(index)) {
        let hook = features
            .as_ref()
            .filter(|_| !link.shows_outer_headers())
            .map(|(mode, features)| features.plan(&link.name, *mode))
            .transpose()?;
        let down = if link.up { "" } else { "; it is down" };
        line("Interface", format!("{}: {}{down}", link.name, hook.as_deref().unwrap_or("socket")));
    }
    if mesh.is_empty() {
        line(
            "Missing",
            "a mesh interface, so this would be a local cache: name one with --interface",
        );
    } else if addresses.primary().is_none() {
        line("Missing", "an address that other routers can reach: give a mesh interface one");
    }
    for addr in flags.address.iter().filter(|addr| !addresses.is_local(addr)) {
        line("Missing", format!("the address {addr}, which --address names"));
    }
    for (flag, addr) in [("--listen", flags.listen.ip()), ("--admin", flags.admin.ip())] {
        if !addr.is_unspecified() && !addr.is_loopback() && !addresses.is_local(&addr.into()) {
            line("Missing", format!("the address {addr}, which {flag} names"));
        }
    }
    if let Some(ram) =
        os::Ram::read().map(|ram| Size(ram.total)).filter(|ram| ram.0 < config.memory.0)
    {
        line("Missing", format!("the RAM for --memory: this machine has {ram}"));
    }
    if let Some(dir) = &flags.store {
        let size = Size(config.capacity(features.is_some(), true).bytes);
        let nearest = dir.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
        match access(nearest, AccessFlags::W_OK) {
            Ok(()) => line("Store", format!("{size} in {}", dir.display())),
            Err(why) => line("Missing", format!("a writable {}: {}", dir.display(), why.desc())),
        }
        crate::store::warn_if_in_ram(nearest);
    }
    for name in flags.intercept.iter().filter(|name| *name != "lo") {
        let port = flags.intercept_port;
        line("Intercept", format!("{name}: the firewall must accept its input to TCP port {port}"));
    }
    match flags.trust.len() {
        0 => line("Trust", "any mesh member"),
        keys => {
            line("Trust", format!("only items signed by a trusted key, of which there are {keys}"))
        }
    }

    let links: Vec<_> = mesh.iter().map(|&index| (index, inventory.peers(index))).collect();
    let (announced, port) = match Datagrams::bind(flags.port) {
        Ok(socket) => (
            try_neighbours(&socket, flags.port, &links, &candidates, &mut addresses).await,
            flags.port,
        ),
        Err(_) => (ask_daemon(flags, &mut addresses).await, 0),
    };
    let mut servers: Vec<_> = flags.server.iter().map(|(_, server)| *server).collect();
    servers.extend(announced.into_iter().take(MOST_SERVERS));
    if servers.is_empty() && !mesh.is_empty() && !flags.gateway && flags.serve.is_empty() {
        line("Missing", "a server: start one with --gateway, or name one with --server");
    }
    let mut tried = SortedSet::new();
    for server in servers.into_iter().filter(|server| tried.insert(*server)) {
        let own = addresses.toward(&server);
        if addresses.is_local(&server) {
            line("Server", format!("{server}: that is this router"));
        } else if routes.lookup(&server, os::now()).is_none() {
            line("Server", format!("{server}: there is no route to it now"));
        } else if own.is_none() || own.is_v4() != server.is_v4() {
            line("Server", format!("{server}: this router has no address in that family"));
        } else {
            try_server(SocketAddr::new(own.ip(), port), Endpoint::routed(server, flags.port)).await;
        }
    }
    Ok(())
}

/// Settles `addresses` as the daemon would, and returns the servers that the neighbours know.
async fn try_neighbours(
    socket: &Datagrams,
    port: u16,
    links: &[(IfIndex, LinkPeers)],
    candidates: &AddressCandidates,
    addresses: &mut Addresses,
) -> Vec<Addr> {
    let all = [&candidates.likely[..], &candidates.fallback].concat();
    let mut survey = Reachability::default();
    if !links.is_empty() && !all.is_empty() {
        survey = Reachability::take(socket, port, links, &all).await;
        if survey.answers.is_empty() && survey.heard.is_empty() {
            let cure = format!("open UDP port {port} here and there, and start their daemons");
            line("Missing", format!("a neighbour that answers: {cure}"));
        }
    }
    for (addr, link) in survey.heard.iter().filter(|it| !survey.answers.contains_key(it.0)) {
        line("Neighbour", format!("{addr} on {}: heard, but it answers no probes", link.name()));
    }
    for (addr, answer) in &survey.answers {
        let how = if survey.heard.contains_key(addr) { "" } else { ", by unicast only" };
        line("Neighbour", format!("{addr} on {}: answers{how}", answer.link.name()));
    }

    [addresses.v4, addresses.v6] = candidates.choose(&survey);
    for addr in [addresses.v4, addresses.v6].into_iter().filter(|addr| !addr.is_none()) {
        let works = if survey.reach(addr) > 0 { ": replies come back" } else { "" };
        line("Address", format!("{addr}{works}"));
        survey.fault(addr).into_iter().for_each(|it| line("Problem", describe_fault(it)));
    }
    let usable = |(addr, also): (Addr, Addr)| match addresses.toward(&addr).is_v4() == addr.is_v4()
    {
        true => addr,
        false => also.some().unwrap_or(addr),
    };
    survey.servers.into_iter().map(usable).filter(|server| addresses.allows(server)).collect()
}

/// The port is taken. A daemon that has it has tried the neighbours already.
async fn ask_daemon(flags: &Flags, addresses: &mut Addresses) -> Vec<Addr> {
    let json = timeout(CHECK_ADMIN_WAIT, ask(flags.admin, Method::GET, "/status.json", "")).await;
    let status = json.ok().and_then(|json| crate::json::from_slice::<Status>(&json.ok()?).ok());
    if let Some(status) = &status {
        line("Daemon", "one is running, and the following lines use its addresses and servers");
        let own = |v4| status.addresses.iter().find(|it| it.is_ipv4() == v4).copied();
        [addresses.v4, addresses.v6] =
            [true, false].map(|v4| own(v4).map_or(Addr::NONE, Addr::from));
        for neighbour in status.neighbours.iter().filter(|it| it.hops == 1) {
            line("Neighbour", format!("{} on {}: heard", neighbour.address, neighbour.interface));
        }
        status.problems.iter().for_each(|problem| line("Problem", problem));
    } else {
        line(
            "Missing",
            format!("UDP port {}: stop what has it, or choose another --port", flags.port),
        );
    }
    [addresses.v4, addresses.v6]
        .iter()
        .filter_map(|it| it.some())
        .for_each(|it| line("Address", it));
    status.into_iter().flat_map(|it| it.servers).map(|server| server.address.into()).collect()
}

async fn try_server(own: SocketAddr, server: Endpoint) {
    let (addr, port) = (server.addr, server.port);
    let (udp, tcp) = tokio::join!(ask_over_udp(own, server), ask_over_tcp(own.ip().into(), server));
    let ip = own.ip();
    let open = |protocol| format!("open {protocol} port {port} there, here and on the way");
    let words = match (udp, tcp) {
        (Ok((_, Message::Notice(notice))), _)
            if notice.news == NoticeBody::Refused(Refusal::Forbidden) =>
        {
            "answers, but is no server: give it --gateway or --serve".to_owned()
        }
        (Ok((time, _)), Ok(())) => format!("answers over UDP ({} ms) and TCP", time.as_millis()),
        (Ok(_), Err(why)) => {
            format!(
                "answers over UDP, but not over TCP ({why}), so only small items arrive: {}",
                open("TCP")
            )
        }
        (Err(why), Ok(())) => {
            format!("answers over TCP, but not over UDP ({why}): {}", open("UDP"))
        }
        (Err(_), Err(why)) => match why.kind() {
            ErrorKind::ConnectionRefused => {
                format!("refuses connections: start its daemon, and {}", open("UDP and TCP"))
            }
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => {
                format!(
                    "turns {ip} away: its `status` says whether --allow or --interface is the cause"
                )
            }
            _ => format!(
                "no reply comes back ({why}): see that it has a route to {ip}, and {}",
                open("UDP and TCP")
            ),
        },
    };
    line("Server", format!("{addr}: {words}"));
}
