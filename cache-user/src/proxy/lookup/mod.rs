//! A GET or HEAD: answered from this node's store if the copy there will do.

mod fallback;
mod file;
mod mesh;
mod miss;
mod origin;
mod race;
mod ranges;
pub(crate) mod uncached;
mod variants;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use cache_core::{BodyHash, Failure, Key, Provenance, Refusal};
use http::{HeaderMap, Method, Response, StatusCode};

use super::cache_status::{self, Answered, Served};
use super::error::ProxyError;
use super::fill::pieces::LargeFiles;
use super::items::respond::respond;
use super::items::{manifest, vary_marker};
use super::target::Target;
use crate::engine::{Item, ReadError};
use crate::message::payload::Payload;
use crate::rules::conditional::{self, Precondition};
use crate::rules::directives::Directives;
use crate::rules::kinds::FileKind;
use crate::rules::reuse::{Reuse, StoredHead};
use crate::rules::storing::{self, Identity};
use crate::rules::{fields, unkeyed, vary};
use crate::runtime::task;

/// Each way of a miss works on a clone.
#[derive(Clone)]
pub(crate) struct Lookup<'a> {
    target: &'a Target,
    files: &'a LargeFiles,
    method: Method,
    request: HeaderMap,
    asked: Directives,
    /// `None` once a marker has shown that this request's response is for it alone.
    key: Option<Key>,
    /// This node's copy, which would not do as it was.
    held: Option<Item>,
    /// No client waits for the response.
    in_background: bool,
    began: Instant,
    /// Whether its range is widened to whole pieces, once that has been decided.
    widens: Option<bool>,
    /// The gateway has sent the request, and the origin has not answered it.
    gateway_has_sent: bool,
    /// The gateway has been asked what came of the request.
    has_claimed: bool,
    /// It has answered, though not in a way that fits this client.
    is_origin_up: bool,
    /// The gateway has been asked whether the rest of the large file can be had.
    has_confirmed: bool,
    /// The origin cannot be reached, and what is served has not been validated.
    is_cut_off: bool,
    /// Its client has had a stale copy already.
    is_validating: bool,
    /// One of its ways has found the response.
    is_delivering: Rc<Cell<bool>>,
}

impl<'a> Lookup<'a> {
    pub(crate) fn new(
        target: &'a Target,
        files: &'a LargeFiles,
        method: Method,
        request: HeaderMap,
    ) -> Self {
        let asked = Directives::of_request(&request);
        Self {
            target,
            files,
            method,
            request,
            asked,
            key: Some(target.key("")),
            held: None,
            in_background: false,
            began: Instant::now(),
            widens: None,
            gateway_has_sent: false,
            has_claimed: false,
            is_origin_up: false,
            has_confirmed: false,
            is_cut_off: false,
            is_validating: false,
            is_delivering: Rc::default(),
        }
    }

    /// No client waits for the response, so that of a large file has no body.
    pub(crate) fn for_nobody(self) -> Self {
        Self { in_background: true, ..self }
    }

    pub(crate) async fn answer(&mut self) -> Result<Response<Payload>, ProxyError> {
        self.find_held();
        if let (None, Some(key)) = (&self.held, &self.key)
            && self.target.state.cache.outwait_read(key.id()).await
        {
            self.find_held();
        }
        if let Some(item) = &self.held.clone() {
            let stored = self.target.read(item);
            let mut reuse = self.reuse(item, &stored);
            if reuse == Reuse::Validate && self.serves_in_outage(item, &stored) {
                (reuse, self.is_cut_off) = (Reuse::ServeAndValidate, true);
            }
            if reuse == Reuse::ServeAndValidate {
                self.validate_behind();
            }
            if reuse != Reuse::Validate && !manifest::is_manifest(item) {
                self.target.state.cache.touch(item);
                return Ok(self.serve(item, stored, Served::Held));
            }
            if reuse != Reuse::Validate && self.in_background {
                return Ok(Response::new(Payload::EMPTY));
            }
            if reuse != Reuse::Validate {
                match Box::pin(self.serve_file(item, stored, Served::Held)).await {
                    Ok(response) => return Ok(response),
                    Err(_) => self.find_held(),
                }
            }
        }
        self.is_cut_off = false;
        if self.asked.only_if_cached {
            return Err(ProxyError::NotCached);
        }
        let response = Box::pin(self.miss()).await?;
        self.is_delivering.set(false);
        let Some(key) = self.followed_key(&response) else { return Ok(response) };
        (self.held, self.key) = (self.target.state.cache.stored(&key.id()), Some(key));
        Box::pin(self.miss()).await
    }

