//! Asks the origin once, validating a stored response if it can. The answer becomes an item if it
//! may be shared, and else goes to the client that asked. Gateways and local misses both come this way.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use cache_core::sources::Condition;
use cache_core::{Key, Refusal, timers};
use http::{HeaderMap, HeaderName, Response, StatusCode, header};
use tokio::time::{sleep, timeout};

use super::compare::{Comparison, compare};
use super::part;
use super::pieces::LargeFiles;
use super::request::Request;
use super::split::Probed;
use crate::engine::{Item, WritePermit};
use crate::message::payload::Payload;
use crate::proxy::items::{manifest, vary_marker};
use crate::proxy::state::ProxyState;
use crate::proxy::state::claims::Ticket;
use crate::proxy::target::Target;
use crate::rules::directives::Directives;
use crate::rules::kinds::FileKind;
use crate::rules::packages::impostors;
use crate::rules::packages::registries::Nature;
use crate::rules::reuse::StoredHead;
use crate::rules::storing::Identity;
use crate::rules::unkeyed::Class;
use crate::rules::{conditional, fields, range};
use crate::runtime::task;
use crate::timers::MAX_SHARED_WAIT;
use crate::upstream::error::{OriginError, Sent};

pub(crate) enum FillOutcome {
    /// With the fields that are for the client that asked alone.
    Shared(Item, HeaderMap),
    Unshared(Response<Payload>),
    /// The origin says that it is in trouble.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

/// One trip to the origin.
pub(crate) struct ItemFill {
    pub(super) target: Target,
    pub(super) files: LargeFiles,
    pub(super) key: Key,
    pub(super) request: Request,
    /// Present while others may be waiting for the answer.
    pub(super) permit: Rc<Cell<Option<WritePermit>>>,
    pub(super) stale: Option<(Item, StoredHead)>,
    pub(super) began: Instant,
    /// Should the response be a large file, only these are asked for.
    pub first_pieces: Option<Range<u32>>,
    /// Set if the client is another router's.
    pub(crate) ticket: Option<Ticket>,
}

/// Freshens `held` by the origin's answer to a HEAD, or drops it if that speaks of another
/// body (RFC 9111 section 4.3.5).
pub(crate) fn update_from_head(
    target: &Target,
    files: &LargeFiles,
    held: &Item,
    request: HeaderMap,
    head: &HeaderMap,
    began: Instant,
) {
    let stored = target.read(held);
    if !conditional::describes(head, &stored.headers) {
        target.state.purge(&target.url);
    } else if stored.status == StatusCode::OK
        && conditional::shares_validator(head, &stored.headers)
    {
        let (key, stale) = (held.head().key().clone(), Some(held.clone()));
        ItemFill { began, ..ItemFill::new(target, files, key, stale, request, None) }.refresh(head);
    }
}

impl ItemFill {
    pub(crate) fn new(
        target: &Target,
        files: &LargeFiles,
        key: Key,
        stale: Option<Item>,
        client: HeaderMap,
        permit: Option<WritePermit>,
    ) -> Self {
        let stale = stale.filter(|item| vary_marker::read(item).is_none()).map(|item| {
            let stored = target.read(&item);
            (item, stored)
        });
        Self {
            target: target.clone().for_key(&key),
            files: files.clone(),
            request: Request::new(target, &key, client, stale.is_none()),
            key,
            permit: Rc::new(permit.into()),
            stale,
            began: Instant::now(),
            first_pieces: None,
            ticket: None,
        }
    }

