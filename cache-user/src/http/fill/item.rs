//! Asks the origin for a response, validating a stored one if it can, and turns the answer
//! into an item if it may be shared. Gateways and local misses both come this way.

use std::ops::Range;
use std::time::{Instant, SystemTime};

use cache_core::pieces::{File, Generation};
use cache_core::{Head, Key, Lifetime, Refusal, Remaining};
use http::{HeaderMap, HeaderName, Method, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::compare::{Comparison, compare};
use super::pieces::LargeFiles;
use super::split::{self, Probed};
use super::stream::OriginStream;
use crate::engine::{Item, ItemWriter, WritePermit};
use crate::http::payload::Payload;
use crate::http::policy::directives::Directives;
use crate::http::policy::kinds::Kind;
use crate::http::policy::reuse::Stored;
use crate::http::policy::storing::{
    Candidate, Identity, Terms, Unshareable, initial_age, is_failure,
};
use crate::http::policy::{conditional, fields, range};
use crate::http::stocking;
use crate::http::target::Target;
use crate::http::upstream::client::OriginError;
use crate::http::{manifest, marker, trailers};

pub(crate) enum FillOutcome {
    /// With the fields that are for the client that asked alone.
    Shared(Item, HeaderMap),
    Unshared(Response<Payload>),
    /// The origin says that it is in trouble.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

/// One trip to the origin.
pub(crate) struct ItemFill<'a> {
    target: &'a Target,
    files: &'a LargeFiles,
    key: Key,
    request: HeaderMap,
    /// Present if others may be waiting for the answer.
    permit: Option<WritePermit>,
    stale: Option<(Item, Stored)>,
    began: Instant,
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
        target.shared.purge(&target.url);
    } else if stored.status == StatusCode::OK
        && conditional::shares_validator(head, &stored.headers)
    {
        let (key, stale) = (held.head().key().clone(), Some((held.clone(), stored)));
        ItemFill { target, files, key, request, permit: None, stale, began }.refresh(head);
    }
}

impl<'a> ItemFill<'a> {
    /// `request` has no conditions and no range.
    pub(crate) fn new(
        target: &'a Target,
        files: &'a LargeFiles,
        key: Key,
        stale: Option<Item>,
        request: HeaderMap,
        permit: Option<WritePermit>,
    ) -> Self {
        let stale = stale.filter(|item| marker::read(item).is_none()).map(|item| {
            let stored = target.read(&item);
            (item, stored)
        });
        Self { target, files, key, request, permit, stale, began: Instant::now() }
    }

    /// Should the response be a large file, only its `first_pieces` are asked for. An unshared 200
    /// may then have only a part of its body.
    pub(crate) async fn ask_origin(self, first_pieces: Option<Range<u32>>) -> FillOutcome {
        let (target, first_pieces) = (self.target, first_pieces.filter(|_| self.may_split()));
        let send = async |request| target.send(&Method::GET, request, Payload::EMPTY).await;
        self.run(async |request: HeaderMap| {
            let Some(pieces) = &first_pieces else { return send(request).await };
            let mut narrowed = request.clone();
            narrowed.insert(header::RANGE, range::of_pieces(pieces.clone(), None));
            let response = send(narrowed).await?;
            let usable = match response.status() {
                _ if split::is_part(&response) => split::widen(response, pieces),
                StatusCode::RANGE_NOT_SATISFIABLE => None,
                _ => Some(response),
            };
            if let Some(response) = usable { Ok(response) } else { send(request).await }
        })
        .await
    }

    /// Whatever `send` answers, the permit gets its answer, and the stale copy stays in the store
    /// unless something better replaces it.
    pub(crate) async fn run(
        mut self,
        send: impl AsyncFn(HeaderMap) -> Result<Response<Payload>, OriginError>,
    ) -> FillOutcome {
        let outcome = self.exchange(send).await.unwrap_or_else(FillOutcome::Unreached);
        self.release(&outcome);
        outcome
    }

    async fn exchange(
        &mut self,
        send: impl AsyncFn(HeaderMap) -> Result<Response<Payload>, OriginError>,
    ) -> Result<FillOutcome, OriginError> {
        let mut response =
            send(self.conditional_request().unwrap_or_else(|| self.request.clone())).await?;
        let renewed = match response.status() {
            StatusCode::NOT_MODIFIED if self.stale.is_some() => self.refresh(response.headers()),
            _ => match self.compare(&mut response).await {
                Comparison::Different => return Ok(self.take(response).await),
                Comparison::Same => self.keep_body(response.headers()),
                Comparison::Spent => None,
            },
        };
        if let Some(renewed) = renewed {
            return Ok(renewed);
        }
        drop(response);
        let response = send(self.request.clone()).await?;
        Ok(self.take(response).await)
    }

