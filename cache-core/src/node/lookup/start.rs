//! Starting a fetch for an application, or for another router's pull.

use cache_common::wire::Flags;
use cache_common::{Addr, Hops};

use crate::node::env::Env;
use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope};
use crate::node::fetch::stage::{Next, PullPath, Stage};
use crate::node::rebuilds::Fallback;
use crate::node::zone::reverse_paths::ReversePaths;
use crate::pieces::Run;
use crate::schemes::Role;
use crate::wire::RECIPES;
use crate::wire::stream::Pull;
use crate::{
    Counter, Delivery, DropCause, Failure, FetchId, FetchOptions, FetchRequest, Key, Provenance,
    PullAnswer, Refusal, Via,
};

pub(crate) fn for_application(
    fetcher: &mut Fetcher,
    want: FetchRequest,
    options: FetchOptions,
) -> FetchId {
    fetcher.env.count(Counter::Fetches);
    fetcher.env.scheme.on_use(&mut fetcher.env.cx, want.key.id().fingerprint());
    let flags = (Flags::RELOAD | Flags::NO_INTERCEPT).when(want.reload)
        | Flags::STALE_OK.when(want.stale_ok);
    let scope = if want.nearby_only { Scope::Nearby } else { Scope::Anywhere };
    let other =
        fetcher.fetches.joinable(&want.key.id(), flags).filter(|_| options.holder.is_none());
    let for_neighbour = |it: &Fetch| matches!(it.scope, Scope::Once | Scope::Relay);
    let other = other.filter(|other| {
        other.scope == scope
            || matches!(other.stage, Stage::Origin)
            || scope == Scope::Anywhere && for_neighbour(other)
    });
    if let Some(tag) = other.map(|it| it.tag) {
        fetcher.env.count(Counter::Collapsed);
        driver::edit(fetcher, tag, |_, fetch| {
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
    let mut fetch =
        fetcher.fetches.new_fetch(fetcher.env, want.key.id(), Some(want.key), flags, scope);
    (fetch.role, fetch.first_pieces) = (Some(Role::Requester), options.first_pieces);
    (fetch.lookup.only_holder, fetch.attachment) = (options.holder, options.attachment);
    fetch.flags |= Flags::RELAY.when(fetcher.env.config().delivery == Delivery::Symmetric);
    if fetcher.fetches.is_full() {
        fetcher.env.count_drop(DropCause::Busy, Addr::NONE);
        return driver::start(fetcher, fetch, Next::Fail(Failure::Refused(Refusal::Busy)));
    }
    driver::start(fetcher, fetch, Next::Advance)
}

pub(crate) fn at_origin(fetcher: &mut Fetcher, key: Key) -> FetchId {
    let mut fetch =
        fetcher.fetches.new_fetch(fetcher.env, key.id(), Some(key), Flags::NONE, Scope::Once);
    fetch.go_to_origin(fetcher.env.now);
    driver::start(fetcher, fetch, Next::Wait)
}

/// For an application. If too many are under way, it waits its turn, and asks again.
pub(crate) fn for_reader(fetcher: &mut Fetcher, run: Run, direct: bool, takes_recipes: bool) {
    if fetcher.fetches.spare_own_runs() > 0 {
        let flags = delivery_flags(fetcher.env, &run) | RECIPES.when(takes_recipes);
        let mut fetch = fetcher.fetches.new_run_fetch(fetcher.env, run, flags, Scope::Anywhere);
        fetch.role = Some(Role::Requester);
        fetch.pieces.iter_mut().for_each(|pieces| pieces.direct = direct);
        driver::start(fetcher, fetch, Next::Advance);
    }
}

/// For pieces that are being rebuilt. It asks `holder` alone, and so never a server or an origin.
pub(crate) fn for_seed(fetcher: &mut Fetcher, mut run: Run, holder: Addr, fallback: Fallback) {
    run.until = run.file.pieces_of(0..u64::MAX).end;
    let is_own = fetcher.readers.awaiting(&run).any(|(_, reader)| reader.is_local());
    let flags = delivery_flags(fetcher.env, &run);
    let mut fetch = fetcher.fetches.new_run_fetch(fetcher.env, run, flags, Scope::Once);
    fetch.role = is_own.then_some(Role::Requester);
    fetch.pieces.iter_mut().for_each(|pieces| pieces.fallback = Some(fallback));
    driver::start(
        fetcher,
        fetch,
        Next::Enter(Stage::Holder { addr: holder, by_reverse_path: false }),
    );
}

/// TCP over several hops keeps them all busy at once.
fn delivery_flags(env: &Env, run: &Run) -> Flags {
    Flags::RELAY.when(match env.config().delivery {
        Delivery::CutThrough => run.bulk && env.is_contended(),
        delivery => delivery == Delivery::Symmetric,
    })
}

pub(crate) fn for_pull(fetcher: &mut Fetcher, pull: &Pull) -> PullAnswer {
    let (id, now) = (pull.id, fetcher.env.now);
    let is_holder = pull.chain.iter().all(|addr| fetcher.env.addresses().is_local(addr));

    // On the way to a holder, only the offered version will do: this node's may be older.
    let is_usable = fetcher.env.catalog().get(&id).is_some_and(|entry| {
        let usable = entry.item.expiry.is_fresh(now) || pull.flags.any(Flags::STALE_OK);
        entry.item.version == pull.version || usable && is_holder && !pull.flags.any(Flags::RELOAD)
    });
    if is_usable {
        fetcher.env.cx.state.catalog.touch(&id, now);
        return PullAnswer::Held;
    }
    // A fetch that is still looking could be waiting for the puller.
    let joinable = fetcher.fetches.joinable(&id, pull.flags);
    if let Some(fetch) = joinable.filter(|fetch| fetch.stage.is_with_host()) {
        let tag = fetch.tag;
        fetcher.env.count(Counter::Collapsed);
        return PullAnswer::Fetch(tag);
    }

    let stage = match source_for(fetcher.env, fetcher.paths, pull) {
        Ok(stage) if fetcher.fetches.has_spare_fetch(fetcher.env) => stage,
        Ok(_) => return PullAnswer::Refused(Refusal::Busy),
        Err(refusal) => return PullAnswer::Refused(refusal),
    };
    let flags = pull.flags & (Flags::RELOAD | Flags::STALE_OK);
    let mut fetch =
        fetcher.fetches.new_fetch(fetcher.env, id, pull.key.clone(), flags, Scope::Once);
    pass_through(fetcher.env, &mut fetch, pull);
    PullAnswer::Fetch(driver::start(fetcher, fetch, Next::Enter(stage)))
}

/// Where this node gets what `pull` asks for, if it lacks that.
pub(crate) fn source_for(env: &Env, paths: &ReversePaths, pull: &Pull) -> Result<Stage, Refusal> {
    let mut chain = pull.chain.iter().copied().filter(|addr| !env.addresses().is_local(addr));
    let Some(next) = chain.next() else {
        return env.config().serves.anything().then_some(Stage::Origin).ok_or(Refusal::NotHeld);
    };
    if !env.addresses().allows(&next) || Hops(pull.relays) >= Pull::MAX_RELAYS {
        return Err(Refusal::Forbidden);
    }
    if pull.flags.any(Flags::PIECES) && env.is_blocked(&next) {
        return Err(Refusal::NotHeld);
    }
    let (from, chain) = match paths.next_hop(env, &next).filter(|_| pull.flags.any(Flags::RELAY)) {
        Some(hop) => (hop, [next].into_iter().chain(chain).collect()),
        None => (env.peer(next), chain.collect()),
    };
    let (version, flags) = (pull.version, pull.flags & (Flags::RELAY | Flags::RELOAD));
    Ok(Stage::Pull(PullPath { from, chain, version, flags, relays: pull.relays + 1 }))
}

/// Makes `fetch` the one that brings what `pull` asks for through this node.
pub(crate) fn pass_through(env: &mut Env, fetch: &mut Fetch, pull: &Pull) {
    if let Some(&holder) = pull.chain.last() {
        let hops = env.cx.distance(&holder).unwrap_or(Hops(pull.chain.len() as u8));
        fetch.provenance = Provenance { holder, hops, ..Provenance::here(Via::Path) };
        fetch.role = fetch.role.or((!pull.flags.any(Flags::RELAY)).then_some(Role::CacheList));
    }
}
