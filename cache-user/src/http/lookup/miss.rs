//! The life of a miss: the mesh, then the origin itself or through the gateway, and last the
//! fallback.

use cache_core::{Addr, Failure, FetchOptions, FetchRequest, Key, Refusal};
use http::{Method, Response, StatusCode, header};
use tokio::task::spawn_local;

use super::Lookup;
use crate::engine::{Fetched, Item, WritePermit};
use crate::http::cache_status::{self, Forwarded, Served};
use crate::http::error::ProxyError;
use crate::http::fill::{self, FillOutcome, ItemFill};
use crate::http::payload::Payload;
use crate::http::policy::kinds::Kind;
use crate::http::policy::reuse::Reuse;
use crate::http::policy::storing::is_failure;
use crate::http::policy::{fields, range, vary};
use crate::http::refused::SLOW;
use crate::http::shared::VIA_NAME;
use crate::http::target::Target;
use crate::http::upstream::client::OriginError;
use crate::http::{alias, forward, manifest, marker, pass};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// For an item, which any cache may have.
    Mesh,
    /// From this node, with the client's own fields.
    Origin,
    /// The same from the gateway.
    Gateway,
}

/// Why one way of getting the response did not.
enum MissError {
    Mesh(Failure),
    /// The mesh has nothing that fits this client, though its origin may.
    Unfit,
    /// The origin's own error response.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

type Attempt = Result<Response<Payload>, MissError>;

impl Lookup<'_> {
    pub(super) async fn miss(&mut self) -> Result<Response<Payload>, ProxyError> {
        let Target { shared, url, .. } = self.target;
        let mut errors = Vec::new();
        let mut ways = if self.is_for_the_mesh() {
            [Way::Mesh, Way::Origin, Way::Gateway]
        } else if shared.url_state.borrow().is_unshareable(url) {
            [Way::Origin, Way::Gateway, Way::Mesh]
        } else {
            [Way::Origin, Way::Mesh, Way::Gateway]
        };
        for at in 0..ways.len() {
            if let [Way::Origin, ..] = ways[at..]
                && let Some(later) = ways[at..].iter().position(|&way| way == Way::Gateway)
                && self.prefers_gateway(&errors)
            {
                ways[at..=at + later].rotate_right(1);
            }
            let way = ways[at];
            let attempt = match way {
                Way::Mesh if self.may_use_mesh() => self.ask_mesh().await,
                Way::Origin => self.ask_origin(None).await,
                Way::Gateway => match self.ask_gateway(&errors).await {
                    Some(attempt) => attempt,
                    None => continue,
                },
                Way::Mesh => continue,
            };
            match attempt {
                Ok(response) => {
                    shared.url_state.borrow_mut().set_unreachable(url, false);
                    shared.url_state.borrow_mut().set_superseded(url, false);
                    return Ok(response);
                }
                Err(error) => errors.push(error),
            }
            // The origin has been tried, by this node or for it.
            let tried = match errors.last() {
                Some(MissError::Failing(_)) => true,
                Some(MissError::Unreached(_)) => way == Way::Mesh,
                Some(MissError::Mesh(Failure::Refused(Refusal::OriginFailed))) => {
                    way == Way::Gateway || self.local_fallback().is_some()
                }
                _ => false,
            };
            if tried {
                break;
            }
        }
        let answered = errors.iter().any(|error| match error {
            MissError::Mesh(failure) => *failure == Failure::Refused(Refusal::NotShareable),
            MissError::Failing(_) | MissError::Unfit => true,
            MissError::Unreached(_) => false,
        });
        shared.url_state.borrow_mut().set_unreachable(url, !answered);
        match self.fallback().await {
            Some(item) => {
                self.deliver(item, Served::Fallback(self.why())).await.or_else(|_| explain(errors))
            }
            None => explain(errors),
        }
    }

    /// Whether the response is likely to be one that the mesh can share.
    fn is_for_the_mesh(&self) -> bool {
        let Target { shared, url, .. } = self.target;
        let plain = self.method == Method::GET && !self.request.contains_key(header::AUTHORIZATION);
        // A published folder has no origin to try first.
        (plain || shared.cache.has_server_for(url.authority()))
            && !shared.url_state.borrow().is_unshareable(url)
    }

    pub(super) fn may_use_mesh(&self) -> bool {
        // A request that another of these daemons sent may be the very fetch that the mesh waits on.
        let ours =
            |hop: &[u8]| hop.get(4..).is_some_and(|name| name.starts_with(VIA_NAME.as_bytes()));
        self.key.is_some()
            && !self.asked.no_store
            && !fields::members(&self.request, header::VIA).any(ours)
    }

