//! Deciding what becomes of an origin's response, and storing it: as an item, as a large file's
//! manifest, or as the new head of a stored body.

use std::time::SystemTime;

use cache_core::pieces::{File, Generation, MAX_WHOLE_BODY};
use cache_core::{Head, Key, Lifetime, Refusal, Remaining};
use http::{HeaderMap, Response, StatusCode, header};
use hyper::body::Body;

use super::item::{FillOutcome, ItemFill};
use super::part;
use super::split::{self, Probed};
use super::stream::OriginStream;
use crate::engine::{ItemWriter, WritePermit};
use crate::message::payload::Payload;
use crate::message::trailers;
use crate::proxy::items::{manifest, vary_marker};
use crate::proxy::state::claims::Ticket;
use crate::proxy::state::digests::{self, Digest};
use crate::proxy::target::Target;
use crate::rules::directives::Directives;
use crate::rules::fields;
use crate::rules::kinds::FileKind;
use crate::rules::storing::{self, Identity, Terms, Unshareable, initial_age, is_failure};
use crate::rules::unkeyed::{self, ASKED_WITH, Class};
use crate::rules::vary::Selecting;
use crate::runtime::budget::Permit;
use crate::runtime::task;
use crate::timers::{PROBE_TIME, PROBE_TIME_IF_LIVE};
use crate::upstream::error::{OriginError, has_failed};

/// The media types of a page, and of what it needs.
const OF_SITES: [&str; 7] = [
    "text/html",
    "application/xhtml",
    "text/css",
    "text/javascript",
    "application/javascript",
    "image/",
    "font/",
];

impl ItemFill {
    /// Pieces are fetched later and for anybody, so nobody's credentials can go with them.
    pub(super) fn may_split(&self) -> bool {
        manifest::may_be_under(&self.key)
            && Identity::of(&self.request.whole) == Identity::Anonymous
    }

    /// With `may_relay`, a response that is good for one use will do.
    fn judge(
        &self,
        status: StatusCode,
        response: &HeaderMap,
        may_relay: bool,
    ) -> Result<Terms, Unshareable> {
        let (target, request) = (&self.target, &self.request);
        let candidate = target.candidate(&request.whole, status, response);
        let terms = match candidate.judge(SystemTime::now()) {
            // A pin keeps it for outages. Most listings of folders are such pages.
            Err(Unshareable::Useless)
                if !target.for_client && storing::has_type(response, &OF_SITES) =>
            {
                candidate
                    .for_outages()
                    .or_else(|why| if may_relay { candidate.relay() } else { Err(why) })
            }
            Err(why) if may_relay => candidate.relay().or(Err(why)),
            judged => judged,
        }?;
        let (mut keyed, asked) = (request.keyed.clone(), target.as_asked());
        keyed.extend(&terms.selecting);
        // An origin may know a file under one spelling alone.
        let is_odd = asked.has_dot_segments() && !request.is_neutral
            || asked.has_needless_escape()
            || asked.is_respelt() && status != StatusCode::OK;
        // Any field can cause these, also one that the cache itself reads.
        let is_own_fault = matches!(status.as_u16(), 400 | 413 | 431) && !target.trusts_vary();
        let is_for_one =
            status.is_redirection() && terms.lifetime == 0 && !terms.withheld.is_empty();
        let is_shaped = target.for_client
            && (is_odd
                || is_own_fault
                || is_for_one
                || target.unkeyed(&request.whole, &keyed).has(Class::Unusual));
        if is_shaped { Err(Unshareable::Request) } else { Ok(terms) }
    }

    /// The terms on which a response may be stored under this very key.
    pub(super) fn terms_here(&self, status: StatusCode, response: &HeaderMap) -> Option<Terms> {
        let terms = self.judge(status, response, false).ok();
        terms.filter(|terms| terms.selecting.settled_by(self.key.variant()))
    }

    /// Stores the stale body under `response`, which the origin's `update` has led to.
    pub(super) fn renew(&self, response: &HeaderMap, update: &HeaderMap) -> Option<FillOutcome> {
        let (item, stored) = self.stale.as_ref()?;
        let terms = self.terms_here(stored.status, response)?;
        let status = (!manifest::is_manifest(item)).then_some(stored.status);
        let (head, remaining) =
            self.head(self.key.clone(), status, &terms, update, Some(&stored.headers))?;
        Some(FillOutcome::Shared(
            self.permit().refresh(item.clone(), head, remaining),
            terms.withheld,
        ))
    }

