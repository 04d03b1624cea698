//! The life of a miss: the ways to a response. The origin is asked on one of them, and another is
//! tried only if that has failed or its source is down. The last resort is a copy that is not fresh.

use std::time::Instant;

use cache_core::sources::Way;
use cache_core::{Failure, Refusal, timers};
use http::{Method, Response, header};

use super::Lookup;
use super::race::{BusyWait, Event, Race};
use crate::message::payload::Payload;
use crate::proxy::cache_status::{Forwarded, Served};
use crate::proxy::error::ProxyError;
use crate::proxy::fill::split::is_long;
use crate::proxy::target::Target;
use crate::proxy::via_gateway::attachment::Order;
use crate::proxy::via_gateway::unshared;
use crate::rules::fields;
use crate::rules::kinds::FileKind;
use crate::rules::storing::Identity;
use crate::upstream::error::{OriginError, has_failed};

/// Why one way of getting the response did not.
pub(super) enum MissError {
    Mesh(Failure),
    /// The mesh has nothing that fits this client, though its origin may.
    Unfit,
    /// The origin's own error response.
    Failing(Response<Payload>),
    Unreached(OriginError),
    /// There is no gateway, or it cannot connect to the origin.
    Unpassed,
}

impl MissError {
    fn is_busy(&self) -> bool {
        matches!(self, Self::Mesh(Failure::Refused(Refusal::Busy)))
    }
}

pub(super) type WayOutcome = Result<Response<Payload>, MissError>;