    /// Gives up with `None` once `client_left` has returned and nobody else waits for the answer.
    pub(crate) async fn ask_origin(self, client_left: impl Future) -> Option<FillOutcome> {
        let (target, permit, ticket) = (self.target.clone(), Rc::clone(&self.permit), self.ticket);
        let is_shareable = !target.for_client
            || target.is_asked_neutrally()
            || target.treatment.kind == FileKind::Index
            || self.stale.is_some();
        let releasing = async {
            let ProxyState { url_state, claims, .. } = &*target.state;
            if !url_state.borrow().is_unshareable(&target.url) {
                sleep(MAX_SHARED_WAIT).await;
            }
            // An origin that has not even been reached is no long poll.
            while matches!(target.outlook().direct, Condition::Suspect | Condition::Down) {
                sleep(timers::CHECK_GAP).await;
            }
            if let Some(permit) = permit.take() {
                url_state.borrow_mut().found_unshareable(&target.url);
                permit.refuse(Refusal::NotShareable);
                ticket.iter().for_each(|&ticket| claims.expect_claim(ticket));
            }
            std::future::pending().await
        };
        // Those that wait need not, once a stale copy is all that they can hope for.
        let stale = self.stale_for_waiters(true).filter(|_| target.site().is_none());
        let failing_over = async {
            while target.outlook().direct != Condition::Down {
                sleep(timers::HEAD_START).await;
            }
            permit
                .take()
                .zip(stale.clone())
                .into_iter()
                .for_each(|(permit, item)| serve_stale(&target, permit, item));
            std::future::pending().await
        };
        let abandoned = async {
            client_left.await;
            // Another router's client counts among those that wait.
            while let Some(open) = permit.take() {
                if open.waiting() <= ticket.iter().len() {
                    return open.refuse(Refusal::NotShareable);
                }
                permit.set(Some(open));
                sleep(MAX_SHARED_WAIT / 4).await;
            }
            // Part of the answer may have gone to the others by now.
            if is_shareable {
                std::future::pending().await
            }
        };
        // A router that knows no aliases asks for that variant.
        let takes_alias = !manifest::names(&self.key, &fields::FOLLOW);
        let send = async |request, is_neutral| {
            let target = if is_neutral { &target.as_own() } else { &target };
            target.send_for_item(request, takes_alias).await
        };
        tokio::select! {
            biased;
            outcome = self.run(send) => Some(outcome),
            () = releasing, if !is_shareable => None,
            () = failing_over, if stale.is_some() => None,
            () = abandoned => None,
        }
    }

    /// Whatever `send` answers, the permit gets its answer, and the stale copy stays in the store
    /// unless something better replaces it. `send` is told whether the request is a neutral one.
    pub(crate) async fn run(mut self, send: impl AsyncFn(HeaderMap, bool) -> Sent) -> FillOutcome {
        self.first_pieces = self.first_pieces.take().filter(|_| self.may_split());
        let outcome = self.exchange(send).await.unwrap_or_else(FillOutcome::Unreached);
        self.release(&outcome);
        outcome
    }

    /// The origin is asked again only if its answer is of no use to the client.
    async fn exchange(
        &mut self,
        send: impl AsyncFn(HeaderMap, bool) -> Sent,
    ) -> Result<FillOutcome, OriginError> {
        let (mut validates, mut compares) = (self.may_validate(), self.stale.is_some());
        loop {
            let request = self.narrowed(validates);
            let has_range = request.contains_key(header::RANGE);
            let mut response = Box::pin(send(request, self.request.is_neutral)).await?;
            let is_confirmed = validates && response.status() == StatusCode::NOT_MODIFIED;
            if !is_confirmed && self.request.amend(&self.target, &response) {
                validates &= self.may_validate();
                continue;
            }
            if self.is_impostor(&mut response).await {
                response.headers_mut().insert(fields::IMPOSTOR, 1.into());
                return Ok(FillOutcome::Failing(response));
            }
            // Its bytes cannot be cut back to the client's range.
            if response.headers().contains_key(fields::RAW) && self.first_pieces.take().is_some() {
                continue;
            }
            let is_unusable = match response.status() {
                _ if !has_range => false,
                _ if part::is_part(&response) => {
                    let is_several =
                        self.first_pieces.is_none() && range::asked(&self.request.client).len() > 1;
                    let pieces = self
                        .first_pieces
                        .as_ref()
                        .filter(|_| self.generation(response.headers()).is_some());
                    is_several || !part::widen(&mut response, pieces)
                }
                status => status == StatusCode::RANGE_NOT_SATISFIABLE && !self.target.for_client,
            };
            let outcome = match () {
                _ if is_unusable => Some(FillOutcome::Unshared(response)),
                _ if is_confirmed => self.refresh(response.headers()),
                _ if !compares => Some(self.take(response, has_range).await),
                _ => match self.compare(&mut response).await {
                    Comparison::Different => Some(self.take(response, has_range).await),
                    Comparison::Same => self.keep_body(response.headers()),
                    Comparison::Spent => None,
                },
            };
            match outcome {
                Some(FillOutcome::Unshared(response))
                    if part::is_widened(&response)
                        || is_unusable && self.first_pieces.is_some() =>
                {
                    let cut = part::cut(response, &self.request.client);
                    match cut.filter(|_| self.target.for_client) {
                        Some(part) => return Ok(FillOutcome::Unshared(part)),
                        None if self.first_pieces.take().is_some() => {}
                        None => {
                            return Err(OriginError::Protocol("it sent the wrong range".into()));
                        }
                    }
                }
                Some(outcome) => return Ok(outcome),
                None => (validates, compares) = (false, false),
            }
        }
    }

