//! Answers to a request that bring no item.

use bytes::{Buf, Bytes};
use cache_common::Addr;
use cache_common::wire::{Header, Kind, Prefix};
use zerocopy::IntoBytes;

use super::fields::{WireError, take};

/// Why a router will not give an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[repr(u8)]
pub enum Refusal {
    /// It has no copy.
    #[error("the router has no copy")]
    NotHeld = 1,
    /// The origin's response is for one client only.
    #[error("the response may not be shared")]
    NotShareable = 2,
    /// It does not serve that host, or may not connect to it.
    #[error("the server does not serve that host, or may not dial it")]
    Forbidden = 3,
    /// The origin did not answer, or broke off.
    #[error("the server could not get it from the origin, and its log says why")]
    OriginFailed = 4,
    /// It has too many fetches under way.
    #[error("too many requests are pending")]
    Busy = 5,
    /// It could not reach a server.
    #[error("the router could not reach a server")]
    Unreachable = 6,
}

impl Refusal {
    /// A reason from a later version still means "not from here".
    pub(super) fn from_code(code: u8) -> Self {
        use Refusal::*;
        let known = [NotShareable, Forbidden, OriginFailed, Busy, Unreachable];
        known.into_iter().find(|&refusal| refusal as u8 == code).unwrap_or(NotHeld)
    }
}

/// What a notice says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoticeBody {
    /// The item is being fetched.
    Wait,
    /// The item will not come from this router.
    Refused(Refusal),
    /// COOP's failure notice: this holder has no copy, and has sent the request on to the server.
    Gone(Addr),
    /// DPIP's location reply: ask this router.
    Location(Addr),
}

/// An answer to a request that brings no item.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Notice {
    /// The request's.
    pub header: Header,
    /// What it says.
    pub news: NoticeBody,
}

impl Notice {
    /// In answer to `request`.
    pub fn new(request: &Header, news: NoticeBody) -> Self {
        Self { header: Header { prefix: Prefix::new(Kind::NOTICE), ..*request }, news }
    }

    pub(super) fn parse(mut bytes: &[u8]) -> Result<Self, WireError> {
        let (header, subject) = (take(&mut bytes)?, take(&mut bytes)?);
        let news = match (bytes.try_get_u8()?, bytes.try_get_u8()?) {
            (1, _) => NoticeBody::Wait,
            (2, code) => NoticeBody::Refused(Refusal::from_code(code)),
            (3, _) => NoticeBody::Gone(subject),
            (4, _) => NoticeBody::Location(subject),
            _ => return Err(WireError::UnknownKind),
        };
        Ok(Self { header, news })
    }

    /// Its UDP payload.
    pub fn emit(&self) -> Bytes {
        let (subject, codes) = match self.news {
            NoticeBody::Wait => (Addr::NONE, [1, 0]),
            NoticeBody::Refused(refusal) => (Addr::NONE, [2, refusal as u8]),
            NoticeBody::Gone(holder) => (holder, [3, 0]),
            NoticeBody::Location(holder) => (holder, [4, 0]),
        };
        [self.header.as_bytes(), subject.as_bytes(), &codes].concat().into()
    }
}
