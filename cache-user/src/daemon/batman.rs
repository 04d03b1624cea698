//! Following batman-adv: the TC program goes on each hard interface under a mesh interface.

use std::collections::BTreeMap;

use tracing::{debug, info, warn};

use super::attach::SOCKET_HOOK;
use crate::engine::Control;
use crate::kernel::Mode;
use crate::net::{IfIndex, Inventory};

/// Those that have the program, or have refused it, with their names.
#[derive(Default)]
pub(super) struct HardInterfaces(BTreeMap<IfIndex, String>);

impl HardInterfaces {
    /// Call it once the mesh interfaces have their programs.
    pub(super) fn follow(&mut self, engine: &Control, inventory: &Inventory) {
        if !engine.has_kernel() {
            return;
        }
        let mesh = engine.interfaces();
        let devices: Vec<_> = mesh.keys().flat_map(|&it| inventory.batman_devices(it)).collect();
        // A hit is handed to the mesh interface's program, and would be lost without one.
        let served = devices.iter().filter(|device| mesh[&device.mesh].hook != SOCKET_HOOK);
        let hard = served.flat_map(|device| &device.hard_interfaces);
        let hard: BTreeMap<_, _> = hard.map(|it| (*it, inventory.links[it].name.clone())).collect();
        // First, or the program would take a hard interface for a mesh interface.
        engine.set_batman_devices(devices);

        for (index, name) in &self.0 {
            if !hard.contains_key(index) && !mesh.contains_key(index) {
                info!("{name} has left batman-adv");
                engine.detach(*index);
            }
        }
        for (&index, name) in hard.iter().filter(|it| !self.0.contains_key(it.0)) {
            match engine.attach(name, index, Mode::Tc) {
                Some(Ok(hook)) => info!("batman-adv interface {name} ({hook})"),
                Some(Err(why)) => warn!("requests that pass over {name} will not be seen: {why}"),
                None => {}
            }
        }
        self.0 = hard;
    }

    pub(super) fn restore(&self, engine: &Control) {
        for (&index, name) in &self.0 {
            if let Some(Err(why)) = engine.restore(name, index) {
                debug!("requests that pass over {name} are not seen: {why}");
            }
        }
    }
}
