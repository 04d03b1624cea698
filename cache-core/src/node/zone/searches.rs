//! Other routers' searches: answering them, or flooding them on.

use cache_common::wire::{Flags, MAX_SMALL_ITEM, Request};

use super::floods::Flooded;
use super::{Broadcasts, floods};
use crate::node::answer::Answer;
use crate::node::env::Env;
use crate::node::responder;
use crate::node::responder::Responder;
use crate::node::store::Store;
use crate::wire::{NoticeBody, Query, Search};
use crate::{Counter, Source};

impl Broadcasts {
    pub(crate) fn handle_search(
        &mut self,
        env: &mut Env,
        store: &mut Store,
        responder: &mut Responder,
        flooded: Flooded,
        search: Search,
    ) {
        let (source, header, now) = (flooded.source, search.header, env.now);
        if self.paths.has_seen(&search, now) {
            return env.count(Counter::Duplicates);
        }
        if !self.floods.admit(env, source, header.requester) {
            return;
        }
        self.paths.see(source, &search, now);
        let hops = source.hops(header.prefix.hops);
        env.cx.state.neighbours.hear(header.requester, hops, source.link, now);

        let location = env.scheme.on_search(&mut env.cx, &search, hops);
        let serves = env.config().serves.anything() && env.addresses().is_local(&search.server);
        let stale_ok = header.flags.any(Flags::STALE_OK) && !serves;
        let answer = store.answer(env, &header, stale_ok);
        let from_origin = || match header.flags.any(Flags::PIECES) {
            true => Answer::of_segment(true),
            false => Answer::unknown(now, true),
        };
        if let Some(answer) = answer.or_else(|| serves.then(from_origin)) {
            return answer_search(env, responder, source, &search, answer);
        }
        if let Some(holder) = location {
            env.count(Counter::LocationReplies);
            responder::notify(env, source, &header, NoticeBody::Location(holder));
        }
        floods::rebroadcast(env, flooded, hops, search.radius);
    }
}

fn answer_search(
    env: &mut Env,
    responder: &mut Responder,
    source: Source,
    search: &Search,
    mut answer: Answer,
) {
    let header = &search.header;
    env.count(Counter::SearchAnswers);
    // A large item is only offered, so it is sent once however many hold it.
    if header.flags.any(Flags::OFFER_ONLY) || answer.entry.len > MAX_SMALL_ITEM as u64 {
        answer.bytes = None;
    }
    match answer.bytes {
        Some(_) => env.cx.state.catalog.touch(&header.id, env.now),
        None => answer.entry.flags |= Flags::FOUND,
    }
    let query = Query::new(
        Request { header: *header, attempt: search.attempt, ..Request::default() },
        None,
    );
    responder.answer(env, source, &query, &answer);
}
