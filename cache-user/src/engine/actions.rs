//! Carrying out the node's actions.

use std::io::ErrorKind;
use std::rc::Rc;

use cache_core::{Action, Failure, Time};
use tracing::{debug, warn};

use super::pull::Peer;
use super::{Engine, Item};
use crate::store::Object;

impl Engine {
    /// Carries out every action that is due, and then brings the kernel's maps up to date.
    pub(super) fn act(&self) {
        // An action can cause a turn, whose own actions must wait for the earlier ones.
        if self.0.acting.replace(true) {
            return;
        }
        loop {
            while let Some(action) = self.with(|inner| inner.node.poll_action()) {
                self.carry_out(action);
            }
            if let Some(action) = self.with(|inner| inner.node.poll_piece_action()) {
                self.carry_out_for_pieces(action);
                continue;
            }
            let settled = self.with(|inner| {
                inner.write_items();
                inner.write_hints();
                let (items, pieces) = (inner.store.take_lost(), inner.store.take_lost_pieces());
                inner.turn(|turn| {
                    items.iter().for_each(|id| turn.remove(id));
                    pieces.iter().for_each(|id| turn.lose_piece(id));
                });
                items.is_empty() && pieces.is_empty()
            });
            if settled {
                break;
            }
        }
        self.0.acting.set(false);
        if self.with(|inner| inner.node.poll_timeout().unwrap_or(Time::NEVER) < inner.wakes) {
            self.0.sooner.notify_one();
        }
    }

    fn carry_out(&self, action: Action) {
        match action {
            Action::Send { to, datagram, fetch } => {
                let from = self.with(|inner| inner.node.config().addresses.toward(&to.addr));
                let Err(error) = self.0.datagrams.send(&to, from, &datagram) else { return };
                debug!("cannot send to {to}: {error}");
                // A full queue or a firewall's drop is only a loss.
                let lost =
                    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied)
                        || error.raw_os_error() == Some(libc::ENOBUFS);
                if let Some(fetch) = fetch.filter(|_| !lost) {
                    self.turn(|turn| turn.handle_unreachable(fetch));
                }
            }
            Action::Broadcast(datagram) => self.with(|inner| {
                let from = inner.node.config().addresses.v4;
                for (&index, interface) in &inner.interfaces {
                    if let Err(error) = self.0.datagrams.broadcast(index, from, &datagram) {
                        debug!("cannot broadcast on {}: {error}", interface.name);
                    }
                }
            }),
            Action::Origin { fetch, key } => self.appoint(fetch, key),
            Action::Pull { fetch, from, pull, redial } => {
                self.with(|inner| inner.offers.withdraw(&pull.id));
                tokio::task::spawn_local(self.clone().pull(
                    fetch,
                    Peer { endpoint: from, redial },
                    pull,
                ));
            }
            Action::Arrived { fetch, item, expiry, provenance } => {
                debug!(
                    "{:?} came from {} ({})",
                    item.head.key(),
                    provenance.holder,
                    provenance.label()
                );
                let (object, stored) = (Rc::new(Object::small(item, expiry)), provenance.stored);
                let item = Item::whole_object(self, Rc::clone(&object), Some(provenance));
                self.with(|inner| {
                    if stored {
                        inner.offers.withdraw(&object.head.key().id());
                        inner.keep(&object, None);
                    } else {
                        inner.offers.insert(&item);
                    }
                });
                if let Some(fetch) = fetch {
                    self.settle(fetch, Ok(&item));
                }
            }
            Action::Failed { fetch, failure } => {
                let amiss = matches!(failure, Failure::Rejected { .. } | Failure::Unconnected(_));
                if amiss && self.0.warnings.permits() {
                    warn!("a fetch failed: {failure}");
                } else {
                    debug!("a fetch failed: {failure}");
                }
                self.settle(fetch, Err(failure));
            }
            Action::Evict(id) => self.with(|inner| {
                inner.offers.withdraw(&id);
                inner.store.remove(&id);
                if let Some(maps) = &mut inner.maps {
                    maps.kernel.release(&id);
                }
            }),
            Action::Hint(item) => self.with(|inner| inner.hints.changed(item)),
        }
    }
}