    /// For a response with a new body, to a request that may have had a range.
    pub(super) async fn take(
        &self,
        mut response: Response<Payload>,
        had_range: bool,
    ) -> FillOutcome {
        let (target, status) = (&self.target, response.status());
        if target.treatment.kind == FileKind::Index && self.stale.is_some() {
            // For routers that never saw the old index, but may get a package from before.
            let date = response.headers().get(header::DATE).cloned();
            response.headers_mut().extend(date.map(|date| (fields::CHANGED, date)));
        }
        let permit = self.permit.take();
        let may_relay = permit.is_some();
        self.permit.set(permit);
        let terms = self.judge(status, response.headers(), may_relay);
        let keeps_better = self.stale.as_ref().is_some_and(|(_, it)| !is_failure(it.status));
        match terms {
            _ if has_failed(&response)
                && (terms.is_err() || keeps_better || !is_failure(status)) =>
            {
                FillOutcome::Failing(response)
            }
            Ok(terms) => {
                target.state.url_state.borrow_mut().found_shareable(&target.url);
                self.share(response, terms, had_range).await
            }
            Err(reason) => self.pass(response, reason),
        }
    }

    fn pass(&self, response: Response<Payload>, reason: Unshareable) -> FillOutcome {
        let (url, request) = (&self.target.url, &self.request.whole);
        log::debug!("{:?} is not shared: {reason:?}", url.as_str());
        let is_for_all_requests = match reason {
            Unshareable::Request => false,
            Unshareable::NoStore => !Directives::of_request(request).no_store,
            Unshareable::Private | Unshareable::Useless | Unshareable::Stream => true,
            _ => {
                Identity::of(request) == Identity::Anonymous
                    && !storing::is_partial(response.status())
            }
        };
        if is_for_all_requests {
            let url_state = &mut *self.target.state.url_state.borrow_mut();
            url_state.found_unshareable(url);
            // It has cameras or avatars, and not only files.
            if self.request.is_neutral
                && response.status().is_success()
                && !self.target.treatment.same_for_all
            {
                url_state.found_personal(url);
            }
        }
        FillOutcome::Unshared(response)
    }

    /// Whether a body with no length may go on for ever, as far as its fields tell.
    fn may_be_live(&self, response: &HeaderMap) -> bool {
        let target = &self.target;
        let said = Directives::of_response(response, target.role);
        target.for_client
            && !target.treatment.same_for_all
            && !response.contains_key(header::ETAG)
            && target
                .treatment
                .pinned
                .or(storing::origin_lifetime(response, &said, SystemTime::now()))
                .unwrap_or(0)
                == 0
    }