    /// Whether the gateway may be asked to pass the request on, as far as `errors` tell.
    fn may_pass(&self, errors: &[MissError]) -> bool {
        let leaves_hope = |error: &MissError| match error {
            MissError::Mesh(failure) => {
                matches!(failure, Failure::Refused(Refusal::NotShareable | Refusal::OriginFailed))
            }
            MissError::Unreached(error) => error.is_unsent(),
            MissError::Unfit | MissError::Failing(_) => true,
        };
        !self.in_background
            && pass::is_allowed(&self.method, &self.request)
            && errors.iter().all(leaves_hope)
    }

    /// Whether the gateway goes before the origin: this node could not connect to that lately, or
    /// the gateway has waited long for it, and has kept what came of that.
    fn prefers_gateway(&self, errors: &[MissError]) -> bool {
        let waited = matches!(errors, [MissError::Mesh(_)]) && self.began.elapsed() >= SLOW;
        waited || self.target.is_only_by_gateway()
    }

    async fn ask_gateway(&self, errors: &[MissError]) -> Option<Attempt> {
        let refused = errors.iter().any(|error| matches!(error, MissError::Mesh(_)));
        let request = self.may_pass(errors).then(|| self.request.clone())?;
        let passed = pass::send(self.target, &self.method, request, self.why(), refused).await;
        let unconnected = errors.iter().any(|error| matches!(error, MissError::Unreached(_)));
        let worked = matches!(passed, Some(Ok(_)));
        if unconnected || !worked {
            self.target.set_only_by_gateway(worked);
        }
        Some(match passed? {
            Ok(response) if is_failure(response.status()) => Err(MissError::Failing(response)),
            passed => passed.map_err(MissError::Mesh),
        })
    }

    async fn ask_mesh(&mut self) -> Attempt {
        let Target { shared, url, treatment, .. } = self.target;
        let mut reload = self.asked.no_cache
            || self.asked.max_age == Some(0)
            || treatment.kind == Kind::Index
            || self.held.as_ref().is_some_and(|item| item.remaining().is_fresh())
            || shared.url_state.borrow().is_invalidated(url);
        alias::introduce(self.target).await;
        loop {
            let item = match self
                .fetch(None, |key| FetchRequest { reload, ..FetchRequest::new(key) })
                .await
                .ok_or(MissError::Unfit)?
            {
                Fetched::Item(item) => item,
                Fetched::FromOrigin(permit) => return self.ask_origin(Some(permit)).await,
                Fetched::Failed(failure) => {
                    if failure == Failure::Refused(Refusal::NotShareable) {
                        self.note_unshareable();
                    }
                    return Err(MissError::Mesh(failure));
                }
            };
            let stored = self.target.read(&item);
            if !self.fits_client(&stored) {
                return Err(MissError::Unfit);
            }
            // An expired item comes only from a server that has just been to the origin.
            if reload || !item.remaining().is_fresh() || self.reuse(&stored) == Reuse::Serve {
                match self.deliver(item, self.fetched()).await {
                    Ok(response) => return Ok(response),
                    Err(failure @ Failure::Refused(Refusal::OriginFailed | Refusal::Busy)) => {
                        return Err(MissError::Mesh(failure));
                    }
                    Err(failure) if reload => return Err(MissError::Mesh(failure)),
                    // The copy was bad, or its pieces are of a version that is gone.
                    Err(_) => {}
                }
            }
            reload = true;
        }
    }

    /// Fetches this request's item, by way of its marker if it has one. `None` if no item can fit.
    pub(super) async fn fetch(
        &mut self,
        holder: Option<Addr>,
        want: impl Fn(Key) -> FetchRequest,
    ) -> Option<Fetched> {
        let cache = &self.target.shared.cache;
        loop {
            let key = self.key.clone()?;
            let mut options = FetchOptions::default();
            options.first_pieces = range::first_pieces(&self.request);
            options.holder = holder;
            let fetched = cache.fetch(want(key.clone()), options).await;
            let Fetched::Item(item) = &fetched else { return Some(fetched) };
            let selecting = match marker::read(item) {
                Some(marked) => {
                    Some(marked).filter(|it| key.variant().is_empty() && !it.is_empty())
                }
                None => match self.narrower(item) {
                    None => return Some(fetched),
                    narrower => narrower,
                },
            };
            let variant = selecting.and_then(|selecting| selecting.variant(&self.request));
            self.key = variant.map(|variant| self.target.key(&variant));
        }
    }

