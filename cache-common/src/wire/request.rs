//! A request for an item.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{Flags, Header, Kind, Trailer};
use crate::Addr;

/// The fixed part of a request. Its [`Trailer`] describes the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Request {
    /// What is asked for, and by whom.
    pub header: Header,
    /// Where it ends up if nobody else answers.
    pub server: Addr,
    /// Whom a redirected request is for.
    pub holder: Addr,
    /// Who redirected it, and so who hears if the holder has nothing.
    pub redirector: Addr,
    /// For daemons. The programs pass it on unchanged.
    pub reserved: [u32; 3],
    /// The lengths of the key and the Cache_List that follow.
    pub tail: Trailer,
    /// Counts the requester's tries, which tells a retry from a duplicate.
    pub attempt: u8,
}

impl Request {
    /// Whether this is the start of a well-formed request of `len` bytes.
    #[inline(always)]
    pub const fn is_valid(&self, len: usize) -> bool {
        let prefix = &self.header.prefix;
        prefix.is_ours() && prefix.kind.0 == Kind::REQUEST.0 && self.tail.fills(len)
    }

    /// The router it is on its way to.
    #[inline(always)]
    pub const fn target(&self) -> &Addr {
        if self.holder.is_none() { &self.server } else { &self.holder }
    }

    /// Marks it as sent to `holder` in place of the server.
    #[inline(always)]
    pub fn redirect(&mut self, holder: Addr, redirector: Addr) {
        self.header.flags |= Flags::REDIRECTED;
        self.holder = holder;
        self.redirector = redirector;
    }
}
