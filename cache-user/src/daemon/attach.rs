//! Following the interfaces: attaching to those that join the mesh, and telling the node, the kernel
//! and the proxy who this router is now.

use std::sync::LazyLock;

use anyhow::{Result, bail};
use cache_common::maps::Access;
use cache_core::{Addr, AddressCandidates, Addresses};
use ipnet::IpNet;
use log::{info, warn};

use super::Daemon;
use crate::config::{Config, Datapath, Flags};
use crate::engine::Control;
use crate::kernel::{self, Mode};
use crate::net::mesh::SOCKET_HOOK;
use crate::net::{IfIndex, Inventory, KernelRoute, MeshInterface};
use crate::os::Ram;
use crate::sorted::{SortedMap, SortedSet};

/// What comes of a hook that was asked for by name and cannot be had.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Errors {
    Fatal,
    Logged,
}

/// A name that is wrong at the start is a mistake. Later, an interface may come and go.
pub(super) fn require_named(inventory: &Inventory, flags: &Flags) -> Result<()> {
    if let Some(missing) = flags.interface.iter().find(|name| inventory.index_of(name).is_none()) {
        let there: Vec<_> = inventory.links.values().map(|link| link.name.as_str()).collect();
        bail!("there is no interface {missing:?}: give --interface one of {}", there.join(", "));
    }
    let is_here = |addr: &Addr| inventory.addresses().any(|net| net.addr() == addr.ip());
    if !flags.address.is_empty() && !flags.address.iter().any(is_here) {
        let own = inventory.links.values().flat_map(|link| &link.routable);
        let own = Vec::from_iter(own.map(Addr::to_string).collect::<SortedSet<_>>()).join(", ");
        let cure = if own.is_empty() {
            "add it first".into()
        } else {
            format!("give --address one of {own}")
        };
        bail!("no interface has the address {}: {cure}", flags.address[0]);
    }
    Ok(())
}

/// The kernel takes 2 MB for good when the first XDP program is attached, and a driver may then need
/// a whole page for each packet. A router cannot spare that if it has little RAM, or little of it
/// left. That is read once, since the cache itself makes less available.
static TOO_SMALL_FOR_XDP: LazyLock<bool> = LazyLock::new(|| {
    Ram::read().is_some_and(|ram| ram.total <= 64 << 20 || ram.available <= 32 << 20)
});

/// A sentence for each named interface whose traffic arrives on other devices.
pub(super) fn substitutions(inventory: &Inventory, named: &[String]) -> Vec<String> {
    let describe = |name: &String| {
        let index = inventory.index_of(name)?;
        let devices = Some(inventory.ip_devices(index)).filter(|it| *it != [index])?;
        let names: Vec<_> = devices.iter().map(|it| &*inventory.links[it].name).collect();
        Some(format!("{name} stands for {}, where its traffic arrives", names.join(" and ")))
    };
    named.iter().filter_map(describe).collect()
}

pub(super) fn mode(datapath: Datapath) -> Option<Mode> {
    match datapath {
        Datapath::Auto if *TOO_SMALL_FOR_XDP => Some(Mode::Tc),
        Datapath::Auto => Some(Mode::Auto),
        Datapath::Xdp => Some(Mode::Xdp),
        Datapath::Tc => Some(Mode::Tc),
        Datapath::Socket => None,
    }
}

/// Who may ask, and the addresses that this router could be known by.
pub(super) fn addresses(
    config: &Config,
    inventory: &Inventory,
    mesh: &SortedSet<IfIndex>,
    route: impl FnMut(&Addr) -> Option<KernelRoute>,
    before: &AddressCandidates,
) -> (Addresses, AddressCandidates) {
    let servers = || config.flags.server.iter().map(|(_, server)| server);
    let mut addresses = inventory.access(mesh, &config.flags.allow);
    let candidates = match &config.flags.address[..] {
        [] => {
            let routes: Vec<_> = servers().filter_map(route).collect();
            inventory.candidates(mesh, &routes, &addresses.allowed, before)
        }
        given => inventory.fixed_candidates(given),
    };
    // To name a server is to deal with it.
    let outside: Vec<_> = servers().filter(|it| addresses.access(it) == Access::DENIED).collect();
    addresses.allowed.extend(outside.into_iter().map(|server| IpNet::from(server.ip())));
    (addresses, candidates)
}