    async fn is_impostor(&self, response: &mut Response<Payload>) -> bool {
        let Target { url, .. } = &self.target;
        if !impostors::is_never_page(url) || self.target.site().is_some() || part::is_part(response)
        {
            return false;
        }
        let body = Probed::read_start(response).await;
        let is_impostor =
            impostors::is_impostor(url, response.status(), response.headers(), &body.ahead);
        *response.body_mut() = body.into_body();
        is_impostor
    }

    /// The request, for no more than its client and the cache need.
    fn narrowed(&self, validates: bool) -> HeaderMap {
        let Self { request, target, .. } = self;
        let mut narrowed =
            if target.for_client { request.as_it_came() } else { request.whole.clone() };
        if let Some((_, stored)) = self.stale.as_ref().filter(|_| validates) {
            narrowed.remove(header::IF_NONE_MATCH);
            narrowed.remove(header::IF_MODIFIED_SINCE);
            conditional::add_validators(&mut narrowed, &stored.headers);
        }
        let pieces =
            self.first_pieces.clone().filter(|_| request.has_range() || !target.for_client);
        if let Some(pieces) = pieces {
            narrowed.insert(header::RANGE, range::of_pieces(pieces, None));
        }
        narrowed
    }

    /// Whether a 304 would show that the stale copy is what this request gets.
    fn may_validate(&self) -> bool {
        let Some((_, stored)) = &self.stale else { return false };
        let Request { whole, client, keyed, .. } = &self.request;
        let unkeyed = self.target.unkeyed(whole, keyed);
        // A date does not tell apart the versions that an origin has for different programs.
        let is_exact = stored.headers.contains_key(header::ETAG);
        stored.status.is_success()
            && conditional::has_validator(&stored.headers)
            && (Identity::of(whole) == Identity::Anonymous || stored.is_declared_shareable())
            && (is_exact || unkeyed.fits(&stored.headers))
            && !unkeyed.has(Class::Unusual)
            && !conditional::knows_newer(client, &stored.headers)
    }

    /// Whether `response` could replace the stale copy, and has the same body.
    async fn compare(&self, response: &mut Response<Payload>) -> Comparison {
        let headers = response.headers();
        let is_alike = |(_, stored): &&(Item, StoredHead)| {
            stored.status == StatusCode::OK
                && stored.headers.get(header::CONTENT_ENCODING)
                    == headers.get(header::CONTENT_ENCODING)
                && self.terms_here(response.status(), headers).is_some()
        };
        match self.stale.as_ref().filter(is_alike) {
            Some((item, _)) => compare(&self.target.state.cache, &self.files, item, response).await,
            None => Comparison::Different,
        }
    }

    /// Puts a 304's fields on the stored body. `None` if they do not belong there.
    fn refresh(&mut self, update: &HeaderMap) -> Option<FillOutcome> {
        let (_, stored) = self.stale.as_ref()?;
        let mut response = conditional::freshen(stored.headers.clone(), update);
        response.insert(fields::VALIDATED, 1.into());
        conditional::describes(update, &stored.headers).then(|| self.renew(&response, update))?
    }

