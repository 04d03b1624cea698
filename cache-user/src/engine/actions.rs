//! Carrying out the node's actions.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use cache_core::replication::{ReplicationMessage, Report};
use cache_core::{
    Action, Addr, DropCause, Endpoint, Failure, FetchId, ItemError, Output, PieceAction, Via,
};
use log::{debug, warn};

use super::peers::download::{self, Peer};
use super::piece_loader::PieceLoader;
use super::{Engine, Item, batman, fetches, memory, origin, surveys};
use crate::os::now;
use crate::runtime::task;
use crate::store::{StoredItem, StoredPiece};

impl Engine {
    /// Carries out every action that is due, and then brings the kernel's maps up to date.
    pub(super) fn carry_out_all(&self) {
        // An action can cause an event, whose own actions must wait for the earlier ones.
        if self.acting.replace(true) {
            return;
        }
        let budget = self.host.with(|host| host.store.budget());
        loop {
            match self.host.with(|host| host.node.poll()) {
                Some(Output::Action(action)) => carry_out(self, action),
                Some(Output::Pieces(action)) => carry_out_for_pieces(self, action),
                Some(Output::Replication(envelope)) => surveys::receive(self, envelope),
                Some(Output::Check(check)) => {
                    task::spawn(super::health::run_check(self.clone(), check));
                }
                None if settle(self) => break,
                _ => {}
            }
        }
        if self.host.with(|host| host.store.budget()) < budget {
            memory::trim_spare_pages(self);
        }
        self.acting.set(false);
        self.timer.advance_to(self.host.with(|host| host.node.poll_timeout()));
    }
}

/// Writes the maps, and tells the node what the store has lost. Returns whether that is all.
fn settle(engine: &Engine) -> bool {
    memory::count_waiting_pieces(engine);
    engine.host.with(|host| {
        host.write_items();
        host.write_hints();
        let resized = host.follow_limit();
        let (items, pieces) = (host.store.take_lost(), host.store.take_lost_pieces());
        host.event(|node| {
            items.iter().for_each(|id| node.remove(id));
            pieces.iter().for_each(|id| node.lose_piece(id));
        });
        items.is_empty() && pieces.is_empty() && !resized
    })
}

fn carry_out(engine: &Engine, action: Action) {
    match action {
        Action::Send { to, datagram, fetch } => send(engine, &to, &datagram, fetch),
        Action::Broadcast(datagram) => broadcast(engine, &datagram),
        Action::Origin { fetch, key } => origin::fetch_item(engine, fetch, key),
        Action::Pull { fetch, from, pull, redial } => {
            engine.offers.withdraw(&pull.id);
            let peer = Peer { endpoint: from, connect_retry: redial };
            task::spawn(download::download_item(engine.clone(), fetch, peer, pull));
        }
        Action::Arrived { fetch, item, expiry, provenance } => {
            debug!(
                "{:?} came from {} ({})",
                item.head.key(),
                provenance.holder,
                provenance.label()
            );
            // No daemon has counted what a kernel has sent, or a copy that was taken in passing.
            if fetch.is_some() && !provenance.kernel && provenance.via != Via::Origin {
                engine.item_meter(&item.head).count_received(item.body.len());
            }
            let (stored_item, stored) =
                (Rc::new(StoredItem::small(item, expiry)), provenance.stored);
            let item = Item::of_stored(engine, Rc::clone(&stored_item), Some(provenance));
            if stored {
                engine.offers.withdraw(&stored_item.head.key().id());
                engine.host.keep(&stored_item, None);
                memory::trim_spare_pages(engine);
            } else {
                engine.offers.insert(&item);
            }
            if let Some(fetch) = fetch {
                fetches::end(engine, fetch, Ok(&item));
            }
        }
        Action::Failed { fetch, failure } => {
            if let Failure::Rejected { holder, error: ItemError::Untrusted } = failure {
                let report = ReplicationMessage::Report(Report::of_distrust());
                engine.event(|node| node.send_replication_message(holder, &report));
            }
            let amiss = matches!(failure, Failure::Rejected { .. } | Failure::Unconnected(_));
            if amiss && engine.warnings.permits() {
                warn!("a fetch failed: {failure}");
            } else {
                debug!("a fetch failed: {failure}");
            }
            fetches::end(engine, fetch, Err(failure));
        }
        Action::Evict(id) => {
            engine.offers.withdraw(&id);
            engine.host.with(|host| {
                host.store.discard(&id);
                host.maps.iter_mut().for_each(|maps| maps.kernel.remove(&id));
            });
        }
        Action::Hint(item) => engine.host.with(|host| host.hints.changed(item)),
    }
}

