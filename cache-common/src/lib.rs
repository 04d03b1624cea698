//! What the eBPF programs, the daemon and the simulator must agree on: the frames the kernel
//! reads, the layout of its maps, its counters, and the decision it takes on each request.
//!
//! Everything here is compiled into the eBPF objects. It never allocates or panics, and it is
//! always inlined because the MIPS JIT has no BPF-to-BPF calls. Messages that only daemons read
//! live in `cache-core`, so changing one does not make the checked-in objects stale.

#![no_std]
#![forbid(unsafe_code)]
#![warn(missing_docs, unreachable_pub)]

mod addr;
pub mod batman;
mod compat;
pub mod decision;
mod id;
pub mod maps;
mod outcome;
pub mod pieces;
mod sum;
mod units;
pub mod verifier;
pub mod wire;

pub use addr::Addr;
pub use id::{Fingerprint, ItemId, Version};
pub use outcome::Outcome;
pub use sum::Sum;
pub use units::{Hops, NeighbourKey, Score, Time};

/// Declares a set of named bits that is stored as `$repr`.
macro_rules! bit_set {
    (
        $(#[$meta:meta])*
        pub struct $name:ident($repr:ty) {
            $($(#[$bit_meta:meta])* const $bit:ident = $value:expr;)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
        #[repr(transparent)]
        pub struct $name($repr);

        impl $name {
            /// No bit is set.
            pub const NONE: Self = Self(0);
            $($(#[$bit_meta])* pub const $bit: Self = Self($value);)*

            /// Whether any bit of `other` is set.
            #[inline(always)]
            pub const fn any(self, other: Self) -> bool {
                self.0 & other.0 != 0
            }

            /// The bits if `condition` holds, and none otherwise.
            #[inline(always)]
            pub const fn when(self, condition: bool) -> Self {
                if condition { self } else { Self::NONE }
            }

            /// With the bits of `other` cleared.
            #[inline(always)]
            pub const fn without(self, other: Self) -> Self {
                Self(self.0 & !other.0)
            }
        }

        impl core::ops::BitOr for $name {
            type Output = Self;

            #[inline(always)]
            fn bitor(self, other: Self) -> Self {
                Self(self.0 | other.0)
            }
        }

        impl core::ops::BitOrAssign for $name {
            #[inline(always)]
            fn bitor_assign(&mut self, other: Self) {
                self.0 |= other.0;
            }
        }

        impl core::ops::BitAnd for $name {
            type Output = Self;

            #[inline(always)]
            fn bitand(self, other: Self) -> Self {
                Self(self.0 & other.0)
            }
        }
    };
}
use bit_set;
