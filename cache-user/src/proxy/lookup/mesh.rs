//! Asking the mesh for an item. The client's request goes along, for the gateway to send if no cache
//! has a copy, and a response that may not be shared is then claimed from there.

use std::time::Duration;

use bytes::Bytes;
use cache_core::{Addr, Failure, FetchOptions, FetchRequest, Key, Refusal};
use http::{HeaderMap, Method, Response, header};

use super::Lookup;
use super::miss::{MissError, WayOutcome, unless_failed};
use crate::engine::{FetchOutcome, Item};
use crate::message::payload::Payload;
use crate::proxy::cache_status::Served;
use crate::proxy::items::vary_marker;
use crate::proxy::state::claims::{ASK_AGAIN, Claim, Otherwise};
use crate::proxy::target::Target;
use crate::proxy::via_gateway::attachment::{self, Attachment, Order};
use crate::proxy::via_gateway::unshared;
use crate::rules::kinds::FileKind;
use crate::rules::reuse::Reuse;
use crate::rules::unkeyed::Class;
use crate::rules::{fields, storing, treatment, vary};
use crate::timers::{JOINED_SLACK, JOINED_TOO_LONG};

/// The most times that the mesh is asked again because another client's request went first.
const MAX_TURNS: u8 = 2;

/// A client's request as it crosses the mesh.
pub(super) struct Carried {
    order: Order,
    lines: Vec<u8>,
    claim: Claim,
}

impl Carried {
    pub(super) fn new(target: &Target, request: &HeaderMap, order: Order) -> Self {
        let lines = match order {
            Order::Refuse => Vec::new(),
            _ => fields::encode(&attachment::outgoing(target, request)),
        };
        // It may have to travel as text.
        let lines = String::from_utf8(lines)
            .unwrap_or_else(|it| String::from_utf8_lossy(it.as_bytes()).into());
        Self {
            order,
            claim: Claim::new(target.url.as_str(), lines.as_bytes()),
            lines: lines.into(),
        }
    }

    pub(super) async fn attach(&self, target: &Target, key: &Key) -> Bytes {
        attachment::send(target, key, Attachment::encode(self.order, &self.claim, &self.lines))
            .await
    }
}

/// A client that leaves drops the future of its request.
struct CancelOnDrop<'a>(&'a Target, Option<&'a Claim>);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|claim| unshared::cancel(self.0, claim));
    }
}