    /// Whether `response` could replace the stale copy, and has the same body.
    async fn compare(&self, response: &mut Response<Payload>) -> Comparison {
        let headers = response.headers();
        let is_alike = |(_, stored): &&(Item, Stored)| {
            stored.status == StatusCode::OK
                && stored.headers.get(header::CONTENT_ENCODING)
                    == headers.get(header::CONTENT_ENCODING)
                && self.terms_here(response.status(), headers).is_some()
        };
        match self.stale.as_ref().filter(is_alike) {
            Some((item, _)) => compare(&self.target.shared.cache, self.files, item, response).await,
            None => Comparison::Different,
        }
    }

    /// Pieces are fetched later and for anybody, so nobody's credentials can go with them.
    fn may_split(&self) -> bool {
        manifest::may_be_under(&self.key) && Identity::of(&self.request) == Identity::Anonymous
    }

    fn conditional_request(&self) -> Option<HeaderMap> {
        let (_, stored) = self.stale.as_ref()?;
        let fit =
            Identity::of(&self.request) == Identity::Anonymous || stored.is_declared_shareable();
        (fit && stored.status.is_success() && conditional::has_validator(&stored.headers)).then(
            || {
                let mut request = self.request.clone();
                conditional::add_validators(&mut request, &stored.headers);
                request
            },
        )
    }

    /// Puts a 304's fields on the stored body. `None` if they do not belong there.
    fn refresh(&mut self, update: &HeaderMap) -> Option<FillOutcome> {
        let (_, stored) = self.stale.as_ref()?;
        let response = conditional::freshen(stored.headers.clone(), update);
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
        // Clients that read ranges give up if the ETag changes between them.
        if manifest::is_manifest(item) && update.contains_key(header::ETAG) {
            carry_over(header::ETAG);
        }
        self.renew(&response, update)
    }

    /// The terms on which a response may be stored under this very key.
    fn terms_here(&self, status: StatusCode, response: &HeaderMap) -> Option<Terms> {
        let terms = self.candidate(status, response).judge(SystemTime::now()).ok();
        terms.filter(|terms| terms.selecting.settled_by(self.key.variant()))
    }

    /// Stores the stale body under `response`, which the origin's `update` has led to.
    fn renew(&mut self, response: &HeaderMap, update: &HeaderMap) -> Option<FillOutcome> {
        let (item, stored) = self.stale.as_ref()?;
        let terms = self.terms_here(stored.status, response)?;
        let status = (!manifest::is_manifest(item)).then_some(stored.status);
        let (head, remaining) = self.head(self.key.clone(), status, &terms, update)?;
        let item = item.clone();
        Some(FillOutcome::Shared(self.permit().refresh(item, head, remaining), terms.withheld))
    }

    async fn take(&mut self, mut response: Response<Payload>) -> FillOutcome {
        if self.target.treatment.kind == Kind::Index && self.stale.is_some() {
            // For routers that never saw the old index, but may get a package from before.
            let date = response.headers().get(header::DATE).cloned();
            response.headers_mut().extend(date.map(|date| (fields::CHANGED, date)));
        }
        let (status, url) = (response.status(), &self.target.url);
        let candidate = self.candidate(status, response.headers());
        let mut terms = candidate.judge(SystemTime::now());
        if terms.is_err() && self.permit.is_some() {
            terms = candidate.relay().or(terms);
        }
        let keeps_better =
            self.stale.as_ref().is_some_and(|(_, stored)| !is_failure(stored.status));
        let url_state = &self.target.shared.url_state;
        match terms {
            _ if is_failure(status) && (terms.is_err() || keeps_better) => {
                FillOutcome::Failing(response)
            }
            Ok(terms) => {
                url_state.borrow_mut().found_shareable(url);
                self.share(response, terms).await
            }
            Err(reason) => {
                tracing::debug!(url = ?url.as_str(), ?reason, "not shared");
                if matches!(
                    reason,
                    Unshareable::NoStore | Unshareable::Private | Unshareable::Useless
                ) {
                    url_state.borrow_mut().found_unshareable(url);
                }
                FillOutcome::Unshared(response)
            }
        }
    }

