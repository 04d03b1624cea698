//! What every part of the node is given with an event.

use bytes::Bytes;
use cache_common::wire::Header;
use cache_common::{Addr, Time};

use crate::catalog::Catalog;
use crate::schemes::{Context, Profile, Scheme};
use crate::tables::Offence;
use crate::{
    Action, Addresses, Config, Counter, DropCause, Endpoint, ItemError, PieceAction, SchemeName,
    Settings,
};

/// A request is named by its requester and its tag.
pub(crate) type RequestName = (Addr, u32);

/// The time, the host, the shared state and the scheme.
pub(crate) struct Env<'a> {
    pub now: Time,
    /// The share of it that the scheme is given.
    pub cx: Context<'a>,
    pub scheme: &'a mut Box<dyn Scheme>,
}

impl Env<'_> {
    pub(crate) fn config(&self) -> &Config {
        &self.cx.state.config
    }

    pub(crate) fn addresses(&self) -> &Addresses {
        &self.config().addresses
    }

    pub(crate) fn settings(&self) -> &Settings {
        self.cx.settings()
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.cx.catalog()
    }

    pub(crate) fn profile(&self) -> Profile {
        self.scheme.profile(&self.cx)
    }

    /// Whether the scheme finds segments by what routers say that they hold.
    pub(crate) fn shares_holdings(&self) -> bool {
        self.profile().shares_holdings
    }

    pub(crate) fn keeps_anything(&self) -> bool {
        self.config().scheme != SchemeName::None
    }

    pub(crate) fn is_own_request(&self, header: &Header) -> bool {
        self.addresses().is_local(&header.requester) && header.port.get() == self.config().port
    }

    pub(crate) fn is_blocked(&self, holder: &Addr) -> bool {
        self.cx.state.blocked.contains(holder, self.now)
    }

    pub(crate) fn is_contended(&self) -> bool {
        self.cx.state.contention.is_on(self.now)
    }

    pub(crate) fn block(&mut self, holder: Addr, offence: Offence) {
        self.cx.state.blocked.block(holder, offence, self.now);
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.cx.count(counter);
    }

    pub(crate) fn add(&mut self, counter: Counter, amount: u64) {
        self.cx.state.counters.add(counter, amount);
    }

    pub(crate) fn count_rejected(&mut self, error: ItemError) {
        let forged = error == ItemError::Untrusted;
        self.count_drop(if forged { DropCause::Untrusted } else { DropCause::Corrupt }, Addr::NONE);
    }

    /// `addr` is the address at fault, or [`Addr::NONE`].
    pub(crate) fn count_drop(&mut self, cause: DropCause, addr: Addr) {
        self.cx.state.count_drops(cause, 1, addr, None, self.now);
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.cx.state.actions.push(action);
    }

    pub(crate) fn act_on_pieces(&mut self, action: PieceAction) {
        self.cx.state.piece_actions.push_back(action);
    }

    pub(crate) fn send(&mut self, to: Endpoint, datagram: Bytes) {
        self.act(Action::Send { to, datagram, fetch: None });
    }

    /// Another daemon, reached by the kernel's routes.
    pub(crate) fn peer(&self, addr: Addr) -> Endpoint {
        Endpoint::routed(addr, self.config().port)
    }
}
