//! The errors that the proxy itself answers with.

use cache_core::sources::Condition;
use cache_core::{Failure, Refusal};
use http::{HeaderValue, Response, StatusCode, header};
use hyper::ext::ReasonPhrase;

use super::target::Target;
use crate::message::payload::Payload;
use crate::rules::url::UrlError;
use crate::upstream::error::OriginError;

/// The seconds after which a client that was turned away may try again.
pub(crate) const RETRY_AFTER: u32 = 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ProxyError {
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("this is a proxy: ask it for a full URL, or give this path a --mirror")]
    NoMirror,
    #[error("no gateway has said which mirrors there are")]
    NoMirrorList,
    #[error(
        "{0}; a request with a credential or a body does not cross the mesh, so this router needs a route of its own"
    )]
    NoRoute(OriginError),
    #[error("this is a proxy; what the mesh offers is at {0}")]
    SeePortal(String),
    #[error("this is a proxy for apt, and for any other HTTP client")]
    AptCacherProbe,
    #[error("the request has come back to a proxy that it already passed")]
    Loop,
    #[error("CONNECT needs HOST:PORT")]
    NoAuthority,
    #[error("CONNECT to port {0} is not allowed; name it with --connect-port")]
    Port(u16),
    #[error("there is no stored copy, and the request said only-if-cached")]
    NotCached,
    #[error(transparent)]
    Origin(#[from] OriginError),
    #[error("through the mesh: {0}; directly: {1}")]
    Everywhere(Failure, OriginError),
    #[error("the uplink is down, and no router within reach has a copy that may be served ({0})")]
    Outage(Box<Self>),
}

impl ProxyError {
    /// What went wrong through the `mesh`, if that was tried, and on the `direct` route.
    pub(crate) fn unreached(target: &Target, mesh: Option<Failure>, direct: OriginError) -> Self {
        let error = match mesh {
            Some(failure) => Self::Everywhere(failure, direct),
            None => Self::Origin(direct),
        };
        let is_outage =
            target.outlook().is_outage() && target.state.cache.uplink() == Condition::Down;
        if is_outage { Self::Outage(error.into()) } else { error }
    }

    /// Whether a router had no room for the request, and the origin has not seen it.
    pub(crate) fn is_busy(&self) -> bool {
        matches!(self, Self::Everywhere(Failure::Refused(Refusal::Busy), direct) if direct.is_unsent())
    }

    /// The same, for a request that only this router could have sent.
    pub(crate) fn for_private_request(self) -> Self {
        match (self.status(), self) {
            (StatusCode::BAD_GATEWAY, Self::Origin(error)) if error.is_unsent() => {
                Self::NoRoute(error)
            }
            (_, other) => other,
        }
    }

    fn status(&self) -> StatusCode {
        use OriginError::{ConnectTimeout, Forbidden, Timeout};
        match self {
            Self::Outage(error) => error.status(),
            Self::Url(UrlError::TooLong) => StatusCode::URI_TOO_LONG,
            Self::Url(_) | Self::NoAuthority => StatusCode::BAD_REQUEST,
            Self::NoMirror => StatusCode::NOT_FOUND,
            Self::SeePortal(_) => StatusCode::FOUND,
            Self::AptCacherProbe => StatusCode::NOT_ACCEPTABLE,
            Self::Loop => StatusCode::LOOP_DETECTED,
            Self::Port(_)
            | Self::Origin(Forbidden(_))
            | Self::Everywhere(Failure::Refused(Refusal::Forbidden), Forbidden(_)) => {
                StatusCode::FORBIDDEN
            }
            Self::Everywhere(Failure::Refused(Refusal::Busy), _) => StatusCode::SERVICE_UNAVAILABLE,
            Self::NotCached
            | Self::Origin(Timeout | ConnectTimeout)
            | Self::Everywhere(Failure::Unreachable | Failure::Unconnected(_), _) => {
                StatusCode::GATEWAY_TIMEOUT
            }
            Self::Origin(_) | Self::Everywhere(..) | Self::NoRoute(_) | Self::NoMirrorList => {
                StatusCode::BAD_GATEWAY
            }
        }
    }

    /// One line of plain text, which no browser will take for a page.
    pub(crate) fn into_response(self) -> Response<Payload> {
        let mut response = Response::new(Payload::Whole(format!("cache-user: {self}\n").into()));
        *response.status_mut() = self.status();
        if response.status() == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, RETRY_AFTER.into());
        }
        if let Self::SeePortal(url) = &self {
            response.headers_mut().insert(header::LOCATION, crate::rules::fields::value(url));
        }
        if let Self::AptCacherProbe = self {
            // auto-apt-proxy knows a cache by these words.
            response.extensions_mut().insert(ReasonPhrase::from_static(b"Usage Information"));
        }
        for (name, value) in [
            (header::CONTENT_TYPE, "text/plain; charset=utf-8"),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::CACHE_CONTROL, "no-store"),
        ] {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}
