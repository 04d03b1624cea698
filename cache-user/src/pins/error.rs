//! Why a pin is not whole.

use std::io;

use cache_core::quantity::Size;

use crate::engine::{FileError, ReadError};
use crate::proxy::pinning::ObtainError;
use crate::rules::url::Url;

#[derive(Debug, thiserror::Error)]
pub(super) enum PinError {
    #[error(
        "it needs {needed}, but pins may take {limit} of this store of {capacity}, and have {taken} of that; raise --memory or --store-size, unpin something, or use --spread"
    )]
    NoRoom { needed: Size, taken: Size, limit: Size, capacity: Size },
    #[error("the store's index has no room for more pinned files: raise --memory")]
    NoEntries,
    #[error(
        "the lists of pins and of their files may take {0} of memory: raise --memory, unpin something, or choose fewer files with --match"
    )]
    ListsFull(Size),
    #[error("cannot use it: {0}")]
    Unreadable(io::Error),
    #[error(
        "two copies need {needed}, but the {routers} routers that take shares have room for {offered}; a router takes one only if it trusts this router's --sign key, or has a --spread-size and no --trust"
    )]
    NoRoomInMesh { needed: Size, offered: Size, routers: usize },
    #[error("{0}")]
    Unfit(String),
    #[error("it does not match the hash or the size in its index")]
    WrongHash,
    #[error(
        "the origin still has a version that `purge --mesh` withdrew; pin it again to take that"
    )]
    Withdrawn,
    #[error(transparent)]
    Obtain(#[from] ObtainError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Item(#[from] ReadError),
    #[error("the store did not keep it: the system may be short of RAM, or the disk full")]
    NotKept,
    #[error("the store's disk does not take it, so a restart would lose it: {0}")]
    NotWritten(String),
    /// Its client would refuse it now. A mirror is so while it is being updated.
    #[error("{0}")]
    Inconsistent(String),
    #[error("the routers that keep its shares have made no progress for ten minutes")]
    Stalled,
    #[error("{0}: {1}")]
    At(Url, Box<Self>),
}

impl PinError {
    /// Names the file at fault.
    pub(super) fn at(self, url: &Url) -> Self {
        if self.is_about_room() { self } else { Self::At(url.clone(), Box::new(self)) }
    }

    pub(super) fn is_about_room(&self) -> bool {
        matches!(
            self,
            Self::NoRoom { .. } | Self::NoEntries | Self::ListsFull(_) | Self::NoRoomInMesh { .. }
        )
    }

    /// Whether the origin has answered for good, but with nothing that can be pinned.
    pub(super) fn is_unstorable(&self) -> bool {
        match self {
            Self::At(_, error) => error.is_unstorable(),
            error => matches!(error, Self::Obtain(_)) && error.is_final(),
        }
    }

    /// Whether trying again is of no use until somebody changes something.
    pub(super) fn is_final(&self) -> bool {
        match self {
            Self::At(_, error) => error.is_final(),
            Self::Obtain(ObtainError::Status(status)) => {
                !status.is_server_error() && status.as_u16() != 429 && status.as_u16() != 408
            }
            Self::Unreadable(error) => error.kind() != io::ErrorKind::ResourceBusy,
            Self::Obtain(ObtainError::Failed(_))
            | Self::File(_)
            | Self::Item(_)
            | Self::NotKept
            | Self::NotWritten(_)
            | Self::Inconsistent(_)
            | Self::Stalled => false,
            _ => true,
        }
    }
}
