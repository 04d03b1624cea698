//! The life of a GET or HEAD: this node's store, then the mesh, then the origin itself, and last
//! any copy that may stand in for an origin that fails.

use std::time::Instant;

use cache_core::{Failure, Key, Refusal, Want};
use http::{HeaderMap, Method, Response, StatusCode, header};
use tokio::task::spawn_local;

use super::front::VIA_NAME;
use super::marker;
use super::origin::OriginError;
use super::payload::Payload;
use super::policy::conditional::{self, Precondition};
use super::policy::directives::Directives;
use super::policy::reuse::{Reuse, Stored};
use super::policy::rules::Kind;
use super::policy::storing::Identity;
use super::policy::{fields, vary};
use super::problem::Problem;
use super::pull::{self, Pulled};
use super::report::{self, Forwarded, Served};
use super::respond::respond;
use super::target::Target;
use crate::engine::{Fetched, Item, Permit};

pub struct Lookup<'a> {
    target: &'a Target,
    method: Method,
    request: HeaderMap,
    asked: Directives,
    /// `None` once a marker has shown that this request's response is for it alone.
    key: Option<Key>,
    /// This node's copy, which would not do as it was.
    held: Option<Item>,
    began: Instant,
}

/// Why one way of getting the response did not.
enum Setback {
    Mesh(Failure),
    /// The mesh has nothing that fits this client, though its origin may.
    Unfit,
    /// The origin's own error response.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

type Attempt = Result<Response<Payload>, Setback>;

impl<'a> Lookup<'a> {
    pub fn new(target: &'a Target, method: Method, request: HeaderMap) -> Self {
        let asked = Directives::of_request(&request);
        Self {
            target,
            method,
            request,
            asked,
            key: Some(target.key("")),
            held: None,
            began: Instant::now(),
        }
    }

    pub async fn answer(mut self) -> Result<Response<Payload>, Problem> {
        self.find_held();
        if let Some(item) = &self.held {
            let stored = self.target.read(item);
            let reuse = self.reuse(&stored);
            if reuse == Reuse::ServeAndValidate {
                self.validate_behind();
            }
            if reuse != Reuse::Validate {
                self.target.front.engine.count_local_hit(item);
                return Ok(self.serve(item, stored, Served::Held));
            }
        }
        if self.asked.only_if_cached {
            return Err(Problem::NotCached);
        }
        Box::pin(self.miss()).await
    }

    fn find_held(&mut self) {
        let held = |key: &Option<Key>| self.target.front.engine.held(&key.as_ref()?.id());
        self.held = held(&self.key);
        if let Some(selecting) = self.held.as_ref().and_then(marker::read) {
            self.key = selecting.variant(&self.request).map(|variant| self.target.key(&variant));
            self.held = held(&self.key);
        }
    }

    /// The RFC's verdict, made stricter for package repositories.
    fn reuse(&self, stored: &Stored) -> Reuse {
        let Target { front, url, treatment, .. } = self.target;
        let doubted = match treatment.kind {
            Kind::Index => true,
            Kind::Package => {
                front.recall.borrow().repositories.predates_index(url, &stored.headers)
            }
            _ => false,
        };
        // If-Match is the origin's to refuse: the client may know of a newer version than this.
        let outdated =
            conditional::evaluate(&self.request, &stored.headers) == Precondition::Failed;
        if doubted || outdated { Reuse::Validate } else { stored.reuse(&self.asked) }
    }

    /// stale-while-revalidate: the same lookup again, for nobody.
    fn validate_behind(&self) {
        let Some(key) = self.key.clone() else { return };
        if !self.target.front.recall.borrow_mut().begin_validating(key.id()) {
            return;
        }
        let (target, request) = (self.target.clone(), vary::shared_request(&self.request));
        spawn_local(async move {
            let mut lookup = Lookup::new(&target, Method::GET, request);
            lookup.find_held();
            if let Ok(response) = lookup.miss().await {
                response.into_body().drain().await;
            }
            target.front.recall.borrow_mut().end_validating(key.id());
        });
    }

