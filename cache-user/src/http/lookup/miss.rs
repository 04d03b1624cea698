//! The life of a miss: the ways to a response, and their order. The origin is asked on one of them,
//! and another is tried only if it has not answered. The last resort is a copy that is not fresh.

use cache_core::{Failure, Refusal};
use http::{Method, Response, header};

use super::Lookup;
use crate::http::attachment::Order;
use crate::http::cache_status::{Forwarded, Served};
use crate::http::error::ProxyError;
use crate::http::origin_request::has_failed;
use crate::http::pass;
use crate::http::payload::Payload;
use crate::http::policy::fields;
use crate::http::policy::storing::Identity;
use crate::http::target::Target;
use crate::http::upstream::client::OriginError;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// For an item, which any cache may have. If none has, the gateway sends the request.
    Mesh,
    /// The same, but the gateway sends nothing.
    Copy,
    /// From this node.
    Origin,
    /// From the gateway, in a pass.
    Gateway,
}

/// Why one way of getting the response did not.
pub(super) enum MissError {
    Mesh(Failure),
    /// The mesh has nothing that fits this client, though its origin may.
    Unfit,
    /// The origin's own error response.
    Failing(Response<Payload>),
    Unreached(OriginError),
}

pub(super) type Attempt = Result<Response<Payload>, MissError>;

impl Lookup<'_> {
    pub(super) async fn miss(&mut self) -> Result<Response<Payload>, ProxyError> {
        let Target { shared, url, .. } = self.target;
        let (mut errors, mut ways) = (Vec::new(), self.ways());
        for at in 0..ways.len() {
            if let [Way::Origin, ..] = ways[at..]
                && let Some(later) = ways[at..].iter().position(|&way| way == Way::Gateway)
                && self.target.is_only_by_gateway()
            {
                ways[at..=at + later].rotate_left(1);
            }
            let way = ways[at];
            let attempt = match way {
                Way::Mesh if self.may_use_mesh() => self.ask_mesh(Order::Send).await,
                Way::Copy if self.may_use_mesh() => self.ask_mesh(Order::Refuse).await,
                Way::Origin => self.ask_origin(None).await,
                Way::Gateway => match self.ask_gateway(&errors).await {
                    Some(attempt) => attempt,
                    None => continue,
                },
                Way::Mesh | Way::Copy => continue,
            };
            match attempt {
                Ok(response) => {
                    if way == Way::Mesh && errors.iter().any(is_unconnected) {
                        self.target.set_only_by_gateway(true);
                    }
                    shared.url_state.borrow_mut().set_unreachable(url, false);
                    shared.url_state.borrow_mut().set_superseded(url, false);
                    return Ok(response);
                }
                Err(MissError::Mesh(Failure::Refused(Refusal::NotShareable)))
                    if way == Way::Copy =>
                {
                    continue;
                }
                Err(error) => errors.push(error),
            }
            let has_seen_request = match errors.last() {
                Some(MissError::Failing(_)) => true,
                Some(MissError::Unreached(error)) => {
                    !error.is_unsent() || matches!(way, Way::Mesh | Way::Copy)
                }
                Some(MissError::Mesh(Failure::Refused(Refusal::OriginFailed))) => {
                    way == Way::Gateway || self.gateway_has_sent || self.local_fallback().is_some()
                }
                _ => false,
            };
            if has_seen_request {
                break;
            }
        }
        let answered = errors.iter().any(|error| match error {
            MissError::Mesh(failure) => *failure == Failure::Refused(Refusal::NotShareable),
            MissError::Failing(_) | MissError::Unfit => true,
            MissError::Unreached(_) => false,
        });
        shared.url_state.borrow_mut().set_unreachable(url, !answered);
        let has_response = errors.iter().any(|error| matches!(error, MissError::Failing(_)));
        self.is_origin_up = !has_response && answered;
        // It is most likely a radio station, of which no router has a copy.
        let is_raw = |error: &_| matches!(error, MissError::Failing(it) if it.headers().contains_key(fields::RAW));
        let copy = if errors.iter().any(is_raw) {
            self.local_fallback()
        } else {
            self.fallback(has_response).await
        };
        match copy {
            Some(item) => {
                self.deliver(item, Served::Fallback(self.why())).await.or_else(|_| explain(errors))
            }
            None => explain(errors),
        }
    }

    fn ways(&self) -> Vec<Way> {
        use Way::{Copy, Gateway, Mesh, Origin};
        let Target { shared, url, .. } = self.target;
        if shared.url_state.borrow().is_unshareable(url) {
            return vec![Origin, Gateway, Mesh];
        }
        // A published folder has no origin to try first.
        if shared.cache.has_server_for(url.authority()) {
            return vec![Mesh, Origin, Gateway];
        }
        let is_same_without =
            || self.target.is_asked_neutrally() || self.target.is_only_by_gateway();
        match Identity::of(&self.request) {
            _ if self.method == Method::HEAD => vec![Origin, Copy, Gateway, Mesh],
            Identity::Authorization => vec![Origin, Gateway, Mesh],
            Identity::Cookie if !is_same_without() => vec![Copy, Origin, Mesh],
            _ => vec![Mesh, Origin, Gateway],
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
            MissError::Mesh(failure) => *failure == Failure::Refused(Refusal::NotShareable),
            MissError::Unreached(error) => error.is_unsent(),
            MissError::Unfit | MissError::Failing(_) => true,
        };
        !self.in_background
            && pass::is_allowed(&self.method, &self.request)
            && errors.iter().all(leaves_hope)
    }

    async fn ask_gateway(&self, errors: &[MissError]) -> Option<Attempt> {
        let request = self.may_pass(errors).then_some(&self.request)?;
        let passed = pass::send(self.target, &self.method, request, self.why(), None).await;
        let worked = matches!(passed, Some(Ok(_)));
        if errors.iter().any(is_unconnected) || !worked {
            self.target.set_only_by_gateway(worked);
        }
        Some(passed?.map_err(MissError::Mesh).and_then(unless_failed))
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

pub(super) fn unless_failed(response: Response<Payload>) -> Attempt {
    if has_failed(&response) { Err(MissError::Failing(response)) } else { Ok(response) }
}

fn is_unconnected(error: &MissError) -> bool {
    matches!(error, MissError::Unreached(_))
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
