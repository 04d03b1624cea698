//! Broadcasts on a mesh interface above batman-adv, where a multicast would reach every router.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::mem::offset_of;
use std::net::IpAddr;
use std::time::Duration;

use cache_common::batman::Stack;
use cache_common::wire::{Kind, Prefix};
use cache_core::{Addr, Hops};
use tokio::task::spawn_local;
use tracing::{debug, warn};
use zerocopy::{FromBytes, transmute};

use super::{Control, Engine};
use crate::net::{BatmanDevice, IfIndex, NeighbourSocket};
use crate::os::now;

/// Long enough for an announcement to have gone from neighbour to neighbour, and short enough for
/// those routers still to know the second copy as a duplicate.
const FLOOD_DELAY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Batman {
    devices: RefCell<Vec<BatmanDevice>>,
    socket: OnceCell<io::Result<RefCell<NeighbourSocket>>>,
}

impl Control {
    /// The first call must come before the daemon drops its capabilities, even with no device.
    pub(crate) fn set_batman_devices(&self, devices: Vec<BatmanDevice>) {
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
        let stacks = devices.iter().flat_map(|device| {
            let stack = Stack {
                mesh_ifindex: device.mesh.0,
                mesh_mac: transmute!(device.mesh_mac),
                batman_mac: transmute!(device.mac),
            };
            device.hard_interfaces.iter().chain([&device.mesh]).map(move |index| (index.0, stack))
        });
        self.0.host.with(|host| {
            if let Some(maps) = &mut host.maps {
                maps.kernel.set_batman_stacks(stacks.collect());
            }
        });
        batman.devices.replace(devices);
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
        result = Some(
            socket.send(device, (source, port), datagram, now()).and(result.unwrap_or(Ok(()))),
        );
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
    let (engine, mut copy) = (engine.clone(), datagram.to_vec());
    // Whoever hears this copy first is no neighbour.
    copy[offset_of!(Prefix, hops)] = Hops(1).0;
    spawn_local(async move {
        tokio::time::sleep(FLOOD_DELAY).await;
        if let Err(error) = engine.datagrams.broadcast(link, own_v4, &copy) {
            debug!("cannot flood the announcement on interface {}: {error}", link.0);
        }
    });
}
