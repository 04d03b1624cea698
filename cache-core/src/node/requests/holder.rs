//! A request that was sent to a holder which has no copy.

use cache_common::wire::{Flags, Kind, Request};
use cache_common::{Addr, Hops};

use super::relay;
use crate::node::env::Env;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::lookup::notices;
use crate::node::responder;
use crate::node::responder::reply_endpoint;
use crate::schemes::Recovery;
use crate::wire::{Notice, NoticeBody, Query};
use crate::{Counter, DropCause, Refusal, Source};

/// A miss at a router that the request was addressed to, and that is not its server.
pub(super) fn recover(env: &mut Env, source: Source, mut query: Query) {
    let Request { header, holder, redirector, server, .. } = query.request;
    if holder.is_none() {
        return responder::notify(env, source, &header, NoticeBody::Refused(Refusal::Forbidden));
    }
    env.count(Counter::RedirectionMisses);
    let onward = env.addresses().allows(&server) && !header.flags.any(Flags::RELAY);
    if !onward || !env.addresses().allows(&redirector) {
        return responder::notify(env, source, &header, NoticeBody::Refused(Refusal::NotHeld));
    }
    let recovery = env.profile().recovery;
    let redirected_by = if redirector == header.requester {
        reply_endpoint(source, &header)
    } else {
        env.peer(redirector)
    };
    query.request.header.prefix.hops = source.hops(header.prefix.hops);
    if recovery == Recovery::Bounce {
        return env.send(redirected_by, query.emit(Kind::REDIRECTION_ERROR));
    }
    if recovery == Recovery::ForwardAndNotify {
        env.send(redirected_by, Notice::new(&header, NoticeBody::Gone(holder)).emit());
    }
    query.request.holder = Addr::NONE;
    relay::forward(env, &query);
}

/// CLIR, 3.4: the redirector forgets the holder, and sends the request on to the server.
pub(crate) fn handle_redirection_error(fetcher: &mut Fetcher, source: Source, mut query: Query) {
    let Request { header, holder, redirector, server, .. } = query.request;
    if !fetcher.env.addresses().is_local(&redirector) {
        return fetcher.env.count_drop(DropCause::Malformed, source.addr);
    }
    fetcher.env.count(Counter::RedirectionErrors);
    fetcher.store.placement.forget_holder(fetcher.env, &header.id, &holder);
    if fetcher.env.is_own_request(&header) {
        notices::redirection_failed(fetcher, &header, holder);
    } else if fetcher.env.addresses().allows(&header.requester)
        && fetcher.env.addresses().allows(&server)
    {
        // The way to the holder and back is no part of the way to the server.
        let detour = 2 * Hops::from_ttl(source.ttl).0;
        let here = source.hops(header.prefix.hops).0.saturating_sub(detour).max(1);
        query.request.header.prefix.hops = Hops(here);
        query.request.holder = Addr::NONE;
        relay::forward(fetcher.env, &query);
    }
}
