//! Starting a fetch for an application, or for another router's pull.

use cache_common::wire::Flags;
use cache_common::{Addr, Hops};

use super::driver;
use super::driver::FetchContext;
use super::rebuilds::Fallback;
use super::record::{Fetch, Next, PullPath, Scope, Stage};
use crate::config::Delivery;
use crate::context::NodeContext;
use crate::discovery::ReversePaths;
use crate::host::{
    Counter, DropCause, Failure, FetchId, FetchOptions, FetchRequest, Provenance, PullAnswer, Via,
};
use crate::item::Key;
use crate::pieces::Run;
use crate::schemes::Role;
use crate::wire::stream::Pull;
use crate::wire::{RECIPES, Refusal};

pub(crate) fn for_application(
    cx: &mut FetchContext,
    want: FetchRequest,
    options: FetchOptions,
) -> FetchId {
    cx.node.count(Counter::Fetches);
    cx.node.scheme.on_use(&mut cx.node.shared, want.key.id().fingerprint());
    let flags = (Flags::RELOAD | Flags::NO_INTERCEPT).when(want.reload)
        | Flags::STALE_OK.when(want.stale_ok);
    let scope = if want.nearby_only { Scope::Nearby } else { Scope::Anywhere };
    let other = cx.fetches.joinable(&want.key.id(), flags).filter(|_| options.holder.is_none());
    let for_neighbour = |it: &Fetch| matches!(it.scope, Scope::Once | Scope::Relay);
    let other = other.filter(|other| {
        other.scope == scope
            || matches!(other.stage, Stage::Origin)
            || scope == Scope::Anywhere && for_neighbour(other)
    });
    if let Some(tag) = other.map(|it| it.tag) {
        cx.node.count(Counter::Collapsed);
        driver::edit(cx, tag, |_, fetch| {
            fetch.role = fetch.role.or(Some(Role::Requester));
            // It would have given up sooner than an application does.
            if for_neighbour(fetch) && !matches!(fetch.stage, Stage::Origin) {
                (fetch.scope, fetch.key) = (scope, Some(want.key));
            }
        });
        return tag;
    }

    let past_caches = options.past_caches || options.holder.is_some();
    let flags = flags | Flags::OFFER_ONLY.when(want.pull) | Flags::NO_INTERCEPT.when(past_caches);
    let mut fetch = cx.fetches.new_fetch(cx.node, want.key.id(), Some(want.key), flags, scope);
    (fetch.role, fetch.first_pieces) = (Some(Role::Requester), options.first_pieces);
    (fetch.lookup.only_holder, fetch.attachment) = (options.holder, options.attachment);
    fetch.flags |= Flags::RELAY.when(cx.node.config().delivery == Delivery::Symmetric);
    if cx.fetches.is_full() {
        cx.node.count_drop(DropCause::Busy, Addr::NONE);
        return driver::start(cx, fetch, Next::Fail(Failure::Refused(Refusal::Busy)));
    }
    driver::start(cx, fetch, Next::Advance)
}

pub(crate) fn at_origin(cx: &mut FetchContext, key: Key) -> FetchId {
    let mut fetch = cx.fetches.new_fetch(cx.node, key.id(), Some(key), Flags::NONE, Scope::Once);
    fetch.go_to_origin(cx.node.now);
    driver::start(cx, fetch, Next::Wait)
}

/// For an application. If too many are under way, it waits its turn, and asks again.
pub(super) fn for_reader(cx: &mut FetchContext, run: Run, direct: bool, takes_recipes: bool) {
    if cx.fetches.spare_own_runs() > 0 {
        let flags = delivery_flags(cx.node, &run) | RECIPES.when(takes_recipes);
        let mut fetch = cx.fetches.new_run_fetch(cx.node, run, flags, Scope::Anywhere);
        fetch.role = Some(Role::Requester);
        fetch.pieces.iter_mut().for_each(|pieces| pieces.direct = direct);
        driver::start(cx, fetch, Next::Advance);
    }
}

