//! The copies that may be served although their origin could not vouch for them.

use std::cell::Cell;
use std::time::Duration;

use cache_core::{Addr, FetchRequest, timers};
use http::header;
use tokio::time::{sleep, timeout};

use super::Lookup;
use super::miss::{Findings, MissError, WayOutcome};
use crate::engine::{FetchOutcome, Item};
use crate::proxy::cache_status::Served;
use crate::proxy::target::Target;
use crate::rules::kinds::FileKind;
use crate::rules::reuse::StoredHead;
use crate::rules::unkeyed;

/// The most routers that are asked for their pinned copy.
const PINNED_HOLDERS: usize = 3;

impl Lookup<'_> {
    pub(super) async fn fall_back(&mut self, findings: Findings) -> WayOutcome {
        self.is_origin_up = findings == Findings::Unfit;
        self.is_cut_off = matches!(findings, Findings::Unreached | Findings::Impostor);
        self.find_held();
        let here = self.local_fallback();
        let is_enough =
            here.as_ref().is_some_and(|it| !(self.is_cut_off && self.target.may_yield_to_pin(it)));
        let item = match is_enough || findings == Findings::Streaming || !self.may_use_mesh() {
            true => here,
            false => self.search(here, findings).await,
        };
        let item = item.ok_or(MissError::Unfit)?;
        self.deliver(item, Served::Fallback(self.why())).await.map_err(MissError::Mesh)
    }

    /// Answers with the copy that is pinned at `holder`, whatever the origin has by now.
    #[cfg(feature = "portal")]
    pub(crate) async fn pinned_at(
        mut self,
        holder: Addr,
    ) -> Result<http::Response<crate::message::payload::Payload>, crate::proxy::error::ProxyError>
    {
        let cache = &self.target.state.cache;
        self.find_held();
        self.is_cut_off = true;
        let is_own = self.key.as_ref().is_some_and(|key| cache.is_pinned(&key.id()));
        let item = match self.held.clone().filter(|it| is_own || it.remaining().is_fresh()) {
            None => self.fetch_stale(Some(holder)).await,
            held => held,
        };
        let is_scattered = |item: &Item| {
            let file = crate::proxy::items::manifest::read(item).map(|file| cache.measure(&file));
            file.is_some_and(|it| !cache.is_held_nearby(&it, 0..it.body_len().unwrap_or(u64::MAX)))
        };
        // Or its pieces would be looked for at the origin.
        if item.as_ref().is_some_and(is_scattered) {
            cache.survey_pins(self.target.url.as_str()).next().await;
        }
        if let Some(item) = item
            && let Ok(response) = self.deliver(item, Served::Fallback(self.why())).await
        {
            return Ok(response);
        }
        self.is_delivering.set(false);
        self.answer().await
    }

    /// A pinned copy or any nearby, whichever is found first. The pins have a head start on an
    /// index, and on the copy that is `here`.
    async fn search(&mut self, here: Option<Item>, findings: Findings) -> Option<Item> {
        let Target { state, url, treatment, .. } = self.target;
        let (search_time, is_fetching) = (state.cache.search_time(), Cell::new(false));
        let head_start = match findings {
            _ if here.is_none() && treatment.kind != FileKind::Index => Duration::ZERO,
            Findings::Unreached => timers::PINS_FIRST,
            _ => search_time,
        };
        let mut for_pins = self.clone();
        let unpinned = async {
            sleep(head_start).await;
            while is_fetching.get() {
                sleep(timers::HEAD_START).await;
            }
            if here.is_some() || state.url_state.borrow().is_invalidated(url) {
                return here;
            }
            let item = timeout(search_time * 5 / 4, self.fetch_stale(None)).await.ok()??;
            self.covering(item)
        };
        tokio::select! {
            biased;
            Some(item) = for_pins.pinned_copy(&is_fetching) => Some(item),
            Some(item) = unpinned => Some(item),
            else => None,
        }
    }

    pub(super) fn local_fallback(&self) -> Option<Item> {
        self.covering(self.held.clone()?)
    }

    /// Pins are fetched with no content coding, which every client takes.
    async fn pinned_copy(&mut self, is_fetching: &Cell<bool>) -> Option<Item> {
        let Target { state, url, .. } = self.target;
        self.request.remove(header::ACCEPT_ENCODING);
        self.key = Some(self.target.key(""));
        self.find_held();
        if let Some(item) = self.local_fallback().filter(|_| self.is_pinned()) {
            return Some(item);
        }
        let (mut survey, mut asked) = (state.cache.survey_pins(url.as_str()), Vec::new());
        if survey.was_sent {
            state.url_state.borrow_mut().set_pinned_elsewhere(url, None);
        }
        while asked.len() < PINNED_HOLDERS
            && let Some((holder, report)) = survey.next().await
        {
            let Some(copy) = report.copy.filter(|it| it.has_item && !asked.contains(&holder))
            else {
                continue;
            };
            asked.push(holder);
            is_fetching.set(true);
            let item = match self.held.clone().filter(|it| it.content() == Some(copy.content)) {
                None => self.fetch_stale(Some(holder)).await,
                held => held,
            };
            is_fetching.set(false);
            if let Some(item) = item {
                state.url_state.borrow_mut().set_pinned_elsewhere(url, Some(copy.content));
                return self.covering(item);
            }
        }
        self.local_fallback()
    }

    async fn fetch_stale(&mut self, holder: Option<Addr>) -> Option<Item> {
        let want =
            |key| FetchRequest { stale_ok: true, nearby_only: true, ..FetchRequest::new(key) };
        match self.fetch(holder, None, want).await? {
            FetchOutcome::Item(item) => Some(item),
            _ => None,
        }
    }

    fn is_pinned(&self) -> bool {
        let Target { state, url, .. } = self.target;
        self.key.as_ref().is_some_and(|key| state.cache.is_pinned(&key.id()))
            || state.url_state.borrow().pinned_elsewhere(url).flatten().is_some()
    }

    fn covering(&self, item: Item) -> Option<Item> {
        let stored = self.target.read(&item);
        let fits = !self.is_origin_up && stored.status.is_success()
            || self.is_for_these_fields(&item, &stored);
        (fits && self.covers(&stored, self.is_cut_off)).then_some(item)
    }

    /// Whether it will do while its origin fails, or with `is_cut_off` cannot be reached. A pin is the
    /// operator's order, and outranks what the origin forbade. What another program was given is better
    /// than an error, but not what another user was.
    pub(super) fn covers(&self, stored: &StoredHead, is_cut_off: bool) -> bool {
        let is_offline = is_cut_off || self.target.options().offline;
        (self.is_pinned() || stored.covers_failure(&self.asked, is_offline))
            && (stored.is_fresh() || self.fits_client(stored))
            && !unkeyed::is_personal(&stored.headers)
    }
}
