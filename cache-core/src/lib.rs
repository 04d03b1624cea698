//! One node of the mesh cache as a state machine: events and the time in, [`Action`]s out.
//!
//! It touches no socket, clock or file, and stores no item's body. The daemon and the simulator
//! each give it a [`Host`] and carry out what it asks.
//!
//! Each event is a call on an [`EventContext`]. After it, the host takes every action:
//!
//! ```text
//! node.at(now, &mut host).handle_datagram(source, bytes);
//! while let Some(action) = node.poll_action() { ... }
//! while let Some(action) = node.poll_piece_action() { ... }
//! sleep_until(node.poll_timeout())
//! ```

#![warn(missing_docs, unreachable_pub)]

mod action;
pub mod catalog;
mod compat;
mod config;
mod counter;
mod drops;
pub mod health;
mod host;
mod item;
mod node;
pub mod pieces;
pub mod quantity;
pub mod schemes;
mod settings;
mod state;
pub mod stock;
mod tables;
pub mod transfer;
pub mod wire;

pub use action::{
    Action, Failure, FetchId, FetchOptions, FetchRequest, FetchStep, MAX_CONNECT_RETRIES,
    PieceAction, Provenance, PullAnswer, Read, ReaderId, ReceivedPiece, TransferError, Via,
};
pub use cache_common::{Addr, Fingerprint, Hops, ItemId, Time, Version};
pub use config::{Addresses, Capacity, Config, Delivery, ServedHosts};
pub use counter::{Counter, Counters};
pub use drops::{DropCause, Drops};
pub use host::{Endpoint, Host, Route, Source};
pub use item::{
    BodyHash, Descriptor, Expiry, Head, ItemError, Key, Lifetime, Remaining, Seal, Signer,
    SmallItem, Trust,
};
pub use node::{
    AddressCandidates, AddressFault, AddressFindings, EventContext, Interception, LinkPeers, Node,
};
pub use schemes::SchemeName;
pub use settings::{Radius, SettingError, Settings, nearest};
pub use tables::{Flow, KnownServer, LruMap, Neighbour};
pub use wire::Refusal;

#[allow(deprecated, reason = "the first release had these names here")]
pub use compat::{Breakage, REDIALS, Roster, Serves, Transit, Tried, Turn, Want};

/// Declares an enum whose variants have names that people type or read.
#[macro_export]
macro_rules! named_enum {
    (
        $(#[$meta:meta])*
        pub enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident => $label:literal,)* }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $($(#[$variant_meta])* $variant,)*
        }

        impl $name {
            /// Every variant, in order.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
            /// Their names, in the same order.
            pub const LABELS: &[&str] = &[$($label,)*];

            /// The name that people type or read.
            pub const fn label(self) -> &'static str {
                Self::LABELS[self as usize]
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.label())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|it| it.label().eq_ignore_ascii_case(text.trim()));
                found.copied().ok_or_else(|| format!("use one of {}", Self::LABELS.join(", ")))
            }
        }
    };
}

/// For property tests that try the same cases in every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7222);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
