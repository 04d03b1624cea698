//! What became of a request at a hook. Each outcome has a counter.

macro_rules! outcomes {
    ($($(#[$meta:meta])* $variant:ident => $label:literal,)*) => {
        /// The index of a counter in the kernel's per-CPU array.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Outcome {
            $($(#[$meta])* $variant,)*
        }

        impl Outcome {
            /// Every outcome, in the order of the counters.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its name in `status.json`, metrics and logs.
            pub const fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }
        }
    };
}

outcomes! {
    /// Answered with the frames of a small item.
    Item => "item",
    /// Answered with an offer, from TC.
    Offer => "offer",
    /// Answered with an offer, from XDP.
    XdpOffer => "xdp_offer",
    /// Punted to the daemon.
    HandUp => "hand_up",
    /// Readdressed to a nearer holder.
    Redirect => "redirect",
    /// Passed on with this router added to the Cache_List.
    Join => "join",
    /// Passed on unchanged.
    Miss => "miss",
    /// Passed on because the copy here has expired.
    Expired => "expired",
    /// Passed up the stack because it is addressed to this router.
    Local => "local",
    /// Passed on because it asks not to be intercepted.
    Bypass => "bypass",
    /// Passed on because its source or its requester may not ask.
    Denied => "denied",
    /// Passed on because the daemon's heartbeat is too old.
    NoHeartbeat => "no_heartbeat",
    /// Answered with an offer in place of frames, because of the rate limit.
    Limited => "limited",
    /// Passed on because the ring buffer had no room for it.
    RingFull => "ring_full",
    /// Passed on because it is not a well-formed request of this version.
    Malformed => "malformed",
    /// A helper failed while the packet was being rewritten.
    Failed => "failed",
    /// A passing reply, whose header was reported for the Redirection Cache.
    ReplySeen => "reply_seen",
}

impl Outcome {
    /// The number of counters.
    pub const COUNT: usize = Self::ALL.len();

    /// The outcome whose counter is at `index`.
    pub fn from_index(index: u8) -> Option<Self> {
        Self::ALL.get(usize::from(index)).copied()
    }
}