    async fn share(
        &self,
        mut response: Response<Payload>,
        mut terms: Terms,
        had_range: bool,
    ) -> FillOutcome {
        let (target, status) = (&self.target, response.status());
        let cache = &target.state.cache;
        let settled = terms.selecting.settled_by(self.key.variant());
        if !settled && !self.key.variant().is_empty() {
            // Vary has grown. Another router chose this request's fields, so the answer must not
            // be stored under any key but the one that names them.
            let large = manifest::may_be_under(&self.key);
            vary_marker::write(cache.write_permit(target.key("")), &terms, large);
            return FillOutcome::Unshared(response);
        }
        if self.has_outgrown_marker(&response, &terms) {
            vary_marker::write(cache.write_permit(target.key("")), &terms, true);
        }

        let may_be_live = response.body().size_hint().exact().is_none()
            && part::of(&response).is_none()
            && self.may_be_live(response.headers());
        if may_be_live && storing::has_type(response.headers(), &["audio/", "video/"]) {
            return self.pass(response, Unshareable::Stream);
        }
        let time = if may_be_live { PROBE_TIME_IF_LIVE } else { PROBE_TIME };
        let body = Probed::read(&mut response, time).await;
        terms.fields.splice(..0, trailers::to_stored(&body.trailers));
        let digest = response.extensions().get::<Digest>().copied();
        let checked = |body: Probed| match digest {
            Some(digest) => digests::checked(body.into_body(), digest, &target.url),
            None => body.into_body(),
        };
        // An item is held back until it can be verified, and is read on when its client has left.
        let is_awkward = match body.len {
            None => may_be_live || !body.is_large() || !status.is_success(),
            Some(_) => body.is_large() && !status.is_success(),
        };
        if is_awkward && target.for_client {
            *response.body_mut() = checked(body);
            return self.pass(self.with_copy(response, &terms), Unshareable::Stream);
        }

        let is_large = status == StatusCode::OK && self.may_split() && body.is_large();
        let len = body.len.filter(|_| !is_large).unwrap_or(0);
        let Some(memory) = cache.room_for_body(len) else {
            if !target.for_client {
                self.permit.take().into_iter().for_each(|permit| permit.refuse(Refusal::Busy));
            }
            *response.body_mut() = body.into_body();
            response.headers_mut().insert(fields::NO_ROOM, 1.into());
            return FillOutcome::Unshared(response);
        };
        let is_telling = had_range && !self.request.client.contains_key(header::IF_RANGE);
        let heeded = (is_large && is_telling).then(|| part::is_widened(&response));
        if let Some(heeded) = heeded {
            let line = format!("{}: {}\r\n", fields::RANGES, u8::from(heeded));
            terms.fields.splice(..0, line.into_bytes());
        }
        let key = if settled { Some(self.key.clone()) } else { self.variant_key(&terms, is_large) };
        let status = Some(status).filter(|_| !is_large);
        let head = key.and_then(|key| self.head(key, status, &terms, response.headers(), None));
        let Some((head, remaining)) = head else {
            *response.body_mut() = body.into_body();
            return self.pass(response, Unshareable::Useless);
        };
        let permit = if settled { self.permit() } else { cache.write_permit(head.key().clone()) };
        let item = if is_large {
            let generation = self.generation(response.headers());
            let generation = generation.unwrap_or_else(|| Generation::Response(rand::random()));
            let file = File::new(head.key().clone(), body.len, generation);
            let (mut stream, location) =
                (OriginStream::first(&file, body), response.extensions_mut().remove());
            stream.seekable &= heeded != Some(false);
            self.files.adopt(&file, self.request.whole.clone(), (location, digest), stream);
            let supplied = permit.supply(head, file.manifest().into(), remaining).await;
            let busy = || OriginError::Protocol("there is no room for its head".into());
            let Some(item) = supplied else { return FillOutcome::Unreached(busy()) };
            item
        } else {
            *response.body_mut() = checked(body);
            let len = response.body().size_hint().exact();
            let Some((writer, item)) = permit.fill(head, len, remaining) else {
                return FillOutcome::Unshared(response);
            };
            // In a task of its own, so that it outlives a client that hangs up.
            task::spawn(fill(writer, response.into_body(), target.clone(), memory));
            item
        };
        if !settled {
            vary_marker::write(self.permit(), &terms, is_large);
        }
        FillOutcome::Shared(item, terms.withheld)
    }

    /// `response`, which is stored once its client has read all of it, if it proves short.
    fn with_copy(&self, response: Response<Payload>, terms: &Terms) -> Response<Payload> {
        let head =
            self.head(self.key.clone(), Some(response.status()), terms, response.headers(), None);
        let Some((head, remaining)) = head.filter(|_| {
            terms.selecting.settled_by(self.key.variant())
                && response.body().size_hint().exact().is_none()
        }) else {
            return response;
        };
        let (target, arrived) = (self.target.clone(), std::time::Instant::now());
        let keep = move |body| {
            target.state.url_state.borrow_mut().found_shareable(&target.url);
            let age = head.lifetime().age(remaining) + arrived.elapsed();
            let (permit, remaining) =
                (target.state.cache.write_permit(head.key().clone()), head.lifetime().less(age));
            task::spawn(async move { _ = permit.supply(head, body, remaining).await });
        };
        response.map(|body| split::tee(body, keep))
    }

    /// Whether a response may depend on fields of the request besides the `keyed`.
    fn may_be_shaped(&self, keyed: &Selecting, status: StatusCode) -> bool {
        let (target, request) = (&self.target, &self.request);
        let sent = target.unkeyed(&request.whole, keyed);
        let is_harmless = sent.is_empty() || status == StatusCode::OK && sent.are_harmless();
        // Servers steer updaters to an index by their fields, and so by their lack too.
        let is_steered = target.treatment.kind == FileKind::Index && !request.is_neutral;
        is_steered || !is_harmless && target.site().is_none()
    }

