//! Asks the origin for a whole response, validating a stored one if it can, and turns the answer
//! into an item if it may be shared. Gateways and local misses both come this way.

use std::time::{Instant, SystemTime};

use cache_core::{Head, Key, Lifetime, Refusal, Remaining};
use http::{HeaderMap, Method, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::marker;
use super::origin::OriginError;
use super::payload::Payload;
use super::policy::conditional;
use super::policy::directives::Directives;
use super::policy::reuse::Stored;
use super::policy::storing::{Candidate, Identity, Terms, Unshareable, initial_age};
use super::target::Target;
use crate::engine::{Filler, Item, Permit};

pub enum Pulled {
    /// With the fields that are for the client that asked alone.
    Shared(Item, HeaderMap),
    Unshared(Response<Payload>),
    /// The origin says that it is in trouble.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

/// One trip to the origin.
struct Pull<'a> {
    target: &'a Target,
    key: Key,
    request: HeaderMap,
    /// Present if others may be waiting for the answer.
    permit: Option<Permit>,
    stale: Option<(Item, Stored)>,
    began: Instant,
}

impl Target {
    /// `request` has no conditions and no range. Whatever happens, `permit` gets its answer, and
    /// `stale` stays in the store unless something better replaces it.
    pub async fn pull(
        &self,
        key: Key,
        stale: Option<Item>,
        request: HeaderMap,
        permit: Option<Permit>,
    ) -> Pulled {
        let stale = stale.filter(|item| marker::read(item).is_none()).map(|item| {
            let stored = self.read(&item);
            (item, stored)
        });
        let mut pull = Pull { target: self, key, request, permit, stale, began: Instant::now() };
        let pulled = pull.run().await.unwrap_or_else(Pulled::Unreached);
        pull.release(&pulled);
        pulled
    }

    /// Freshens `held` by the origin's answer to a HEAD, or drops it if that speaks of another
    /// body (RFC 9111 section 4.3.5).
    pub fn heed_head(&self, held: &Item, request: HeaderMap, head: &HeaderMap, began: Instant) {
        let stored = self.read(held);
        if !conditional::describes(head, &stored.headers) {
            self.front.purge(&self.url);
        } else if stored.status == StatusCode::OK
            && conditional::shares_validator(head, &stored.headers)
        {
            let (key, stale) = (held.head().key().clone(), Some((held.clone(), stored)));
            Pull { target: self, key, request, permit: None, stale, began }.refresh(head);
        }
    }
}

impl Pull<'_> {
    async fn run(&mut self) -> Result<Pulled, OriginError> {
        if let Some(conditional) = self.conditional_request() {
            let response = self.target.send(&Method::GET, conditional, Payload::EMPTY).await?;
            if response.status() != StatusCode::NOT_MODIFIED {
                return Ok(self.take(response));
            }
            if let Some(refreshed) = self.refresh(response.headers()) {
                return Ok(refreshed);
            }
        }
        let response = self.target.send(&Method::GET, self.request.clone(), Payload::EMPTY).await?;
        Ok(self.take(response))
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
    fn refresh(&mut self, update: &HeaderMap) -> Option<Pulled> {
        let (item, stored) = self.stale.as_ref()?;
        let response = conditional::freshen(stored.headers.clone(), update);
        let terms = self.candidate(stored.status, &response).judge(SystemTime::now()).ok()?;
        if !conditional::describes(update, &stored.headers)
            || !terms.selecting.settled_by(self.key.variant())
        {
            return None;
        }
        let (head, remaining) = self.head(self.key.clone(), stored.status, &terms, update)?;
        let item = item.clone();
        Some(Pulled::Shared(self.permit().refresh(item, head, remaining), terms.withheld))
    }

    fn take(&mut self, response: Response<Payload>) -> Pulled {
        let (status, url) = (response.status(), &self.target.url);
        let candidate = self.candidate(status, response.headers());
        let mut terms = candidate.judge(SystemTime::now());
        if terms.is_err() && self.permit.is_some() {
            terms = candidate.relay().or(terms);
        }
        let keeps_better =
            self.stale.as_ref().is_some_and(|(_, stored)| !is_failure(stored.status));
        let mut recall = self.target.front.recall.borrow_mut();
        match terms {
            _ if is_failure(status) && (terms.is_err() || keeps_better) => {
                Pulled::Failing(response)
            }
            Ok(terms) => {
                recall.found_shareable(url);
                self.share(response, &terms)
            }
            Err(reason) => {
                tracing::debug!(url = ?url.as_str(), ?reason, "not shared");
                if matches!(
                    reason,
                    Unshareable::NoStore | Unshareable::Private | Unshareable::Useless
                ) {
                    recall.found_unshareable(url);
                }
                Pulled::Unshared(response)
            }
        }
    }

    fn share(&mut self, response: Response<Payload>, terms: &Terms) -> Pulled {
        let engine = &self.target.front.engine;
        let settled = terms.selecting.settled_by(self.key.variant());
        if !settled && !self.key.variant().is_empty() {
            // Vary has grown. Another router chose this request's fields, so the answer must not
            // be stored under any key but the one that names them.
            marker::write(engine.permit(self.target.key("")), terms);
            return Pulled::Unshared(response);
        }
        let key = if settled { self.key.clone() } else { self.target.key(&terms.variant) };
        let Some((head, remaining)) =
            self.head(key.clone(), response.status(), terms, response.headers())
        else {
            return Pulled::Unshared(response);
        };
        let permit = if settled { self.permit() } else { engine.permit(key) };
        let len = response.body().size_hint().exact();
        let Some((filler, item)) = permit.fill(head, len, remaining) else {
            return Pulled::Unshared(response);
        };
        // In a task of its own, so that it outlives a client that hangs up.
        tokio::task::spawn_local(fill(filler, response.into_body()));
        if !settled {
            marker::write(self.permit(), terms);
        }
        Pulled::Shared(item, terms.withheld.clone())
    }

    /// Tells whoever still waits why there is no new item.
    fn release(self, pulled: &Pulled) {
        let Some(permit) = self.permit else { return };
        let offline = self.target.options().offline;
        match (pulled, self.stale) {
            (Pulled::Shared(..) | Pulled::Unshared(_), _) => permit.refuse(Refusal::NotShareable),
            (Pulled::Unreached(OriginError::Forbidden(_)), _) => permit.refuse(Refusal::Forbidden),
            (_, Some((item, stored))) if stored.covers_failure(&Directives::default(), offline) => {
                permit.serve_stale(item);
            }
            _ => permit.refuse(Refusal::OriginFailed),
        }
    }

    fn candidate<'a>(&'a self, status: StatusCode, response: &'a HeaderMap) -> Candidate<'a> {
        let Target { treatment, role, .. } = *self.target;
        Candidate { request: &self.request, status, response, treatment, role }
    }

    fn head(
        &self,
        key: Key,
        status: StatusCode,
        terms: &Terms,
        response: &HeaderMap,
    ) -> Option<(Head, Remaining)> {
        let lifetime = Lifetime(terms.lifetime);
        let head = Head::new(key, status.as_u16(), lifetime, &terms.fields).ok()?;
        Some((head, lifetime.less(initial_age(response, self.began.elapsed()))))
    }

    fn permit(&mut self) -> Permit {
        self.permit.take().unwrap_or_else(|| self.target.front.engine.permit(self.key.clone()))
    }
}

/// A body that breaks off leaves `filler` unfinished, which fails every reader.
async fn fill(mut filler: Filler, mut body: Payload) {
    while let Some(frame) = body.frame().await {
        let Ok(frame) = frame.inspect_err(|error| tracing::debug!(%error, "a body broke off"))
        else {
            return;
        };
        if let Ok(bytes) = frame.into_data()
            && filler.write(bytes).await.is_err()
        {
            return;
        }
    }
    filler.finish();
}

/// Whether a status speaks of the origin's state, and not of the resource.
pub fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
}
