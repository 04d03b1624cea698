//! One node of the mesh cache as a state machine: events and the time in, [`Output`]s out.
//!
//! It touches no socket, clock or file, and stores no item's body. The daemon and the simulator
//! each give it a [`Host`] and carry out what it asks.
//!
//! Each event is a call on an [`EventContext`]. After it, the host takes every output:
//!
//! ```text
//! node.at(now, &mut host).handle_datagram(source, bytes);
//! while let Some(output) = node.poll() { ... }
//! sleep_until(node.poll_timeout())
//! ```

#![warn(missing_docs, unreachable_pub)]

// Each module imports only from those before it, which `cargo xtask layout cache-core` checks.
// The blank lines keep rustfmt from sorting them.

// Sizes and times as people type them.
pub mod quantity;

// The containers that state is kept in.
mod tables;

// An item: its key, head, body and seal.
mod item;

// A large file, and the pieces that it travels in.
pub mod pieces;

// The messages between daemons.
pub mod wire;

// What passes between a node and whatever runs it.
mod host;

// Every timer, with its reason.
pub mod timers;

// What a node holds, and what it evicts.
pub mod catalog;

// The parameters that `--set` takes.
mod settings;

// All that the operator chooses.
mod config;

// Other routers, servers and origins, and whether they answer.
pub mod sources;

// What the parts of a node share with its scheme.
mod state;

// Where to look for an item, what to learn, and what to keep.
pub mod schemes;

// What each part of a node is given with an event.
mod context;

// What this router keeps, and what it leaves to its neighbours.
mod placement;

// How requests and replies travel, and who takes a copy on the way.
mod delivery;

// How routers find each other: hellos, announcements, probes and searches.
mod discovery;

// Asking the mesh who has a file, and ordering it to keep or to drop one.
pub mod replication;

// The life of a fetch, from the first request to the last byte.
mod fetch;

// Answering other routers' requests and pulls, here or in the kernel.
mod serving;

// The node as its host sees it.
mod node;

// The two ends of a TCP connection, which the host runs against its node.
pub mod transfer;

// The names that releases had.
mod compat;

pub use cache_common::{Addr, Fingerprint, Hops, ItemId, Time, Version};
pub use catalog::entry::Capacity;
pub use config::{Addresses, Config, Delivery, SchemeName};
pub use discovery::address::{AddressCandidates, AddressFault, AddressFindings};
pub use discovery::links::LinkPeers;
pub use host::{
    Action, Counter, Counters, DropCause, Drops, Endpoint, Failure, FetchId, FetchOptions,
    FetchRequest, FetchStep, Host, MAX_CONNECT_RETRIES, PieceAction, Provenance, PullAnswer, Read,
    ReaderId, ReceivedPiece, Route, Source, TransferError, Via,
};
pub use item::{
    BodyHash, Descriptor, Expiry, Head, ItemError, Key, Lifetime, Remaining, Seal, Signer,
    SmallItem, Trust,
};
pub use node::{EventContext, Node, Output};
pub use serving::datapath::Interception;
pub use settings::{Radius, SettingError, Settings, nearest};
pub use sources::channel::Flow;
pub use sources::neighbours::Neighbour;
pub use sources::servers::KnownServer;
pub use tables::LruMap;
pub use wire::Refusal;
pub use wire::zone::ServedHosts;

#[allow(deprecated, reason = "releases had these names here")]
pub use compat::{Breakage, REDIALS, Roster, Serves, Transit, Tried, Turn, Want, stock};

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
