//! An item's body arrives: room is reserved for it as it grows, and it is kept at its end.

use crate::catalog::Protected;
use crate::node::answer::Answer;
use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::{Fetch, Scope};
use crate::node::fetch::stage::Next;
use crate::node::fetch::{driver, record};
use crate::node::store::{Store, admission};
use crate::pieces::MAX_WHOLE_BODY;
use crate::quantity::Size;
use crate::{Counter, Delivery, Descriptor, Expiry, FetchId, Provenance, SmallItem};

pub(crate) fn begin(
    fetcher: &mut Fetcher,
    tag: FetchId,
    len: Option<u64>,
    expiry: Expiry,
) -> Option<Provenance> {
    driver::edit(fetcher, tag, |fetcher, fetch| {
        fetch.begun = Some(expiry);
        let answer = fetch.pass_on(Answer::unknown(expiry.time(), false));
        fetcher.answer_waiters(fetch, &answer);
        fetch.role = record::role_for(fetcher.env, fetch, len);
        let takes_whole =
            fetcher.env.config().delivery != Delivery::CutThrough && fetch.scope != Scope::Anywhere;
        let (wanted, fits) = (
            fetch.role.is_some() || takes_whole,
            fetcher.env.catalog().could_hold(len.unwrap_or(0)),
        );
        fetcher.env.add(Counter::NotAdmitted, u64::from(wanted && !fits));
        (fetch.reserved, fetch.bounded) = ((wanted && fits).then_some(Size(0)), len.is_some());
        Provenance { stored: fetch.role.and(fetch.reserved).is_some(), ..fetch.provenance.clone() }
    })
}

pub(crate) fn reserve(fetcher: &mut Fetcher, tag: FetchId, len: u64) -> bool {
    let reserved = driver::edit(fetcher, tag, |fetcher, fetch| {
        // It may never end, and should not empty the whole cache before that shows.
        let too_long = !fetch.bounded && len > fetcher.env.catalog().capacity().bytes / 2;
        reserve_for(fetcher.env, fetcher.store, fetch, Size(if too_long { u64::MAX } else { len }));
        fetch.reserved
    });
    reserved.flatten().is_some()
}

fn reserve_for(env: &mut Env, store: &mut Store, fetch: &mut Fetch, len: Size) {
    let Some(had) = fetch.reserved.filter(|&had| had < len) else { return };
    let primary = admission::primary_copy(env, &fetch.provenance, fetch.primary).is_some();
    let yields = !env.catalog().is_pinned(&fetch.id);
    let protected =
        Protected { primary: primary && yields, in_use: len.0 > 2 * MAX_WHOLE_BODY && yields };
    let (catalog, mut dropped) = (&mut env.cx.state.catalog, Vec::new());
    if catalog.reserve(len - had, protected, env.now, &mut dropped) {
        fetch.reserved = Some(len);
    } else {
        catalog.release(had);
        fetch.reserved = None;
        env.count(Counter::NotAdmitted);
    }
    env.add(Counter::Evicted, dropped.len() as u64);
    store.catalog_changed(env, None, &dropped);
}

pub(crate) fn complete(fetcher: &mut Fetcher, tag: FetchId, item: Descriptor) -> bool {
    let role = fetcher.fetches.get(tag).and_then(|fetch| fetch.reserved.and(fetch.role));
    let Some(fetch) = driver::finish(fetcher, tag) else { return false };
    role.is_some_and(|role| {
        fetcher.store.keep(fetcher.env, fetch.id, item, role, &fetch.provenance, fetch.primary)
    })
}

pub(crate) fn supply(fetcher: &mut Fetcher, tag: FetchId, item: SmallItem, expiry: Expiry) {
    driver::update(fetcher, tag, |_, _| Next::Deliver(Box::new(item), expiry));
}