    fn note_unshareable(&mut self) {
        let Target { shared, url, .. } = self.target;
        shared.url_state.borrow_mut().found_unshareable(url);
        if self.key.as_ref().is_some_and(|key| !key.variant().is_empty()) {
            // The marker may be out of date.
            shared.cache.purge(url.as_str());
            shared.url_state.borrow_mut().set_wants_origin(url, false);
            (self.key, self.held) = (Some(self.target.key("")), None);
        }
    }

    /// Goes to the origin with the client's own fields.
    async fn ask_origin(&self, permit: Option<WritePermit>) -> Attempt {
        if self.target.by_alias {
            // What comes from one URL is not stored under another on a third party's word.
            permit.into_iter().for_each(|permit| permit.refuse(Refusal::NotShareable));
            return self.forward().await;
        }
        let is_narrow = fields::NARROWING.iter().any(|name| self.request.contains_key(name));
        let as_it_came = self.method == Method::HEAD || (is_narrow && !self.is_for_the_mesh());
        let Some(key) = self.key.clone().filter(|_| permit.is_some() || !as_it_came) else {
            return self.forward().await;
        };
        let stale = permit.as_ref().map_or_else(|| self.held.clone(), WritePermit::stale);
        let (target, files, request) = (
            self.target.following(manifest::names(&key, &fields::FOLLOW)),
            self.files.clone(),
            vary::shared_request(&self.request),
        );
        // In a task of its own: others may be waiting, and this client may hang up.
        let first_pieces = range::first_pieces(&self.request);
        let fill = async move {
            ItemFill::new(&target, &files, key, stale, request, permit)
                .ask_origin(first_pieces)
                .await
        };
        let outcome = spawn_local(fill).await;
        match outcome.map_err(|_| MissError::Unfit)? {
            FillOutcome::Shared(item, withheld) => {
                if let Some(part) = self.part_of_unkept(&item).await {
                    return Ok(part);
                }
                let Ok(mut response) = self.deliver(item, self.fetched()).await else {
                    return self.forward().await;
                };
                response.headers_mut().extend(withheld);
                Ok(response)
            }
            FillOutcome::Unshared(whole) if is_narrow && whole.status() == StatusCode::OK => {
                drop(whole);
                self.forward().await
            }
            FillOutcome::Unshared(response) => Ok(self.passed(response)),
            FillOutcome::Failing(response) => Err(MissError::Failing(self.passed(response))),
            FillOutcome::Unreached(error) => Err(MissError::Unreached(error)),
        }
    }

    /// Fetching all of a body for one range of it is worth while only if the body is kept.
    async fn part_of_unkept(&self, item: &Item) -> Option<Response<Payload>> {
        if item.provenance().stored
            || item.whole().is_some()
            || manifest::is_manifest(item)
            || !self.request.contains_key(header::RANGE)
        {
            return None;
        }
        self.forward().await.ok().filter(|part| part.status() == StatusCode::PARTIAL_CONTENT)
    }

    /// Sends the request just as it came, and stores nothing.
    async fn forward(&self) -> Attempt {
        let forwarded =
            forward::directly(self.target, &self.method, self.request.clone(), Payload::EMPTY);
        let response = forwarded.await.map_err(MissError::Unreached)?;
        if is_failure(response.status()) {
            return Err(MissError::Failing(response));
        }
        if self.method == Method::HEAD
            && response.status() == StatusCode::OK
            && !self.target.by_alias
            && let Some(held) = &self.held
        {
            fill::update_from_head(
                self.target,
                self.files,
                held,
                vary::shared_request(&self.request),
                response.headers(),
                self.began,
            );
        }
        Ok(response)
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

    fn passed(&self, mut response: Response<Payload>) -> Response<Payload> {
        cache_status::passed(self.target.shared.name(), self.why(), &mut response);
        response
    }
}

/// The origin's own error if it sent one, or else what went wrong on each way to it.
fn explain(errors: Vec<MissError>) -> Result<Response<Payload>, ProxyError> {
    let (mut mesh, mut direct) = (None, OriginError::Timeout);
    for error in errors {
        match error {
            MissError::Failing(response) => return Ok(response),
            MissError::Mesh(failure) => mesh = Some(failure),
            MissError::Unfit => mesh = Some(Failure::Refused(Refusal::NotShareable)),
            MissError::Unreached(error) => direct = error,
        }
    }
    Err(match mesh {
        Some(failure) => ProxyError::Everywhere(failure, direct),
        None => ProxyError::Origin(direct),
    })
}