impl Daemon {
    pub(super) fn follow(&mut self, inventory: &Inventory, errors: Errors) -> Result<()> {
        let (config, engine) = (&self.config, &self.engine);
        let (old_interfaces, old) = (engine.interfaces(), engine.config().addresses);
        let mesh =
            inventory.mesh(&config.flags.interface, &old_interfaces.keys().copied().collect());
        let (addresses, candidates) =
            addresses(config, inventory, &mesh, |to| engine.route(to), &self.candidates);
        let addresses = Addresses { v4: old.v4, v6: old.v6, ..addresses };
        if addresses != old {
            engine.set_addresses(addresses)?;
        }
        self.candidates = candidates.clone();
        engine.set_address_candidates(candidates);
        let addresses = engine.config().addresses;
        let moved = addresses != old;
        attach(engine, inventory, &mesh, config.flags.datapath, errors)?;
        self.hard_interfaces.follow(engine, inventory);
        engine.set_link_peers(mesh.iter().map(|&index| (index, inventory.peers(index))));
        if moved {
            self.proxy.reload(config.proxy_options(&addresses))?;
        }
        if moved || engine.interfaces() != old_interfaces {
            engine.announce();
        }
        Ok(())
    }

    /// Brings back the hooks that someone has removed. Sockets stand in where that fails.
    pub(super) fn restore_hooks(&self) {
        self.hard_interfaces.restore(&self.engine);
        self.engine.renew_batman_ttvns();
        let (mut interfaces, mut changed) = (self.engine.interfaces(), false);
        for (&index, MeshInterface { name, hook, .. }) in interfaces.iter_mut() {
            let Some(restored) = self.engine.restore(name, index) else { continue };
            let now = restored.as_ref().map_or(SOCKET_HOOK.to_owned(), ToString::to_string);
            if now != *hook {
                match restored {
                    Ok(_) => info!("mesh interface {name} ({now})"),
                    Err(why) => warn!("falling back to the socket datapath on {name}: {why}"),
                }
                (*hook, changed) = (now, true);
            }
        }
        if changed {
            set_interfaces(&self.engine, interfaces);
            self.engine.announce();
        }
    }
}

fn attach(
    engine: &Control,
    inventory: &Inventory,
    mesh: &SortedSet<IfIndex>,
    datapath: Datapath,
    errors: Errors,
) -> Result<(), kernel::Error> {
    let mut interfaces = engine.interfaces();
    for (&index, gone) in interfaces.iter().filter(|(index, _)| !mesh.contains(index)) {
        info!("{} has left the mesh", gone.name);
        engine.detach(index);
    }
    interfaces.retain(|index, _| mesh.contains(index));
    for (&index, link) in inventory.links.iter().filter(|(index, _)| mesh.contains(index)) {
        let name = link.name.clone();
        let addresses =
            link.addresses.iter().filter(|_| link.up).map(|net| Addr::from(net.addr())).collect();
        let hook = match interfaces.remove(&index) {
            Some(known) => known.hook,
            None => {
                let mode = mode(datapath).filter(|_| !link.shows_outer_headers());
                let hook = match mode.and_then(|mode| engine.attach(&name, index, mode)) {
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
        let attached = inventory.attached_to(index);
        interfaces.insert(index, MeshInterface { name, hook, addresses, attached });
    }
    set_interfaces(engine, interfaces);
    Ok(())
}

fn set_interfaces(engine: &Control, interfaces: SortedMap<IfIndex, MeshInterface>) {
    let sockets = !engine.has_kernel() || interfaces.values().any(|it| it.hook == SOCKET_HOOK);
    engine.set_interfaces(interfaces, sockets);
}
