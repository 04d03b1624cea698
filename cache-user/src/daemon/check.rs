//! `--check`: what the daemon would do here, and what it would miss. It attaches and sends nothing.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use cache_core::Addresses;
use cache_core::quantity::Size;
use nix::unistd::{AccessFlags, access};

use super::attach;
use crate::config::{Config, Datapath};
use crate::http::Proxy;
use crate::kernel;
use crate::net::{Inventory, Routes};
use crate::os;

fn line(topic: &str, text: impl std::fmt::Display) {
    println!("{topic:<12}{text}");
}

pub(super) fn report(config: &Config, inventory: &Inventory) -> Result<()> {
    let (flags, mut routes) = (&config.flags, Routes::open()?);
    let mesh = inventory.mesh(&flags.interface, &BTreeSet::new());
    let addresses = attach::addresses(
        config,
        inventory,
        &mesh,
        |to| routes.source_toward(to),
        &Addresses::default(),
    );
    Proxy::check(config.http(&addresses))?;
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
    for link in mesh.iter().filter_map(|index| inventory.links.get(index)) {
        let hook = features
            .as_ref()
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
    for addr in [addresses.v4, addresses.v6].into_iter().filter(|addr| !addr.is_none()) {
        line("Address", addr);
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
    for (_, server) in &flags.server {
        let trouble = match routes.lookup(server, os::now()) {
            _ if addresses.is_local(server) => ": that is this router",
            None => ": there is no route to it now",
            Some(_) => "",
        };
        line("Server", format!("{server}{trouble}"));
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
    match flags.trust.len() {
        0 => line("Trust", "any mesh member"),
        keys => {
            line("Trust", format!("only items signed by a trusted key, of which there are {keys}"))
        }
    }
    Ok(())
}