impl Lookup<'_> {
    pub(super) async fn miss(&mut self) -> Result<Response<Payload>, ProxyError> {
        let mut busy = BusyWait::new();
        loop {
            match self.try_each_way(busy.has_time()).await {
                Err(error) if busy.is_worth_repeating(&error).await => {}
                answered => return answered,
            }
        }
    }

    async fn try_each_way(&mut self, may_repeat: bool) -> Result<Response<Payload>, ProxyError> {
        let (mut race, mut errors) = (Race::new(self.target, &self.ways()), Vec::new());
        while let Some(event) = race.next(|| self.is_delivering.get()).await {
            match event {
                // A full queue is no outage.
                Event::Start(Way::Stale)
                    if may_repeat
                        && errors.iter().any(MissError::is_busy)
                        && !self.target.outlook().is_outage() =>
                {
                    race.plan.end(Way::Stale);
                }
                Event::Start(way) if self.is_worth_trying(way, &errors) => {
                    let (mut lookup, findings) = (self.clone(), self.findings(&mut errors).await);
                    race.run(way, async move { (lookup.attempt(way, findings).await, lookup) });
                }
                Event::Start(way) => race.plan.end(way),
                Event::Ended(_, (Ok(response), lookup)) => {
                    *self = lookup;
                    return Ok(response);
                }
                Event::Ended(way, (Err(error), lookup)) => {
                    self.is_delivering.set(false);
                    if way == Way::Stale {
                        continue;
                    }
                    *self =
                        Lookup { has_claimed: self.has_claimed || lookup.has_claimed, ..lookup };
                    if self.may_have_sent(way, &error) {
                        race.plan.stop_sending();
                    }
                    let is_miss =
                        matches!(error, MissError::Mesh(Failure::Refused(Refusal::NotShareable)));
                    errors.extend((way != Way::Copy || !is_miss).then_some(error));
                }
            }
        }
        errors.extend(race.is_running().then_some(MissError::Mesh(Failure::Unreachable)));
        explain(self.target, errors)
    }

    /// In the order that is best while every source is up.
    fn ways(&self) -> Vec<Way> {
        use Way::{Copy, Gateway, Mesh, Origin};
        let Target { state, url, .. } = self.target;
        let is_same_without =
            || self.target.is_asked_neutrally() || self.target.outlook().prefers_gateway;
        let mut ways = match Identity::of(&self.request) {
            _ if state.url_state.borrow().is_unshareable(url) => vec![Origin, Gateway, Mesh],
            // A published folder has no origin to try first.
            _ if state.cache.has_server_for(url.authority()) => vec![Mesh, Origin, Gateway],
            // What is only passed on needs no room.
            _ if self.target.for_client && !state.cache.has_room_to_gather() => {
                vec![Origin, Gateway, Mesh]
            }
            _ if self.method == Method::HEAD
                && self.target.resource.is_some_and(|it| it.kind() != FileKind::Index) =>
            {
                vec![Copy, Origin, Gateway, Mesh]
            }
            _ if self.method == Method::HEAD => vec![Origin, Copy, Gateway, Mesh],
            Identity::Authorization => vec![Origin, Gateway, Mesh],
            Identity::Cookie if !is_same_without() => vec![Copy, Origin, Mesh],
            _ => vec![Mesh, Origin, Gateway],
        };
        ways.extend((!self.is_validating).then_some(Way::Stale));
        ways
    }

    fn is_worth_trying(&self, way: Way, errors: &[MissError]) -> bool {
        match way {
            Way::Mesh | Way::Copy => self.may_use_mesh(),
            Way::Gateway => self.may_pass(errors),
            _ => true,
        }
    }

    async fn findings(&self, errors: &mut [MissError]) -> Findings {
        let response = errors.iter_mut().find_map(|error| match error {
            MissError::Failing(response) => Some(response),
            _ => None,
        });
        let is_answer = |error: &MissError| {
            matches!(
                error,
                MissError::Unfit | MissError::Mesh(Failure::Refused(Refusal::NotShareable))
            )
        };
        let Some(response) = response else {
            return if errors.iter().any(is_answer) {
                Findings::Unfit
            } else {
                Findings::Unreached
            };
        };
        if response.headers().contains_key(fields::IMPOSTOR) {
            Findings::Impostor
        } else if response.headers().contains_key(fields::RAW) || is_long(response).await {
            Findings::Streaming
        } else {
            Findings::Failing
        }
    }

    async fn attempt(&mut self, way: Way, findings: Findings) -> WayOutcome {
        let Target { state, url, .. } = self.target;
        let began = Instant::now();
        let attempt = match way {
            Way::Mesh => Box::pin(self.ask_mesh(Order::Send)).await,
            Way::Copy => Box::pin(self.ask_mesh(Order::Refuse)).await,
            Way::Origin => Box::pin(self.ask_origin(None)).await,
            Way::Gateway => Box::pin(self.ask_gateway()).await,
            _ => return Box::pin(self.fall_back(findings)).await,
        };
        // A stale copy from the gateway proves nothing: the origin may have sent an error.
        let is_unreached = !self.gateway_has_sent
            && matches!(attempt, Err(MissError::Mesh(Failure::Refused(Refusal::OriginFailed))));
        // A failure that is quick costs nothing to find again.
        if is_unreached && began.elapsed() >= timers::LATE {
            self.target.hear_through_server(false);
        }
        if attempt.is_ok() {
            state.url_state.borrow_mut().set_superseded(url, false);
        }
        attempt
    }

    /// Whether the origin may have seen the request on the `way` that ended in `error`.
    fn may_have_sent(&self, way: Way, error: &MissError) -> bool {
        match error {
            MissError::Failing(_) => true,
            MissError::Unreached(error) => {
                !error.is_unsent() || matches!(way, Way::Mesh | Way::Copy)
            }
            MissError::Mesh(Failure::Refused(Refusal::OriginFailed)) => {
                way == Way::Gateway || self.gateway_has_sent || self.local_fallback().is_some()
            }
            _ => false,
        }
    }

    pub(super) fn may_use_mesh(&self) -> bool {
        // A request that another of these daemons sent may be the very fetch that the mesh waits on.
        self.key.is_some() && !self.asked.no_store && !fields::has_passed_daemon(&self.request)
    }

    /// Whether the gateway may be asked to pass the request on, as far as `errors` tell.
    fn may_pass(&self, errors: &[MissError]) -> bool {
        let leaves_hope = |error: &MissError| match error {
            MissError::Mesh(Failure::Refused(Refusal::OriginFailed)) => !self.has_claimed,
            MissError::Mesh(failure) => {
                matches!(failure, Failure::Refused(Refusal::NotShareable | Refusal::Busy))
            }
            MissError::Unreached(error) => error.is_unsent(),
            MissError::Unfit | MissError::Failing(_) | MissError::Unpassed => true,
        };
        !self.in_background
            && unshared::is_allowed(&self.method, &self.request)
            && errors.iter().all(leaves_hope)
    }

    async fn ask_gateway(&self) -> WayOutcome {
        let passed =
            unshared::send(self.target, &self.method, &self.request, self.why(), None).await;
        let response = passed.ok_or(MissError::Unpassed)?.map_err(MissError::Mesh)?;
        self.target.hear_through_server(true);
        unless_failed(response)
    }

    pub(super) fn fetched(&self) -> Served {
        Served::Fetched(self.why(), self.began)
    }

    pub(super) fn why(&self) -> Forwarded {
        match (&self.held, &self.key) {
            (Some(item), _) if item.remaining().is_fresh() => Forwarded::Request,
            (Some(_), _) => Forwarded::Stale,
            (None, Some(key)) if key.variant().is_empty() => Forwarded::UriMiss,
            (None, _) => Forwarded::VaryMiss,
        }
    }

    pub(super) fn is_ranged(&self) -> bool {
        self.request.contains_key(header::RANGE)
    }
}

pub(super) fn unless_failed(response: Response<Payload>) -> WayOutcome {
    if has_failed(&response) { Err(MissError::Failing(response)) } else { Ok(response) }
}

/// The origin's own error if it sent one, or else what went wrong on each way to it.
fn explain(target: &Target, errors: Vec<MissError>) -> Result<Response<Payload>, ProxyError> {
    let (mut mesh, mut direct) = (None, OriginError::Timeout);
    let is_busy = errors.iter().any(MissError::is_busy);
    for error in errors {
        match error {
            MissError::Failing(response) => return Ok(response),
            MissError::Mesh(failure) => mesh = Some(failure),
            MissError::Unfit => mesh = Some(Failure::Refused(Refusal::NotShareable)),
            MissError::Unreached(error) => direct = error,
            MissError::Unpassed => {}
        }
    }
    let mesh = mesh.map(|it| {
        if is_busy && it == Failure::Unreachable { Failure::Refused(Refusal::Busy) } else { it }
    });
    Err(ProxyError::unreached(target, mesh, direct))
}

/// What the other ways have shown of the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Findings {
    Unreached,
    /// Something else has answered in its place.
    Impostor,
    /// It has sent an error.
    Failing,
    /// What it sends is a radio station's stream or a long error, and would pile up during a search.
    Streaming,
    /// It has answered, though not in a way that fits this client.
    Unfit,
}