    pub(crate) fn into_request(self) -> HeaderMap {
        self.request
    }

    /// The key that the request has come to, and what is stored under it now.
    pub(crate) fn into_held(mut self) -> (Option<Key>, Option<Item>) {
        self.find_held();
        (self.key, self.held)
    }

    /// What is in memory under the bare URL.
    pub(crate) fn unvaried(&self) -> Option<Item> {
        self.target.state.cache.stored_in_memory(&self.key.as_ref()?.id())
    }

    /// The fields of a 200 from `item`, if only time and a request's unkeyed fields can make it unfit.
    pub(crate) fn plain_hit(&self, item: &Item) -> Option<HeaderMap> {
        let stored = self.target.read(item);
        let plain = stored.status == StatusCode::OK
            && !manifest::is_manifest(item)
            && stored.is_fresh()
            && self.reuse_by_time(&stored) == Reuse::Serve;
        plain.then(|| self.serve(item, stored, Served::Held).into_parts().0.headers)
    }

    fn find_held(&mut self) {
        let held = |key: &Option<Key>| self.target.state.cache.stored(&key.as_ref()?.id());
        self.held = held(&self.key);
        let selecting = match (&self.held, &self.key) {
            (None, Some(key)) if key.variant().is_empty() => self.expected_variant(),
            (held, _) => held.as_ref().and_then(vary_marker::read),
        };
        if let Some(selecting) = selecting {
            self.key = selecting.variant(&self.request).map(|variant| self.target.key(&variant));
            self.held = held(&self.key);
        }
        while let Some(selecting) = self.held.as_ref().and_then(|item| self.narrower(item)) {
            self.key = selecting.variant(&self.request).map(|variant| self.target.key(&variant));
            self.held = held(&self.key);
        }
    }

    fn reuse(&self, item: &Item, stored: &StoredHead) -> Reuse {
        if self.is_for_these_fields(item, stored) {
            self.reuse_by_time(stored)
        } else {
            Reuse::Validate
        }
    }

    /// Whether no other client's fields can have shaped it.
    fn is_for_these_fields(&self, item: &Item, stored: &StoredHead) -> bool {
        !stored.headers.contains_key(unkeyed::ASKED_WITH) || {
            let keyed = unkeyed::keyed(item.head().key().variant(), &stored.headers);
            self.target.unkeyed(&self.request, &keyed).fits(&stored.headers)
        }
    }

    /// The RFC's verdict, made stricter for package repositories.
    fn reuse_by_time(&self, stored: &StoredHead) -> Reuse {
        let Target { state, url, treatment, .. } = self.target;
        let predates_index =
            || state.url_state.borrow().repositories.predates_index(url, &stored.headers);
        let doubted = match treatment.kind {
            FileKind::Index => true,
            FileKind::Package | FileKind::Firmware => predates_index(),
            // Beside an index it may be a package of an unknown format, or any file of a web site.
            FileKind::Plain => predates_index() && !stored.states_lifetime(),
            _ => false,
        };
        // If-Match is the origin's to refuse: the client may know of a newer version than this.
        let outdated =
            conditional::evaluate(&self.request, &stored.headers) == Precondition::Failed;
        if doubted || outdated || !self.fits_client(stored) {
            return Reuse::Validate;
        }
        stored.reuse(&self.asked)
    }