fn carry_out_for_pieces(engine: &Engine, action: PieceAction) {
    match action {
        PieceAction::Origin { fetch, run, for_application } => {
            origin::fetch_pieces(engine, fetch, run, for_application);
        }
        PieceAction::Pull { fetch, from, pull, redial } => {
            let peer = Peer { endpoint: from, connect_retry: redial };
            task::spawn(download::download_pieces(engine.clone(), fetch, peer, pull));
        }
        PieceAction::Store { file, index, piece, own, more } => {
            let (manifest, id) = (file.key().id(), file.piece(index));
            let last = file.ends_with(index, piece.data.len()).is_some();
            let stored = StoredPiece { manifest, id, piece, last, own };
            engine.host.with(|host| host.store.put_piece(stored, more, now()));
        }
        PieceAction::Evict { file, extent, segments } => {
            engine.host.with(|host| host.store.remove_segments(file, extent, segments));
        }
        PieceAction::Index(extent) => {
            engine.host.with(|host| host.maps.iter_mut().for_each(|maps| maps.replace(extent)));
        }
        PieceAction::LoadSeed(id) => {
            let engine = engine.clone();
            task::spawn(async move {
                let piece = PieceLoader::new(&engine).load(id, id.index + 1).await.ok().flatten();
                engine.event(|node| node.supply_seed(&id, piece.as_ref()));
            });
        }
        PieceAction::Wake(reader) => engine.wakers.wake(reader),
        action => debug!("ignoring {action:?}"),
    }
}

fn send(engine: &Engine, to: &Endpoint, datagram: &Bytes, fetch: Option<FetchId>) {
    let from = engine.host.with(|host| host.node.config().addresses.toward(&to.addr));
    let Err(error) = engine.datagrams.send(to, from, datagram) else { return };
    debug!("cannot send to {to}: {error}");
    let cause = cause_of(&error);
    engine.count_drop(cause, to.addr, None);
    // A full queue or a firewall's drop is only a loss.
    if let Some(fetch) = fetch.filter(|_| cause == DropCause::NoRoute) {
        engine.event(|node| node.handle_unreachable(fetch));
    }
}

fn cause_of(error: &io::Error) -> DropCause {
    match error.raw_os_error() {
        Some(libc::EAGAIN | libc::ENOBUFS) => DropCause::SendQueueFull,
        Some(libc::EPERM | libc::EACCES) => DropCause::Firewall,
        _ => DropCause::NoRoute,
    }
}

fn broadcast(engine: &Engine, datagram: &Bytes) {
    let (from, links): (_, Vec<_>) = engine.host.with(|host| {
        let links = host.interfaces.iter().map(|(&index, interface)| {
            (index, !interface.addresses.is_empty(), host.node.recipients(index.0, datagram, now()))
        });
        (host.node.config().addresses.v4, links.collect())
    });
    for (index, is_up, recipients) in links {
        if let Err(error) = batman::broadcast(engine, index, from, datagram) {
            debug!("cannot broadcast on {}: {error}", index.name());
            if is_up {
                engine.count_drop(cause_of(&error), Addr::NONE, Some(index));
            }
        }
        recipients.iter().for_each(|to| send(engine, to, datagram, None));
    }
}