/// For pieces that are being rebuilt. It asks `holder` alone, and so never a server or an origin.
pub(super) fn for_seed(cx: &mut FetchContext, mut run: Run, holder: Addr, fallback: Fallback) {
    run.until = run.file.pieces_of(0..u64::MAX).end;
    let is_own = cx.readers.awaiting(&run).any(|(_, reader)| reader.is_local());
    let flags = delivery_flags(cx.node, &run);
    let mut fetch = cx.fetches.new_run_fetch(cx.node, run, flags, Scope::Once);
    fetch.role = is_own.then_some(Role::Requester);
    fetch.pieces.iter_mut().for_each(|pieces| pieces.fallback = Some(fallback));
    driver::start(cx, fetch, Next::Enter(Stage::Holder { addr: holder, by_reverse_path: false }));
}

/// TCP over several hops keeps them all busy at once.
fn delivery_flags(node: &NodeContext, run: &Run) -> Flags {
    Flags::RELAY.when(match node.config().delivery {
        Delivery::CutThrough => run.bulk && node.is_contended(),
        delivery => delivery == Delivery::Symmetric,
    })
}

pub(crate) fn for_pull(cx: &mut FetchContext, pull: &Pull) -> PullAnswer {
    let (id, now) = (pull.id, cx.node.now);
    let is_holder = pull.chain.iter().all(|addr| cx.node.addresses().is_local(addr));

    // On the way to a holder, only the offered version will do: this node's may be older.
    let is_usable = cx.node.catalog().get(&id).is_some_and(|entry| {
        let usable = entry.item.expiry.is_fresh(now) || pull.flags.any(Flags::STALE_OK);
        entry.item.version == pull.version || usable && is_holder && !pull.flags.any(Flags::RELOAD)
    });
    if is_usable {
        cx.node.shared.state.catalog.touch(&id, now);
        return PullAnswer::Held;
    }
    // A fetch that is still looking could be waiting for the puller.
    let joinable = cx.fetches.joinable(&id, pull.flags);
    if let Some(fetch) = joinable.filter(|fetch| fetch.stage.is_with_host()) {
        let tag = fetch.tag;
        cx.node.count(Counter::Collapsed);
        return PullAnswer::Fetch(tag);
    }

    let stage = match source_for(cx.node, cx.paths, pull) {
        Ok(stage) if cx.fetches.has_spare_fetch(cx.node) => stage,
        Ok(_) => return PullAnswer::Refused(Refusal::Busy),
        Err(refusal) => return PullAnswer::Refused(refusal),
    };
    let flags = pull.flags & (Flags::RELOAD | Flags::STALE_OK);
    let mut fetch = cx.fetches.new_fetch(cx.node, id, pull.key.clone(), flags, Scope::Once);
    pass_through(cx.node, &mut fetch, pull);
    PullAnswer::Fetch(driver::start(cx, fetch, Next::Enter(stage)))
}

/// Where this node gets what `pull` asks for, if it lacks that.
pub(crate) fn source_for(
    node: &NodeContext,
    paths: &ReversePaths,
    pull: &Pull,
) -> Result<Stage, Refusal> {
    let mut chain = pull.chain.iter().copied().filter(|addr| !node.addresses().is_local(addr));
    let Some(next) = chain.next() else {
        return node.config().serves.anything().then_some(Stage::Origin).ok_or(Refusal::NotHeld);
    };
    if !node.addresses().allows(&next) || Hops(pull.relays) >= Pull::MAX_RELAYS {
        return Err(Refusal::Forbidden);
    }
    if pull.flags.any(Flags::PIECES) && node.is_blocked(&next) {
        return Err(Refusal::NotHeld);
    }
    let (from, chain) = match paths.next_hop(node, &next).filter(|_| pull.flags.any(Flags::RELAY)) {
        Some(hop) => (hop, [next].into_iter().chain(chain).collect()),
        None => (node.peer(next), chain.collect()),
    };
    let (version, flags) = (pull.version, pull.flags & (Flags::RELAY | Flags::RELOAD));
    Ok(Stage::Pull(PullPath { from, chain, version, flags, relays: pull.relays + 1 }))
}

/// Makes `fetch` the one that brings what `pull` asks for through this node.
pub(crate) fn pass_through(node: &mut NodeContext, fetch: &mut Fetch, pull: &Pull) {
    if let Some(&holder) = pull.chain.last() {
        let hops = node.shared.distance(&holder).unwrap_or(Hops(pull.chain.len() as u8));
        fetch.provenance = Provenance { holder, hops, ..Provenance::here(Via::Path) };
        fetch.role = fetch.role.or((!pull.flags.any(Flags::RELAY)).then_some(Role::CacheList));
    }
}