    /// Once an origin is known to be out of reach, a request for which a stale copy will do does not
    /// wait to find that out again.
    fn serves_in_outage(&self, item: &Item, stored: &StoredHead) -> bool {
        self.target.outlook().is_outage()
            && !self.asked.only_if_cached
            && !self.target.may_yield_to_pin(item)
            && (stored.status.is_success() || self.is_for_these_fields(item, stored))
            && self.covers(stored, true)
    }

    /// stale-while-revalidate: the same lookup again, for nobody.
    fn validate_behind(&self) {
        let Some(key) = self.key.clone() else { return };
        if !self.target.state.url_state.borrow_mut().begin_validating(key.id(), self.is_cut_off) {
            return;
        }
        let (target, files, request) =
            (self.target.clone(), self.files.clone(), vary::whole_request(&self.request));
        task::spawn(async move {
            let mut lookup = Lookup::new(&target, &files, Method::GET, request).for_nobody();
            lookup.is_validating = true;
            lookup.find_held();
            if let Ok(response) = lookup.miss().await {
                response.into_body().drain().await;
            }
            target.state.url_state.borrow_mut().end_validating(key.id());
        });
    }

    /// A gateway asks without the client's credentials, so its answer may be meant for strangers.
    fn fits_client(&self, stored: &StoredHead) -> bool {
        // A redirect may have led to a login page.
        let is_package = self.target.treatment.same_for_all
            && stored.status == StatusCode::OK
            && !(stored.headers.contains_key(fields::SOURCE) && storing::is_page(&stored.headers));
        Identity::of(&self.request) == Identity::Anonymous
            || is_package
            || stored.is_declared_shareable()
    }

    /// Answers with an item that has been fetched, once it is verified.
    async fn deliver(&mut self, item: Item, served: Served) -> Result<Response<Payload>, Failure> {
        self.is_delivering.set(true);
        let whole = self.is_ranged() || self.target.treatment.kind == FileKind::Index;
        let item = item.for_client(whole).await;
        let item = item.map_err(|error| match error {
            ReadError::Failed(failure) => failure,
            _ => Failure::Refused(Refusal::NotHeld),
        })?;
        let stored = self.target.read(&item);
        match manifest::is_manifest(&item) {
            // A large file's pieces are fetched when somebody reads them.
            true if self.in_background => Ok(Response::new(Payload::EMPTY)),
            true => Box::pin(self.serve_file(&item, stored, served)).await,
            false => Ok(self.serve(&item, stored, served)),
        }
    }

    fn serve(&self, item: &Item, mut stored: StoredHead, served: Served) -> Response<Payload> {
        let answered = self.report(item, served, item.provenance(), &mut stored);
        let mut response = respond(&self.method, &self.request, item, stored);
        response.extensions_mut().insert(answered);
        response
    }

    fn report(
        &self,
        item: &Item,
        served: Served,
        source: &Provenance,
        stored: &mut StoredHead,
    ) -> Answered {
        let Target { state, url, treatment, resource, .. } = self.target;
        // A registry replaces no file.
        if treatment.kind == FileKind::Index
            && stored.status == StatusCode::OK
            && resource.is_none()
        {
            // One that is still on its way from the origin has no hash yet, and counts as changed.
            let body = item.verified_hash().unwrap_or(BodyHash(rand::random()));
            state.url_state.borrow_mut().repositories.saw_index(url, &stored.headers, body);
        }
        // Its lifetime is only a guess, for want of a validation.
        if treatment.kind == FileKind::Index && self.is_cut_off && !stored.states_lifetime() {
            stored.lifetime = stored.lifetime.min(stored.age);
        }
        cache_status::served(state.name(), served, (source, item.body_len()), stored, &self.request)
    }
}
