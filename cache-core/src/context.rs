//! What the parts of a node are given with an event.
//!
//! There are four contexts. Each is named for who gets it, and has the one before it inside.
//!
//! | Context | Who gets it | What it adds |
//! |---|---|---|
//! | [`SchemeContext`] | A scheme | The time, the host and the shared state |
//! | [`NodeContext`] | Every part of the node | The scheme |
//! | `FetchContext` | Code that moves a fetch | The fetches, and the parts that they act on |
//! | [`EventContext`](crate::EventContext) | The host | All other parts |

use bytes::Bytes;
use cache_common::wire::Header;
use cache_common::{Addr, Time};

use crate::catalog::Catalog;
use crate::config::{Addresses, Config, SchemeName};
use crate::host::{Action, Counter, DropCause, Endpoint, PieceAction};
use crate::item::ItemError;
use crate::schemes::{Profile, Scheme, SchemeContext};
use crate::settings::Settings;
use crate::sources::Offence;

/// A request is named by its requester and its tag.
pub(crate) type RequestName = (Addr, u32);

/// The time, the host, the shared state and the scheme.
pub(crate) struct NodeContext<'a> {
    pub now: Time,
    /// What it shares with the scheme.
    pub shared: SchemeContext<'a>,
    pub scheme: &'a mut Box<dyn Scheme>,
}

impl NodeContext<'_> {
    pub(crate) fn config(&self) -> &Config {
        &self.shared.state.config
    }

    pub(crate) fn addresses(&self) -> &Addresses {
        &self.config().addresses
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.shared.settings()
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.shared.catalog()
    }

    pub(crate) fn profile(&self) -> Profile {
        self.scheme.profile(&self.shared)
    }

    /// Whether the scheme finds segments by what routers say that they hold.
    pub(crate) fn announces_segments(&self) -> bool {
        self.profile().announces_segments
    }

    pub(crate) fn keeps_anything(&self) -> bool {
        self.config().scheme != SchemeName::None
    }

    pub(crate) fn is_own_request(&self, header: &Header) -> bool {
        self.addresses().is_local(&header.requester) && header.port.get() == self.config().port
    }

    pub(crate) fn is_blocked(&self, holder: &Addr) -> bool {
        self.shared.state.blocked.contains(holder, self.now)
    }

    pub(crate) fn is_contended(&self) -> bool {
        self.shared.state.contention.is_on(self.now)
    }

    pub(crate) fn block(&mut self, holder: Addr, offence: Offence) {
        self.shared.state.blocked.block(holder, offence, self.now);
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.shared.count(counter);
    }

    pub(crate) fn add(&mut self, counter: Counter, amount: u64) {
        self.shared.state.counters.add(counter, amount);
    }

    pub(crate) fn count_rejected(&mut self, error: ItemError) {
        let forged = error == ItemError::Untrusted;
        self.count_drop(if forged { DropCause::Untrusted } else { DropCause::Corrupt }, Addr::NONE);
    }

    /// `addr` is the address at fault, or [`Addr::NONE`].
    pub(crate) fn count_drop(&mut self, cause: DropCause, addr: Addr) {
        self.shared.state.count_drops(cause, 1, addr, None, self.now);
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.shared.state.actions.push(action);
    }

    pub(crate) fn act_on_pieces(&mut self, action: PieceAction) {
        self.shared.state.piece_actions.push_back(action);
    }

    pub(crate) fn send(&mut self, to: Endpoint, datagram: Bytes) {
        self.act(Action::Send { to, datagram, fetch: None });
    }

    /// Another daemon, reached by the kernel's routes.
    pub(crate) fn peer(&self, addr: Addr) -> Endpoint {
        Endpoint::routed(addr, self.config().port)
    }
}
