//! The handshakes that a node asks for.

use cache_core::sources::{self, Check, Subject};
use cache_core::timers;
use rand::Rng;

use super::{Event, Fault, HOP, Mesh, node_at};

impl Mesh {
    pub(super) fn run_check(
        &mut self,
        at: usize,
        Check { subject, patience, attempts, .. }: Check,
    ) {
        let route = match &subject {
            Subject::Peer(peer) => self.routing.route(at, node_at(peer.addr)),
            _ => Some(vec![at, at]),
        };
        let fault = match (&subject, &route) {
            (Subject::Origin(origin), _) => {
                self.checked_origins.push(origin.name.clone());
                let is_silent =
                    self.silent_uplinks.contains(&at) || self.dead_hosts.contains(&origin.name);
                is_silent.then_some(sources::Fault::Silent)
            }
            (_, None) => Some(sources::Fault::NoRoute),
            (_, Some(route)) if !self.routing.is_up(route) => Some(sources::Fault::Silent),
            (_, Some(route)) => match self.faults[route[route.len() - 1]] {
                Some(Fault::Dead) => Some(sources::Fault::Refused),
                Some(Fault::Frozen) => Some(sources::Fault::Stalled),
                _ => None,
            },
        };
        let crossings = 2 * route.map_or(0, |route| route.len() as u32 - 1);
        let passes = (1.0 - self.disorder).powi(crossings as i32);
        let first = (0..attempts).find(|_| passes == 1.0 || self.rng.random_bool(passes));
        let took = HOP * crossings + self.queue;
        let (delay, result) = match (fault, first) {
            (None, Some(nth)) if took < patience => (timers::CHECK_GAP * nth + took, Ok(took)),
            (Some(fault @ (sources::Fault::NoRoute | sources::Fault::Refused)), _) => {
                (took, Err(fault))
            }
            (fault, _) => (patience, Err(fault.unwrap_or(sources::Fault::Silent))),
        };
        self.after(delay, Event::Checked { at, subject, result });
    }
}
