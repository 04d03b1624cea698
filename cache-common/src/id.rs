//! Names of items and of their versions.

use core::fmt;

use zerocopy::{FromBytes, Immutable, IntoBytes};

/// Declares a name of `$len` hash bytes that prints as hex.
macro_rules! hash_prefix {
    ($(#[$meta:meta])* $name:ident, $len:literal) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(FromBytes, IntoBytes, Immutable)]
        #[repr(C, align(4))]
        pub struct $name(pub [u8; $len]);

        impl $name {
            /// The leading bytes of a BLAKE3 hash.
            pub fn from_hash(hash: &[u8; 32]) -> Self {
                Self(core::array::from_fn(|i| hash[i]))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

hash_prefix! {
    /// The first 128 bits of BLAKE3 over an item's key.
    ItemId, 16
}

hash_prefix! {
    /// The first 32 bits of an id. Hints and indexes use it: a collision there costs a detour,
    /// never a wrong item.
    Fingerprint, 4
}

hash_prefix! {
    /// The first 64 bits of an item's digest. All zero while the digest is unknown.
    Version, 8
}

impl ItemId {
    /// Its first four bytes.
    #[inline(always)]
    pub const fn fingerprint(&self) -> Fingerprint {
        Fingerprint([self.0[0], self.0[1], self.0[2], self.0[3]])
    }
}

impl Version {
    /// Of an item that is still arriving.
    pub const UNKNOWN: Self = Self([0; 8]);
}