    async fn share(&mut self, mut response: Response<Payload>, mut terms: Terms) -> FillOutcome {
        let (target, status) = (self.target, response.status());
        let cache = &target.shared.cache;
        let settled = terms.selecting.settled_by(self.key.variant());
        if !settled && !self.key.variant().is_empty() {
            // Vary has grown. Another router chose this request's fields, so the answer must not
            // be stored under any key but the one that names them.
            marker::write(
                cache.write_permit(target.key("")),
                &terms,
                manifest::may_be_under(&self.key),
            );
            return FillOutcome::Unshared(response);
        }
        let mut large = None;
        if status == StatusCode::OK && self.may_split() {
            let body = Probed::read(&mut response, self.files.probing()).await;
            terms.fields.splice(..0, trailers::to_stored(&body.trailers));
            match body.is_large() {
                true => large = Some(body),
                false => *response.body_mut() = body.into_body(),
            }
        } else if self.has_outgrown_marker(&response, &terms) {
            marker::write(cache.write_permit(target.key("")), &terms, true);
        }
        let terms = &terms;

        let is_large = large.is_some();
        let key = if settled { Some(self.key.clone()) } else { self.variant_key(terms, is_large) };
        let status = Some(status).filter(|_| !is_large);
        let head = key.and_then(|key| self.head(key, status, terms, response.headers()));
        let Some((head, remaining)) = head else { return unshared(response, large) };
        let permit = if settled { self.permit() } else { cache.write_permit(head.key().clone()) };
        let item = match large {
            Some(body) => {
                let generation = manifest::lasting_generation(response.headers());
                let generation = generation.unwrap_or_else(|| Generation::Response(rand::random()));
                let file = File::new(head.key().clone(), body.len, generation);
                let stream = OriginStream::first(&file, body);
                let location = response.extensions_mut().remove();
                self.files.adopt(&file, self.request.clone(), location, stream);
                let supplied = permit.supply(head, file.manifest().into(), remaining).await;
                let busy = || OriginError::Protocol("there is no room for its head".into());
                let Some(item) = supplied else { return FillOutcome::Unreached(busy()) };
                item
            }
            None => {
                let len = response.body().size_hint().exact();
                let Some((writer, item)) = permit.fill(head, len, remaining) else {
                    return FillOutcome::Unshared(response);
                };
                // In a task of its own, so that it outlives a client that hangs up.
                tokio::task::spawn_local(fill(writer, response.into_body()));
                item
            }
        };
        if !settled {
            marker::write(self.permit(), terms, is_large);
        }
        FillOutcome::Shared(item, terms.withheld.clone())
    }

    /// The key that the marker for `terms` leads this request to.
    fn variant_key(&self, terms: &Terms, large: bool) -> Option<Key> {
        if !large {
            return Some(self.target.key(&terms.variant));
        }
        let mut selecting = terms.selecting.clone();
        selecting.add(manifest::PIECES);
        selecting.variant(&self.request).map(|variant| self.target.key(&variant))
    }

    /// Whether a URL that varies, and was small when its marker was made, is now a large file.
    fn has_outgrown_marker(&self, response: &Response<Payload>, terms: &Terms) -> bool {
        response.status() == StatusCode::OK
            && !terms.selecting.is_empty()
            && !manifest::may_be_under(&self.key)
            && response.body().size_hint().exact().is_some_and(split::is_large)
    }

    /// Tells whoever still waits why there is no new item.
    fn release(self, outcome: &FillOutcome) {
        let Some(permit) = self.permit else { return };
        let offline = self.target.options().offline;
        match (outcome, self.stale) {
            (FillOutcome::Shared(..) | FillOutcome::Unshared(_), _) => {
                permit.refuse(Refusal::NotShareable)
            }
            (FillOutcome::Unreached(OriginError::Forbidden(_)), _) => {
                permit.refuse(Refusal::Forbidden)
            }
            (_, Some((item, stored))) if stored.covers_failure(&Directives::default(), offline) => {
                stocking::serve_stale(self.target, permit, item);
            }
            _ => permit.refuse(Refusal::OriginFailed),
        }
    }

    fn candidate<'b>(&'b self, status: StatusCode, response: &'b HeaderMap) -> Candidate<'b> {
        self.target.candidate(&self.request, status, response)
    }

    /// The head of an item with this status, or with none of a manifest.
    fn head(
        &self,
        key: Key,
        status: Option<StatusCode>,
        terms: &Terms,
        response: &HeaderMap,
    ) -> Option<(Head, Remaining)> {
        let lifetime = Lifetime(terms.lifetime);
        let head = match status {
            Some(status) => Head::new(key, status.as_u16(), lifetime, &terms.fields),
            None => manifest::head(key, lifetime, &terms.fields),
        };
        Some((head.ok()?, lifetime.less(initial_age(response, self.began.elapsed()))))
    }

    fn permit(&mut self) -> WritePermit {
        self.permit
            .take()
            .unwrap_or_else(|| self.target.shared.cache.write_permit(self.key.clone()))
    }
}

fn unshared(mut response: Response<Payload>, body: Option<Probed>) -> FillOutcome {
    if let Some(body) = body {
        *response.body_mut() = body.into_body();
    }
    FillOutcome::Unshared(response)
}

/// A body that breaks off leaves `writer` unfinished, which fails every reader.
async fn fill(mut writer: ItemWriter, mut body: Payload) {
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame.inspect_err(|error| tracing::debug!(%error, "a body broke off"))
        else {
            return;
        };
        if let Ok(bytes) = frame.into_data()
            && writer.write(bytes).await.is_err()
        {
            return;
        }
    }
    writer.finish();
}
