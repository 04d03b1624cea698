//! The releases' names for what has since been renamed or succeeded. Each is exported at its old path.

#![allow(deprecated, missing_docs, reason = "each alias only points to its new name")]

use cache_common::maps::{Access, Event, IndexEntry};

use crate::replication::{Envelope, ReplicationMessage};
use crate::{
    Action, Addr, Addresses, EventContext, Expiry, FetchId, ItemId, Key, Node, PieceAction,
    Provenance, Time, TransferError, wire,
};

// Variants cannot be imported through a type alias. So enums are re-exported, although the
// compiler then gives no warning.
#[deprecated = "renamed to `FetchStep`"]
pub use crate::FetchStep as Tried;
#[deprecated = "renamed to `Interception`"]
pub use crate::Interception as Transit;
#[deprecated = "renamed to `TransferError`"]
pub use crate::TransferError as Breakage;
#[deprecated = "renamed to `NoticeBody`"]
pub use crate::wire::NoticeBody as News;

/// A type alias cannot construct or match a tuple struct, so the constructor comes from here. The
/// alias below shadows only the type.
mod constructors {
    pub use crate::wire::CompactTtl as Life;
}
#[allow(unreachable_pub, reason = "it is exported together with the alias")]
pub use constructors::*;

#[deprecated = "renamed to `CompactTtl`"]
pub type Life = wire::CompactTtl;
#[deprecated = "renamed to `Reassembly`"]
pub type Assembly = wire::Reassembly;
#[deprecated = "renamed to `HeldSegments`"]
pub type Holding = wire::HeldSegments;
#[deprecated = "renamed to `LruMap`"]
pub type Roster<K, V> = crate::LruMap<K, V>;
#[deprecated = "renamed to `ServedHosts`"]
pub type Serves = crate::ServedHosts;
#[deprecated = "renamed to `EventContext`"]
pub type Turn<'a> = EventContext<'a>;
#[deprecated = "renamed to `FetchRequest`"]
pub type Want = crate::FetchRequest;
#[deprecated = "renamed to `MAX_CONNECT_RETRIES`"]
pub const REDIALS: u32 = crate::MAX_CONNECT_RETRIES;

#[deprecated = "renamed to `replication`"]
pub mod stock {
    pub use crate::replication::{
        Assignment, COPIES, ContentId, Envelope, Instruction, Member, Order, Report, StoredCopy,
        assign,
    };
    pub use crate::replication::{MeshQuery as Query, ReplicationMessage as StockMessage};
}

impl wire::Zone {
    #[deprecated = "renamed to `held_segments`"]
    pub fn holdings(&self, datagram: &[u8]) -> Option<Result<Vec<Holding>, wire::WireError>> {
        self.held_segments(datagram)
    }

    #[deprecated = "renamed to `replication`"]
    pub fn stock(&self, datagram: &[u8]) -> Option<Result<ReplicationMessage, wire::WireError>> {
        self.replication(datagram)
    }
}

impl Addresses {
    #[deprecated = "renamed to `access`"]
    pub fn standing(&self, addr: &Addr) -> Access {
        self.access(addr)
    }
}

impl Node {
    #[deprecated = "renamed to `set_evicted_bytes_in_use`"]
    pub fn set_overhang(&mut self, bytes: u64) {
        self.set_evicted_bytes_in_use(bytes);
    }

    #[deprecated = "renamed to `set_evicted_bytes_in_use`"]
    pub fn set_pinned_bytes(&mut self, bytes: u64) {
        self.set_evicted_bytes_in_use(bytes);
    }

    #[deprecated = "use `poll`, which gives `Output::Action`"]
    pub fn poll_action(&mut self) -> Option<Action> {
        self.state.actions.pop()
    }

    #[deprecated = "use `poll`, which gives `Output::Pieces`"]
    pub fn poll_piece_action(&mut self) -> Option<PieceAction> {
        self.state.piece_actions.pop_front()
    }

    #[deprecated = "use `poll`, which gives `Output::Replication`"]
    pub fn poll_stock_message(&mut self) -> Option<Envelope> {
        self.parts.replication.inbox.pop_front()
    }
}

impl EventContext<'_> {
    #[deprecated = "renamed to `cancel_fetch`"]
    pub fn abandon(&mut self, tag: FetchId) {
        self.cancel_fetch(tag);
    }

    #[deprecated = "renamed to `begin_body`"]
    pub fn begin(&mut self, tag: FetchId, len: Option<u64>, expiry: Expiry) -> Option<Provenance> {
        self.begin_body(tag, len, expiry)
    }

    #[deprecated = "renamed to `close_to_joiners`"]
    pub fn close(&mut self, tag: FetchId) {
        self.close_to_joiners(tag);
    }

    #[deprecated = "renamed to `cancel_reservation`"]
    pub fn forgo(&mut self, tag: FetchId) {
        self.cancel_reservation(tag);
    }

    #[deprecated = "renamed to `reserve`"]
    pub fn grow(&mut self, tag: FetchId, len: u64) -> bool {
        self.reserve(tag, len)
    }

    #[deprecated = "renamed to `handle_transfer_error`"]
    pub fn handle_breakage(&mut self, tag: FetchId, error: TransferError) {
        self.handle_transfer_error(tag, error);
    }

    #[deprecated = "renamed to `handle_kernel_event`"]
    pub fn handle_note(&mut self, event: &Event) {
        self.handle_kernel_event(event);
    }

    #[deprecated = "renamed to `index_entry`"]
    pub fn held(&self, id: &ItemId) -> Option<IndexEntry> {
        self.index_entry(id)
    }

    #[deprecated = "renamed to `begin_origin_fetch`"]
    pub fn lead(&mut self, key: Key) -> FetchId {
        self.begin_origin_fetch(key)
    }

    #[deprecated = "renamed to `send_replication_message`"]
    pub fn send_stock_message(&mut self, to: Addr, message: &ReplicationMessage) {
        self.send_replication_message(to, message);
    }

    #[deprecated = "renamed to `mark_validated`"]
    pub fn prove(&mut self, addr: Addr, until: Time) {
        self.mark_validated(addr, until);
    }
}
