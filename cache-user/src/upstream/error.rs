//! The ways in which an origin fails: with no response, or with one that is not about the resource.

use std::io;
use std::net::IpAddr;

use http::Response;

use crate::message::payload::Payload;
use crate::rules::fields;
use crate::rules::storing::is_failure;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OriginError {
    #[error(
        "{0} is not a public address; name it with --allow-origin on the router that connects to it"
    )]
    Forbidden(IpAddr),
    #[error("cannot resolve the origin's name: {0}")]
    Dns(io::Error),
    #[error("cannot connect to the origin: {0}")]
    Connect(io::Error),
    #[error("cannot connect to the origin in time")]
    ConnectTimeout,
    #[error("cannot use the --parent-proxy: {0}")]
    Parent(String),
    #[error("TLS with the origin failed: {0}")]
    Tls(io::Error),
    #[error("the origin did not answer in time")]
    Timeout,
    #[error("the origin gave no valid response: {0}")]
    Protocol(String),
}

impl OriginError {
    /// Whether the origin has seen nothing of the request.
    pub(crate) fn is_unsent(&self) -> bool {
        !matches!(self, Self::Timeout | Self::Protocol(_))
    }
}

impl From<hyper::Error> for OriginError {
    fn from(error: hyper::Error) -> Self {
        let cause =
            std::error::Error::source(&error).and_then(|cause| cause.downcast_ref::<io::Error>());
        match cause.map(io::Error::kind) {
            Some(io::ErrorKind::TimedOut) => Self::Timeout,
            _ => Self::Protocol(error.to_string()),
        }
    }
}

pub(crate) type Sent = Result<Response<Payload>, OriginError>;

/// Whether a response speaks of trouble on the way to the resource, and not of the resource.
pub(crate) fn has_failed(response: &Response<Payload>) -> bool {
    is_failure(response.status())
        || [fields::UNFOLLOWED, fields::RAW, fields::IMPOSTOR]
            .iter()
            .any(|it| response.headers().contains_key(it))
}