    /// What names the bytes of a large file in every response, if anything does. A date is the same
    /// for the versions that different clients get.
    pub(super) fn generation(&self, response: &HeaderMap) -> Option<Generation> {
        let mut keyed = unkeyed::keyed(self.key.variant(), response);
        keyed.extend(&Selecting::of(response).unwrap_or_default());
        let is_exact =
            response.contains_key(header::ETAG) || !self.may_be_shaped(&keyed, StatusCode::OK);
        manifest::lasting_generation(response)
            .filter(|_| is_exact && !self.files.was_corrupt(&self.target.url))
    }

    /// The key that the marker for `terms` leads this request to.
    fn variant_key(&self, terms: &Terms, large: bool) -> Option<Key> {
        if !large {
            return Some(self.target.key(&terms.variant));
        }
        let mut selecting = terms.selecting.clone();
        selecting.add(manifest::PIECES);
        selecting.variant(&self.request.whole).map(|variant| self.target.key(&variant))
    }

    /// Whether a URL that varies, and was small when its marker was made, is now a large file.
    fn has_outgrown_marker(&self, response: &Response<Payload>, terms: &Terms) -> bool {
        response.status() == StatusCode::OK
            && !terms.selecting.is_empty()
            && !manifest::may_be_under(&self.key)
            && response.body().size_hint().exact().is_some_and(part::is_large)
    }

    /// The head of an item with this status, or with none of a manifest. `earlier` are the fields
    /// that the same body was stored with.
    fn head(
        &self,
        key: Key,
        status: Option<StatusCode>,
        terms: &Terms,
        response: &HeaderMap,
        earlier: Option<&HeaderMap>,
    ) -> Option<(Head, Remaining)> {
        let (target, request, mut added) = (&self.target, &self.request, HeaderMap::new());
        let keyed = unkeyed::keyed(key.variant(), earlier.unwrap_or(response));
        if self.may_be_shaped(&keyed, status.unwrap_or(StatusCode::OK)) {
            for digest in target.unkeyed(&request.client, &keyed).add_to(earlier, terms.public) {
                added.append(ASKED_WITH, digest);
            }
        }
        let age = initial_age(response, self.began.elapsed());
        added.extend((age.as_secs() > 0).then(|| (fields::AGE, age.as_secs().into())));
        let withholds = target.for_client && !terms.withheld.is_empty() && !request.is_neutral;
        added.extend(withholds.then(|| (fields::WITHHELD, 1.into())));
        // By its ticket a router knows such an item from one that was stored, or is another's.
        if target.for_client
            && (withholds || status.is_none() || age.as_secs() >= terms.lifetime.into())
        {
            added.insert(fields::TICKET, self.ticket.map_or(0.into(), Ticket::to_field));
        }

        // The grace period must stay among the last fields.
        let lead = if response.contains_key(fields::ALIAS) { fields::ALIAS_LINE } else { "" };
        let lines = [lead.as_bytes(), &fields::encode(&added), &terms.fields].concat();
        let lifetime = Lifetime(terms.lifetime);
        let head = match status {
            Some(status) => Head::new(key, status.as_u16(), lifetime, &lines),
            None => manifest::head(key, lifetime, &lines),
        };
        Some((head.ok()?, lifetime.less(age)))
    }

    fn permit(&self) -> WritePermit {
        self.permit.take().unwrap_or_else(|| self.target.state.cache.write_permit(self.key.clone()))
    }
}

/// A body that breaks off leaves `writer` unfinished, which fails every reader.
async fn fill(mut writer: ItemWriter, mut body: Payload, target: Target, mut due: Permit) {
    loop {
        match body.next_data(&mut HeaderMap::new()).await {
            Ok(Some(bytes)) if writer.write(bytes.clone()).await.is_ok() => {
                target.state.cache.count_arrived(&mut due, bytes.len())
            }
            Ok(Some(_)) => return,
            Ok(None) => return writer.finish(),
            Err(error) => {
                log::debug!("a body broke off: {error}");
                // A longer one is worth resuming, and its client may have its start.
                if target.for_client && writer.received() <= MAX_WHOLE_BODY {
                    target.state.url_state.borrow_mut().found_broken(&target.url);
                }
                return;
            }
        }
    }
}
