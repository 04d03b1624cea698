//! Following the interfaces: attaching to those that join the mesh, and telling the node, the
//! kernel and the front who this router is now.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use cache_common::maps::Access;
use cache_core::{Addr, Addresses};
use ipnet::IpNet;
use tracing::{info, warn};

use super::Daemon;
use crate::config::{Config, Datapath};
use crate::engine::Inner;
use crate::kernel::{self, Mode, now};
use crate::net::{Inventory, MeshInterface, Routes};

const SOCKET_HOOK: &str = "socket";

/// What comes of a hook that was asked for by name and cannot be had.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Errors {
    Fatal,
    Logged,
}

/// A name that is wrong at the start is a mistake. Later, an interface may come and go.
pub(super) fn require_named(inventory: &Inventory, named: &[String]) -> Result<()> {
    if let Some(missing) = named.iter().find(|name| inventory.index_of(name).is_none()) {
        let there: Vec<_> = inventory.links.values().map(|link| link.name.as_str()).collect();
        bail!("there is no interface {missing:?}: give --interface one of {}", there.join(", "));
    }
    Ok(())
}

pub(super) fn mode(datapath: Datapath) -> Option<Mode> {
    match datapath {
        Datapath::Auto => Some(Mode::Auto),
        Datapath::Xdp => Some(Mode::Xdp),
        Datapath::Tc => Some(Mode::Tc),
        Datapath::Socket => None,
    }
}

pub(super) fn addresses(
    config: &Config,
    inventory: &Inventory,
    mesh: &BTreeSet<u32>,
    routes: &mut Routes,
    before: &Addresses,
) -> Addresses {
    let servers = config.flags.server.iter();
    let sources: Vec<_> =
        servers.filter_map(|(_, server)| routes.lookup(server, now())?.source.some()).collect();
    let mut addresses = inventory.addresses(mesh, &sources, &config.flags.allow, before);
    // To name a server is to deal with it.
    let servers = config.flags.server.iter().map(|(_, server)| server);
    let outside: Vec<_> = servers.filter(|it| addresses.access(it) == Access::DENIED).collect();
    addresses.allowed.extend(outside.into_iter().map(|server| IpNet::from(server.ip())));
    addresses
}

impl Daemon {
    pub(super) fn follow(&mut self, inventory: &Inventory, errors: Errors) -> Result<()> {
        let config = &self.config;
        let (greet, changed) = self.engine.with(|inner| {
            let mesh = inventory
                .mesh(&config.flags.interface, &inner.interfaces.keys().copied().collect());
            let before = inner.node.config().addresses.clone();
            let addresses = addresses(config, inventory, &mesh, &mut inner.routes, &before);
            let changed = (addresses != before).then(|| addresses.clone());
            if changed.is_some() {
                set_addresses(inner, addresses)?;
            }
            let interfaces = inner.interfaces.clone();
            attach(inner, inventory, &mesh, config.flags.datapath, errors)?;
            anyhow::Ok((changed.is_some() || interfaces != inner.interfaces, changed))
        })?;
        if let Some(addresses) = changed {
            self.front.reload(config.http(&addresses))?;
        }
        if greet {
            self.engine.turn(|turn| turn.start());
        }
        Ok(())
    }
}

fn set_addresses(inner: &mut Inner, addresses: Addresses) -> Result<(), kernel::Error> {
    if let Some(maps) = &mut inner.maps {
        let allowed = addresses.allowed.iter().map(|net| (*net, Access::ALLOWED));
        let local = addresses.local.iter().map(|addr| (IpNet::from(addr.ip()), Access::LOCAL));
        let mut standings: Vec<_> = local.collect();
        let others: Vec<_> =
            allowed.filter(|(net, _)| standings.iter().all(|(own, _)| own != net)).collect();
        standings.extend(others);
        maps.kernel.set_standings(&standings)?;
    }
    inner.node.set_addresses(addresses);
    inner.write_policy();
    Ok(())
}

fn attach(
    inner: &mut Inner,
    inventory: &Inventory,
    mesh: &BTreeSet<u32>,
    datapath: Datapath,
    errors: Errors,
) -> Result<(), kernel::Error> {
    let Inner { interfaces, maps, node, .. } = inner;
    let mut kernel = maps.as_mut().map(|maps| &mut maps.kernel);
    for (index, gone) in interfaces.extract_if(.., |index, _| !mesh.contains(index)) {
        info!("{} has left the mesh", gone.name);
        kernel.iter_mut().for_each(|kernel| kernel.detach(index));
    }
    for (&index, link) in inventory.links.iter().filter(|(index, _)| mesh.contains(index)) {
        let name = link.name.clone();
        let addresses =
            link.addresses.iter().filter(|_| link.up).map(|net| Addr::from(net.addr())).collect();
        let hook = match (interfaces.remove(&index), kernel.as_mut().zip(mode(datapath))) {
            (Some(known), _) => known.hook,
            (None, hook) => {
                let hook = match hook.map(|(kernel, mode)| kernel.attach(&name, index, mode)) {
                    Some(Ok(hook)) => hook.to_string(),
                    Some(Err(error)) if errors == Errors::Fatal && datapath != Datapath::Auto => {
                        return Err(error);
                    }
                    Some(Err(why)) => {
                        warn!("falling back to the socket datapath on {name}: {why}");
                        SOCKET_HOOK.to_owned()
                    }
                    None => SOCKET_HOOK.to_owned(),
                };
                info!("mesh interface {name} ({hook})");
                hook
            }
        };
        interfaces.insert(index, MeshInterface { name, hook, addresses });
    }
    node.set_interfaces(interfaces.len());
    node.set_sockets(
        kernel.is_none() || interfaces.values().any(|interface| interface.hook == SOCKET_HOOK),
    );
    Ok(())
}
