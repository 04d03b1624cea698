//! batman-adv under a mesh interface: what the programs must know of it, and broadcasts, where a
//! multicast would reach every router.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::mem::offset_of;
use std::net::IpAddr;

use bytes::Bytes;
use cache_common::batman::Stack;
use cache_common::wire::{Kind, Prefix};
use cache_core::wire::Message;
use cache_core::{Addr, Time};
use log::{debug, warn};
use zerocopy::{FromBytes, transmute};

use super::{Control, Engine, Floods};
use crate::net::{BatmanDevice, IfIndex, NeighbourSocket};
use crate::os::now;
use crate::runtime::task;
use crate::timers::{FLOOD_DELAY, FLOOD_GAP};

impl Control {
    /// The first call must come before the daemon drops its capabilities, even with no device.
    /// Returns the interfaces that the programs now know of.
    pub(crate) fn set_batman_devices(&self, devices: Vec<BatmanDevice>) -> Vec<u32> {
        let batman = &self.0.batman;
        let socket = batman.socket.get_or_init(|| NeighbourSocket::open().map(RefCell::new));
        if let Err(error) = socket
            && batman.devices.borrow().is_empty()
            && !devices.is_empty()
        {
            warn!(
                "cannot open a packet socket ({error}), so zone messages flood the whole \
                 batman-adv mesh: start the daemon with CAP_NET_RAW"
            );
        }
        let known = self.0.host.with(|host| {
            let mut stacks = BTreeMap::new();
            for device in &devices {
                for index in device.hard_interfaces.iter().chain([&device.mesh]) {
                    let stack = Stack {
                        mesh_ifindex: device.mesh.0,
                        mesh_mac: transmute!(device.mesh_mac),
                        batman_mac: transmute!(device.mac),
                        routed: host.interfaces.contains_key(index).into(),
                    };
                    stacks.insert(index.0, stack);
                }
            }
            host.maps.as_mut().map(|maps| maps.kernel.set_batman_stacks(stacks))
        });
        batman.devices.replace(devices);
        self.renew_batman_ttvns();
        known.unwrap_or_default()
    }

    /// The kernel sends no word of a new version. There is at most one for each originator message.
    pub(crate) fn renew_batman_ttvns(&self) {
        for device in self.0.batman.devices.borrow().iter() {
            let ttvn =
                device.ttvn().inspect_err(|error| debug!("no batman-adv ttvn: {error}")).ok();
            self.0.host.with(|host| {
                let Some(maps) = &mut host.maps else { return };
                for index in &device.hard_interfaces {
                    maps.kernel.set_batman_ttvn(index.0, ttvn);
                }
            });
        }
    }
}

/// Sends to every neighbour on a link, whether or not batman-adv is under it.
pub(super) fn broadcast(
    engine: &Engine,
    link: IfIndex,
    own_v4: Addr,
    datagram: &[u8],
) -> io::Result<()> {
    send_to_neighbours(engine, link, own_v4, datagram)
        .unwrap_or_else(|| engine.datagrams.broadcast(link, own_v4, datagram))
}

/// `None` if `link` needs an ordinary multicast instead.
fn send_to_neighbours(
    engine: &Engine,
    link: IfIndex,
    own_v4: Addr,
    datagram: &[u8],
) -> Option<io::Result<()>> {
    let mut socket = engine.batman.socket.get()?.as_ref().ok()?.borrow_mut();
    let port = engine.host.with(|host| host.node.config().port);
    let mut result = None;
    for device in engine.batman.devices.borrow().iter().filter(|device| device.mesh == link) {
        let source = device.link_local.map(IpAddr::from).or(own_v4.some().map(Addr::ip))?;
        let sent = socket.send(device, (source, port), datagram, now())?;
        result = Some(sent.and(result.unwrap_or(Ok(()))));
    }
    if result.is_some() {
        flood_own_announcement(engine, link, own_v4, datagram);
    }
    result
}

/// A router without a daemon passes no zone message on, so those behind it would find no server.
fn flood_own_announcement(engine: &Engine, link: IfIndex, own_v4: Addr, datagram: &[u8]) {
    if !Prefix::read_from_prefix(datagram).is_ok_and(|(it, _)| it == Prefix::new(Kind::SERVER)) {
        return;
    }
    let Ok(Message::Zone(zone)) = Message::parse(&Bytes::copy_from_slice(datagram)) else { return };
    let (engine, mut copy) = (engine.clone(), datagram.to_vec());
    // Its hops are not counted, so it arrives as far as can be: it lowers nobody's count, and
    // nobody passes it on.
    copy[offset_of!(Prefix, hops)] = zone.radius.0.saturating_sub(1);
    let number =
        engine.batman.floods.borrow_mut().get_or_insert_with(link, Floods::default).announce();
    task::spawn(async move {
        tokio::time::sleep(FLOOD_DELAY).await;
        if engine
            .batman
            .floods
            .borrow_mut()
            .get_or_insert_with(link, Floods::default)
            .permits(number, now())
            && let Err(error) = engine.datagrams.broadcast(link, own_v4, &copy)
        {
            debug!("cannot flood the announcement on interface {}: {error}", link.0);
        }
    });
}

impl Floods {
    /// Returns the new announcement's number.
    fn announce(&mut self) -> u32 {
        self.latest = self.latest.wrapping_add(1);
        self.latest
    }

    /// A late copy of an older announcement would displace the latest, and its count of hops.
    fn permits(&mut self, number: u32, now: Time) -> bool {
        let permitted = number == self.latest && now >= self.not_before;
        if permitted {
            self.not_before = now + FLOOD_GAP;
        }
        permitted
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_the_latest_announcement_is_flooded_and_only_so_often() {
        let mut floods = Floods::default();
        let (older, _) = (floods.announce(), floods.announce());
        assert!(!floods.permits(older, Time(0)));
        let flooded = (0..60).filter(|&second| {
            let number = floods.announce();
            floods.permits(number, Time(0) + Duration::from_secs(second))
        });
        assert_eq!(flooded.collect::<Vec<_>>(), [0, 20, 40]);
    }
}
