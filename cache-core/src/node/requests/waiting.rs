//! A request that waits for a fetch already under way.

use crate::node::fetch::driver;
use crate::node::fetch::fetcher::Fetcher;
use crate::node::fetch::record::Waiter;
use crate::node::responder;
use crate::wire::NoticeBody;
use crate::{Counter, FetchId};

pub(super) fn wait_for(fetcher: &mut Fetcher, tag: FetchId, waiter: Waiter) {
    driver::edit(fetcher, tag, |fetcher, fetch| {
        let (source, header) = (waiter.source, *waiter.query.header());
        if fetch.has_begun() {
            fetcher.env.count(Counter::Collapsed);
            fetcher.responder.answer(
                fetcher.env,
                source,
                &waiter.query,
                &fetch.offer(fetcher.env.now),
            );
        } else if fetch.add_waiter(waiter) {
            fetcher.env.count(Counter::Collapsed);
        } else {
            responder::notify(fetcher.env, source, &header, NoticeBody::Wait);
        }
    });
}