impl Lookup<'_> {
    pub(super) async fn ask_mesh(&mut self, order: Order) -> WayOutcome {
        let Target { state, url, treatment, for_client, .. } = self.target;
        let mut reload = self.asked.no_cache
            || self.asked.max_age == Some(0)
            || treatment.kind == FileKind::Index
            || self.held.as_ref().is_some_and(|item| item.remaining().is_fresh())
            || state.url_state.borrow().is_invalidated(url);
        // The answer to a GET is of no other use to these than as an item.
        let is_plain =
            self.method == Method::GET && unshared::is_allowed(&self.method, &self.request);
        // The gateway lacks the fields that a rule of this router adds.
        let may_claim =
            is_plain && treatment::adding_fields(&self.target.options().rules, url).is_none();
        let request = if is_plain { self.request.clone() } else { self.for_anybody() };
        let carried = for_client.then(|| Carried::new(self.target, &request, order));
        let (mut withheld, mut turns) = (HeaderMap::new(), 0);
        loop {
            turns += 1;
            let want = |key| FetchRequest { reload, ..FetchRequest::new(key) };
            let item =
                match self.fetch(None, carried.as_ref(), want).await.ok_or(MissError::Unfit)? {
                    FetchOutcome::Item(item) => item,
                    FetchOutcome::FromOrigin(permit) if order == Order::Refuse || is_plain => {
                        return self.ask_origin(Some(permit)).await;
                    }
                    FetchOutcome::FromOrigin(permit) => {
                        return self.ask_origin_without_secrets(permit).await;
                    }
                    FetchOutcome::Failed(failure) => {
                        let claim =
                            carried.as_ref().filter(|_| order == Order::Send).map(|it| &it.claim);
                        let response = self.after_refusal(failure, claim, may_claim, turns).await?;
                        if !response.headers().contains_key(ASK_AGAIN) {
                            return Ok(response);
                        }
                        withheld = response.into_parts().0.headers;
                        continue;
                    }
                };
            let stored = self.target.read(&item);
            if !self.fits_client(&stored) {
                self.note_personal();
                return Err(MissError::Unfit);
            }
            // An expired item comes only from a server that has just been to the origin, or failed to.
            let is_current = reload || !item.remaining().is_fresh();
            let has_failed = is_current
                && !self.fetched().is_first_hand(item.provenance(), &stored, JOINED_SLACK);
            let claim = carried.as_ref().map(|it| &it.claim);
            let ticket = stored.headers.get(fields::TICKET);
            let is_own =
                ticket.is_some_and(|it| claim.is_some_and(|own| own.ticket().to_field() == it));
            // Each client of a response that is never reused expects a cookie of its own.
            let has_cookie = stored.headers.contains_key(fields::WITHHELD) && !stored.is_fresh();
            let is_for_one =
                has_cookie || stored.status.is_redirection() && stored.lifetime.is_zero();
            let is_anothers = is_for_one && ticket.is_some() && !is_own
                || !self.is_for_these_fields(&item, &stored);
            if is_anothers
                && !(has_failed && stored.status.is_success() && self.covers(&stored, true))
            {
                if turns > MAX_TURNS || self.began.elapsed() >= JOINED_TOO_LONG {
                    return Err(MissError::Unfit);
                }
            } else if is_current || self.reuse(&item, &stored) == Reuse::Serve {
                if let Some(claim) = claim.filter(|_| {
                    is_own
                        && may_claim
                        && withheld.is_empty()
                        && stored.headers.contains_key(fields::WITHHELD)
                }) && let Some(Ok(response)) = self.claim(claim, Otherwise::Refuse).await
                {
                    withheld = response.into_parts().0.headers;
                }
                if self.fetched().is_first_hand(item.provenance(), &stored, Duration::ZERO) {
                    self.target.hear_through_server(true);
                } else if is_current && !is_own {
                    self.is_cut_off = has_failed || self.target.outlook().is_outage();
                }
                let served = if is_own { Served::Own(self.why()) } else { self.fetched() };
                match self.deliver(item, served).await {
                    Ok(mut response) => {
                        fields::retain(&mut withheld, |name| may_claim && name != ASK_AGAIN);
                        response.headers_mut().extend(withheld);
                        return Ok(response);
                    }
                    Err(failure @ Failure::Refused(Refusal::OriginFailed | Refusal::Busy)) => {
                        return Err(MissError::Mesh(failure));
                    }
                    Err(failure) if reload => return Err(MissError::Mesh(failure)),
                    // The copy was bad, or its pieces are of a version that is gone.
                    Err(_) => self.is_delivering.set(false),
                }
            }
            reload = true;
        }
    }

    /// The request of a client that can use the answer only if it is for everybody. Its range tells
    /// which pieces come first.
    pub(super) fn for_anybody(&self) -> HeaderMap {
        let mut request = vary::whole_request(&self.request);
        let is_neutral = self.target.is_asked_neutrally();
        fields::retain(&mut request, |name| match Class::of(name) {
            Class::Secret => false,
            class => class == Class::Neutral || !is_neutral || name == header::ORIGIN,
        });
        let range = self.request.get(header::RANGE).filter(|_| self.method == Method::GET);
        request.extend(range.map(|range| (header::RANGE, range.clone())));
        request
    }

    /// What the gateway holds for this client, or its word to ask again.
    async fn after_refusal(
        &mut self,
        failure: Failure,
        claim: Option<&Claim>,
        may_claim: bool,
        turns: u8,
    ) -> WayOutcome {
        let Target { state, url, .. } = self.target;
        let is_unshareable = failure == Failure::Refused(Refusal::NotShareable);
        let has_failed =
            failure == Failure::Refused(Refusal::OriginFailed) && self.local_fallback().is_none();
        let Some(claim) = claim.filter(|_| !self.in_background && (is_unshareable || has_failed))
        else {
            if is_unshareable && (!self.target.for_client || self.in_background) {
                self.note_unshareable();
            }
            return Err(MissError::Mesh(failure));
        };
        let otherwise = match () {
            _ if !may_claim || has_failed && self.began.elapsed() >= JOINED_TOO_LONG => {
                Otherwise::Refuse
            }
            _ if is_unshareable && turns <= MAX_TURNS && self.began.elapsed() < JOINED_TOO_LONG => {
                Otherwise::Again
            }
            _ => Otherwise::Send,
        };
        let again = |response: &Response<Payload>| response.headers().contains_key(ASK_AGAIN);
        let claimed = self.claim(claim, otherwise).await;
        self.has_claimed = !matches!(&claimed, Some(Ok(response)) if again(response));
        match claimed {
            // What was being stored has broken off.
            Some(Ok(response)) if again(&response) && has_failed => Err(MissError::Mesh(failure)),
            Some(Ok(response)) if again(&response) && turns <= 2 * MAX_TURNS => Ok(response),
            Some(Ok(response)) if may_claim && !again(&response) => {
                let is_usual =
                    !self.target.unkeyed(&self.request, &Default::default()).has(Class::Unusual);
                self.target.hear_through_server(true);
                let response = unless_failed(response)?;
                let is_crowded_out = response.headers().contains_key(fields::NO_ROOM);
                if is_usual && !is_crowded_out && !storing::is_partial(response.status()) {
                    self.note_unshareable();
                }
                Ok(response)
            }
            Some(Ok(_)) => {
                self.note_personal();
                Err(MissError::Unfit)
            }
            Some(Err(failure @ Failure::Refused(Refusal::OriginFailed))) => {
                self.gateway_has_sent = true;
                Err(MissError::Mesh(failure))
            }
            Some(Err(rejected @ Failure::Rejected { .. })) => Err(MissError::Mesh(rejected)),
            // This node is the server, and the request that went first had conditions of its own.
            None if otherwise == Otherwise::Again
                && !state.url_state.borrow().is_unshareable(url)
                && !state.cache.has_other_server(url.as_str()) =>
            {
                Ok(crate::proxy::state::claims::ask_again(HeaderMap::new()))
            }
            // The gateway is of the first release, or has not reached the origin.
            unclaimed => {
                if is_unshareable && unclaimed.is_some() {
                    self.note_unshareable();
                }
                Err(MissError::Mesh(failure))
            }
        }
    }

    async fn claim(
        &self,
        claim: &Claim,
        otherwise: Otherwise,
    ) -> Option<Result<Response<Payload>, Failure>> {
        unshared::send(
            self.target,
            &Method::GET,
            &self.request,
            self.why(),
            Some((claim, otherwise)),
        )
        .await
    }

    /// Fetches this request's item, by way of its marker if it has one. `None` if no item can fit.
    pub(super) async fn fetch(
        &mut self,
        holder: Option<Addr>,
        carried: Option<&Carried>,
        want: impl Fn(Key) -> FetchRequest,
    ) -> Option<FetchOutcome> {
        let cache = &self.target.state.cache;
        loop {
            let key = self.key.clone()?;
            let mut options = FetchOptions::default();
            (options.first_pieces, options.holder) = (self.first_pieces(), holder);
            if let Some(carried) = carried {
                options.attachment = carried.attach(self.target, &key).await;
            }
            let claim = carried.filter(|it| it.order == Order::Send).map(|it| &it.claim);
            let mut waiting = CancelOnDrop(self.target, claim);
            let fetched = cache.fetch(want(key.clone()), options).await;
            waiting.1 = None;
            let FetchOutcome::Item(item) = &fetched else { return Some(fetched) };
            if !self.narrow_key(&key, item) {
                return Some(fetched);
            }
        }
    }

    /// Moves on from `key` if its `item` leads to a variant, and says whether it did.
    fn narrow_key(&mut self, key: &Key, item: &Item) -> bool {
        let selecting = match vary_marker::read(item) {
            Some(marked) => Some(marked).filter(|it| key.variant().is_empty() && !it.is_empty()),
            None => match self.narrower(item) {
                None => return false,
                narrower => narrower,
            },
        };
        let variant = selecting.and_then(|selecting| selecting.variant(&self.request));
        self.key = variant.map(|variant| self.target.key(&variant));
        true
    }

    /// What the origin gives to a request without this client's credential does not do for it.
    pub(super) fn note_personal(&self) {
        let Target { state, url, treatment, .. } = self.target;
        if treatment.is_static() && self.method == Method::GET {
            state.url_state.borrow_mut().found_personal(url);
        }
    }

    fn note_unshareable(&mut self) {
        let Target { state, url, .. } = self.target;
        state.url_state.borrow_mut().found_unshareable(url);
        if self.key.as_ref().is_some_and(|key| !key.variant().is_empty()) {
            // The marker may be out of date.
            state.cache.purge(url.as_str());
            state.url_state.borrow_mut().set_wants_origin(url, false);
            (self.key, self.held) = (Some(self.target.key("")), None);
        }
    }
}