    /// Puts the fields of a 200 on the stored body, which is the same as its own.
    fn keep_body(&mut self, update: &HeaderMap) -> Option<FillOutcome> {
        let ((item, stored), mut response) = (self.stale.as_ref()?, update.clone());
        conditional::merge_validators(&mut response, &stored.headers);
        let mut carry_over = |name: HeaderName| {
            response.extend(stored.headers.get(&name).map(|value| (name, value.clone())));
        };
        carry_over(fields::CHANGED);
        carry_over(fields::RANGES);
        // Clients that read ranges give up if the ETag changes between them.
        if manifest::is_manifest(item) && update.contains_key(header::ETAG) {
            carry_over(header::ETAG);
        }
        self.renew(&response, update)
    }

    /// The stale copy, if it will do for others while the origin fails, or with `is_cut_off` cannot be
    /// reached. A pin outranks what the origin forbade.
    fn stale_for_waiters(&self, is_cut_off: bool) -> Option<Item> {
        let (item, stored) = self.stale.as_ref()?;
        // A client can turn a stale copy down, but its leave to use one does not bind the others.
        let no_cache =
            self.target.for_client && Directives::of_request(&self.request.client).no_cache;
        let asked = Directives { no_cache, ..Directives::default() };
        let covers = self.target.state.cache.is_pinned(&self.key.id())
            || stored.covers_failure(&asked, is_cut_off || self.target.options().offline);
        covers.then(|| item.clone())
    }

    /// Tells whoever still waits why there is no new item.
    fn release(self, outcome: &FillOutcome) {
        let Some(permit) = self.permit.take() else { return };
        let is_cut_off = match outcome {
            FillOutcome::Failing(response) => response.headers().contains_key(fields::IMPOSTOR),
            _ => true,
        };
        match (outcome, self.stale_for_waiters(is_cut_off)) {
            (FillOutcome::Shared(..) | FillOutcome::Unshared(_), _) => {
                permit.refuse(Refusal::NotShareable)
            }
            (FillOutcome::Unreached(OriginError::Forbidden(_)), _) => {
                permit.refuse(Refusal::Forbidden)
            }
            (_, Some(item)) => serve_stale(&self.target, permit, item),
            // The origin has answered, so no other gateway is to ask it.
            (FillOutcome::Failing(_), _) if self.target.for_client => {
                permit.refuse(Refusal::NotShareable)
            }
            _ => permit.refuse(Refusal::OriginFailed),
        }
    }
}

/// Answers with the expired `item` while its origin fails, unless it gives way to a pinned version.
fn serve_stale(target: &Target, permit: WritePermit, item: Item) {
    let (cache, target) = (&target.state.cache, target.clone());
    // Another gateway can ask the origin itself.
    if target.outlook().has_better_gateway {
        return permit.refuse(Refusal::OriginFailed);
    }
    // The gateway has the newest, and a lockfile or a commit names the files whichever is served.
    let is_as_good = target.resource.is_some_and(|it| it.nature == Nature::Metadata)
        && !target.url.path().contains("/revision/");
    if is_as_good || !target.may_yield_to_pin(&item) {
        permit.serve_stale(item);
        return;
    }
    let mut survey = cache.survey_pins(target.url.as_str());
    let patience =
        if target.outlook().direct == Condition::Down { timers::PINS_FIRST } else { Duration::MAX };
    task::spawn(async move {
        let pinned = timeout(patience, survey.next()).await.ok().flatten().and_then(|it| it.1.copy);
        let pinned = pinned.filter(|it| it.has_item).map(|it| it.content);
        target.state.url_state.borrow_mut().set_pinned_elsewhere(&target.url, pinned);
        if pinned.is_some() && pinned != item.content() {
            permit.refuse(Refusal::OriginFailed);
        } else {
            permit.serve_stale(item);
        }
    });
}