    async fn miss(&mut self) -> Result<Response<Payload>, Problem> {
        let mut setbacks = Vec::new();
        let mesh_first = self.is_for_the_mesh();
        for through_mesh in [mesh_first, !mesh_first] {
            let attempt = match through_mesh {
                true if self.may_use_mesh() => self.ask_mesh().await,
                true => continue,
                false => self.ask_origin(None).await,
            };
            match attempt {
                Ok(response) => return Ok(response),
                Err(setback) => setbacks.push(setback),
            }
            // The origin has been tried, by this node or for it.
            let tried = match setbacks.last() {
                Some(Setback::Failing(_)) => true,
                Some(Setback::Unreached(_)) => through_mesh,
                Some(Setback::Mesh(Failure::Refused(Refusal::OriginFailed))) => {
                    self.stand_in_here().is_some()
                }
                _ => false,
            };
            if tried {
                break;
            }
        }
        match self.stand_in().await {
            Some((item, stored)) => Ok(self.serve(&item, stored, Served::StandIn(self.why()))),
            None => explain(setbacks),
        }
    }

    /// Whether the response is likely to be one that the mesh can share.
    fn is_for_the_mesh(&self) -> bool {
        self.method == Method::GET
            && !self.request.contains_key(header::AUTHORIZATION)
            && !self.target.front.recall.borrow().is_unshareable(&self.target.url)
    }

    fn may_use_mesh(&self) -> bool {
        // A request that another of these daemons sent may be the very fetch that the mesh waits on.
        let ours =
            |hop: &[u8]| hop.get(4..).is_some_and(|name| name.starts_with(VIA_NAME.as_bytes()));
        self.key.is_some()
            && !self.asked.no_store
            && !fields::members(&self.request, header::VIA).any(ours)
    }

    async fn ask_mesh(&mut self) -> Attempt {
        let Target { front, url, treatment, .. } = self.target;
        let mut reload = self.asked.no_cache
            || self.asked.max_age == Some(0)
            || treatment.kind == Kind::Index
            || self.held.as_ref().is_some_and(|item| item.remaining().is_fresh())
            || front.recall.borrow().is_invalidated(url);
        loop {
            let item = match self.fetch(|key| Want { reload, ..Want::new(key) }).await? {
                Fetched::Item(item) => item,
                Fetched::Lead(permit) => return self.ask_origin(Some(permit)).await,
                Fetched::Failed(failure) => {
                    if failure == Failure::Refused(Refusal::NotShareable) {
                        self.note_unshareable();
                    }
                    return Err(Setback::Mesh(failure));
                }
            };
            let stored = self.target.read(&item);
            if !self.fits_client(&stored) {
                return Err(Setback::Unfit);
            }
            // An expired item comes only from a server that has just been to the origin.
            if reload || !item.remaining().is_fresh() || self.reuse(&stored) == Reuse::Serve {
                return Ok(self.serve(&item, stored, self.fetched()));
            }
            reload = true;
        }
    }

    /// Fetches this request's item, by way of its marker if it has one.
    async fn fetch(&mut self, want: impl Fn(Key) -> Want) -> Result<Fetched, Setback> {
        let engine = &self.target.front.engine;
        loop {
            let key = self.key.clone().ok_or(Setback::Unfit)?;
            let fetched = engine.fetch(want(key.clone())).await;
            let Fetched::Item(item) = &fetched else { return Ok(fetched) };
            let Some(selecting) = marker::read(item) else { return Ok(fetched) };
            let leads_on = key.variant().is_empty() && !selecting.is_empty();
            let variant = selecting.variant(&self.request).filter(|_| leads_on);
            self.key = variant.map(|variant| self.target.key(&variant));
        }
    }

    /// A gateway asks without the client's credentials, so its answer may be meant for strangers.
    fn fits_client(&self, stored: &Stored) -> bool {
        Identity::of(&self.request) == Identity::Anonymous || stored.is_declared_shareable()
    }

    fn note_unshareable(&mut self) {
        let Target { front, url, .. } = self.target;
        front.recall.borrow_mut().found_unshareable(url);
        if self.key.as_ref().is_some_and(|key| !key.variant().is_empty()) {
            // The marker may be out of date.
            front.engine.purge(url.as_str());
            (self.key, self.held) = (Some(self.target.key("")), None);
        }
    }

