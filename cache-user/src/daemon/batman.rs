//! Following batman-adv: the TC program goes on each hard interface under a mesh interface.

use log::{debug, info, warn};

use crate::engine::Control;
use crate::kernel::Mode;
use crate::net::mesh::SOCKET_HOOK;
use crate::net::{IfIndex, Inventory};
use crate::sorted::SortedMap;

#[derive(Default)]
pub(super) struct HardInterfaces {
    /// Those that were given the program from here, or have refused it, with their names.
    attached: SortedMap<IfIndex, String>,
    /// How many the kernel's map had no room for.
    left_out: usize,
}

impl HardInterfaces {
    /// Call it once the mesh interfaces have their programs.
    pub(super) fn follow(&mut self, engine: &Control, inventory: &Inventory) {
        if !engine.has_kernel() {
            return;
        }
        let mesh = engine.interfaces();
        let mut devices: Vec<_> =
            mesh.keys().flat_map(|&it| inventory.batman_devices(it)).collect();
        // A hit is handed to the mesh interface's program, and would be lost without one.
        for device in devices.iter_mut().filter(|it| mesh[&it.mesh].hook == SOCKET_HOOK) {
            device.hard_interfaces.clear();
        }
        // One that is a mesh interface too has the program already.
        let hard = devices.iter().flat_map(|device| &device.hard_interfaces);
        let hard = hard.filter(|index| !mesh.contains_key(index));
        let mut hard: SortedMap<_, _> =
            hard.map(|it| (*it, inventory.links[it].name.clone())).collect();
        for (index, name) in &self.attached {
            if !hard.contains_key(index) && !mesh.contains_key(index) {
                info!("{name} has left batman-adv");
                engine.detach(*index);
            }
        }

        // Without its entry, the program would take a hard interface for a mesh interface.
        let known = engine.set_batman_devices(devices);
        let left_out = hard.keys().filter(|index| !known.contains(&index.0)).count();
        hard.retain(|index, _| known.contains(&index.0));
        if std::mem::replace(&mut self.left_out, left_out) == 0 && left_out > 0 {
            warn!(
                "batman-adv has too many interfaces: passing requests are not seen on {left_out}"
            );
        }
        for (&index, name) in hard.iter().filter(|it| !self.attached.contains_key(it.0)) {
            match engine.attach(name, index, Mode::Tc) {
                Some(Ok(hook)) => info!("batman-adv interface {name} ({hook})"),
                Some(Err(why)) => warn!("requests that pass over {name} will not be seen: {why}"),
                None => {}
            }
        }
        self.attached = hard;
    }

    pub(super) fn restore(&self, engine: &Control) {
        for (&index, name) in &self.attached {
            if let Some(Err(why)) = engine.restore(name, index) {
                debug!("requests that pass over {name} are not seen: {why}");
            }
        }
    }
}
