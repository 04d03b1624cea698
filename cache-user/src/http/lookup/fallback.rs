//! The copies that may be served although their origin could not vouch for them.

use std::time::Duration;

use cache_core::{Addr, FetchRequest};
use http::header;
use tokio::time::timeout;

use super::Lookup;
use crate::engine::{Fetched, Item};
use crate::http::policy::kinds::Kind;
use crate::http::policy::reuse::Stored;
use crate::http::policy::unkeyed;
use crate::http::target::Target;

/// The most routers that are asked for their pinned copy.
const PINNED_HOLDERS: usize = 3;

/// How long an origin's own error response is held back while a pinned copy is looked for.
const PIN_WAIT: Duration = Duration::from_secs(1);

impl Lookup<'_> {
    /// This node's own copy, or else a pinned one, or else any nearby. A pinned index comes before
    /// a neighbour's because the files that it lists are there too.
    pub(super) async fn fallback(&mut self, has_response: bool) -> Option<Item> {
        self.find_held();
        let here = self.local_fallback();
        if here.is_some() || !self.may_use_mesh() {
            return here;
        }
        let (key, codings) = (self.key.clone(), self.request.remove(header::ACCEPT_ENCODING));
        if let Some(item) = self.pinned_copy(has_response).await {
            return Some(item);
        }
        self.request.extend(codings.map(|codings| (header::ACCEPT_ENCODING, codings)));
        self.key = key;
        self.find_held();
        let Target { shared, url, .. } = self.target;
        if shared.url_state.borrow().is_invalidated(url) {
            return None;
        }
        let item = self.fetch_stale(None).await?;
        self.covering(item)
    }

    pub(super) fn local_fallback(&self) -> Option<Item> {
        self.covering(self.held.clone()?)
    }

    /// Pins are fetched with no content coding, which every client takes.
    async fn pinned_copy(&mut self, has_response: bool) -> Option<Item> {
        let Target { shared, url, treatment, .. } = self.target;
        self.key = Some(self.target.key(""));
        self.find_held();
        if let Some(item) = self.local_fallback() {
            return Some(item);
        }
        let (mut survey, mut asked) = (shared.cache.survey_pins(url.as_str()), Vec::new());
        let patience = match (has_response, treatment.kind) {
            (false, _) => Duration::MAX,
            (true, Kind::Plain) => PIN_WAIT / 4,
            (true, _) => PIN_WAIT,
        };
        while asked.len() < PINNED_HOLDERS
            && let Ok(Some((holder, report))) = timeout(patience, survey.next()).await
        {
            if asked.contains(&holder) || !report.copy.is_some_and(|it| it.serves_offline()) {
                continue;
            }
            asked.push(holder);
            if let Some(item) = self.fetch_stale(Some(holder)).await {
                shared.url_state.borrow_mut().found_pinned(url);
                return self.covering(item);
            }
        }
        None
    }

    async fn fetch_stale(&mut self, holder: Option<Addr>) -> Option<Item> {
        let want =
            |key| FetchRequest { stale_ok: true, nearby_only: true, ..FetchRequest::new(key) };
        match self.fetch(holder, None, want).await? {
            Fetched::Item(item) => Some(item),
            _ => None,
        }
    }

    /// Whether an expired copy will do while the origin fails, unless the origin has forbidden that.
    pub(super) fn serves_stale(&self) -> bool {
        let Target { shared, url, .. } = self.target;
        self.target.options().offline
            || self.key.as_ref().is_some_and(|key| shared.cache.is_pinned(&key.id()))
            || shared.url_state.borrow().is_pinned_elsewhere(url)
    }

    fn covering(&self, item: Item) -> Option<Item> {
        let stored = self.target.read(&item);
        let fits = !self.is_origin_up && stored.status.is_success()
            || self.is_for_these_fields(&item, &stored);
        (fits && self.covers(&stored)).then_some(item)
    }

    /// What another program was given is better than an error, but not what another user was.
    pub(super) fn covers(&self, stored: &Stored) -> bool {
        stored.covers_failure(&self.asked, self.serves_stale())
            && (stored.is_fresh() || self.fits_client(stored))
            && !unkeyed::is_personal(&stored.headers)
    }
}