    /// Goes to the origin with the client's own fields.
    async fn ask_origin(&self, permit: Option<Permit>) -> Attempt {
        let is_narrow = fields::NARROWING.iter().any(|name| self.request.contains_key(name));
        let as_it_came = self.method == Method::HEAD || (is_narrow && !self.is_for_the_mesh());
        let Some(key) = self.key.clone().filter(|_| permit.is_some() || !as_it_came) else {
            return self.pass().await;
        };
        let stale = permit.as_ref().map_or_else(|| self.held.clone(), Permit::stale);
        let (target, request) = (self.target.clone(), vary::shared_request(&self.request));
        // In a task of its own: others may be waiting, and this client may hang up.
        let pulled =
            spawn_local(async move { target.pull(key, stale, request, permit).await }).await;
        match pulled.map_err(|_| Setback::Unfit)? {
            Pulled::Shared(item, cookies) => {
                let mut response = self.serve(&item, self.target.read(&item), self.fetched());
                response
                    .headers_mut()
                    .extend(cookies.into_iter().map(|cookie| (header::SET_COOKIE, cookie)));
                Ok(response)
            }
            Pulled::Unshared(whole) if is_narrow && whole.status() == StatusCode::OK => {
                drop(whole);
                self.pass().await
            }
            Pulled::Unshared(response) => Ok(self.passed(response)),
            Pulled::Failing(response) => Err(Setback::Failing(self.passed(response))),
            Pulled::Unreached(error) => Err(Setback::Unreached(error)),
        }
    }

    /// Sends the request just as it came, and stores nothing.
    async fn pass(&self) -> Attempt {
        let forwarded = self.target.forward(&self.method, self.request.clone(), Payload::EMPTY);
        let response = forwarded.await.map_err(Setback::Unreached)?;
        if pull::is_failure(response.status()) {
            return Err(Setback::Failing(response));
        }
        if self.method == Method::HEAD && response.status() == StatusCode::OK {
            self.heed_head(response.headers());
        }
        Ok(response)
    }

    /// Drops a copy that the answer to a HEAD shows to be out of date (RFC 9111 section 4.3.5).
    fn heed_head(&self, head: &HeaderMap) {
        let Some(item) = &self.held else { return };
        if !conditional::describes(head, &self.target.read(item).headers) {
            self.target.front.purge(&self.target.url);
        }
    }

    /// A copy, here or nearby, that may be served although the origin could not vouch for it.
    async fn stand_in(&mut self) -> Option<(Item, Stored)> {
        let here = self.stand_in_here();
        let Target { front, url, .. } = self.target;
        if here.is_some() || !self.may_use_mesh() || front.recall.borrow().is_invalidated(url) {
            return here;
        }
        match self.fetch(|key| Want { stale_ok: true, nearby_only: true, ..Want::new(key) }).await {
            Ok(Fetched::Item(item)) => self.covering(item),
            _ => None,
        }
    }

    fn stand_in_here(&self) -> Option<(Item, Stored)> {
        self.covering(self.held.clone()?)
    }

    fn covering(&self, item: Item) -> Option<(Item, Stored)> {
        let stored = self.target.read(&item);
        let covers = stored.covers_failure(&self.asked, self.target.options().offline);
        (covers && self.fits_client(&stored)).then_some((item, stored))
    }

    fn fetched(&self) -> Served {
        Served::Fetched(self.why(), self.began.elapsed())
    }

    fn why(&self) -> Forwarded {
        match (&self.held, &self.key) {
            (Some(item), _) if item.remaining().is_fresh() => Forwarded::Request,
            (Some(_), _) => Forwarded::Stale,
            (None, Some(key)) if key.variant().is_empty() => Forwarded::UriMiss,
            (None, _) => Forwarded::VaryMiss,
        }
    }

    fn serve(&self, item: &Item, mut stored: Stored, served: Served) -> Response<Payload> {
        let Target { front, url, treatment, .. } = self.target;
        if treatment.kind == Kind::Index && stored.status == StatusCode::OK {
            front.recall.borrow_mut().repositories.saw_index(url, &stored.headers);
        }
        report::served(front.name(), served, item.provenance(), &mut stored, &self.request);
        respond(&self.method, &self.request, item, stored)
    }

    fn passed(&self, mut response: Response<Payload>) -> Response<Payload> {
        report::passed(self.target.front.name(), self.why(), &mut response);
        response
    }
}

/// The origin's own error if it sent one, or else what went wrong on each way to it.
fn explain(setbacks: Vec<Setback>) -> Result<Response<Payload>, Problem> {
    let (mut mesh, mut direct) = (None, OriginError::Timeout);
    for setback in setbacks {
        match setback {
            Setback::Failing(response) => return Ok(response),
            Setback::Mesh(failure) => mesh = Some(failure),
            Setback::Unfit => mesh = Some(Failure::Refused(Refusal::NotShareable)),
            Setback::Unreached(error) => direct = error,
        }
    }
    Err(match mesh {
        Some(failure) => Problem::Everywhere(failure, direct),
        None => Problem::Origin(direct),
    })
}
