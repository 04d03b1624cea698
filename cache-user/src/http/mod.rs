//! The HTTP proxy: the papers' Cooperative Cache Agent. `docs/internals/http.md` says how it
//! behaves.
//!
//! Each module uses only those below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `proxy` | What the rest of the daemon sees |
//! | `listener`, `fast_path`, `intercept`, `route` | Accept a client's request, and sort it |
//! | `installers` | Answer a package registry's client |
//! | `locate`, `offered_mirrors` | Work out which URL it is for |
//! | `gateway`, `stocking` | Fetch for other routers, and for the pins |
//! | `lookup`, `forward` | Answer from the store, the mesh or the origin; or pass the request on |
//! | `admission`, `tunnel` | Queue a request until there is memory for it; carry what is not HTTP |
//! | `race` | Run the ways to a response, as their sources' health allows |
//! | `attachment`, `pass`, `claims` | Carry a client's request to the gateway, and back a response that is not shared |
//! | `alias` | Name the URL that the gateway stores a file under |
//! | `fill` | Ask the origin, and make items and pieces of its answer |
//! | `origin_request` | Send one request, through redirects and mirrors |
//! | `registry` | Rewrite links, keep guest tokens and check digests |
//! | `mirror_list` | The items in which servers list their mirrors |
//! | `target`, `shared` | A URL under this node's settings, and the state that all requests share |
//! | `upstream` | Connect to origins, and read published folders |
//! | `policy` | What the RFCs allow, as pure functions |

mod admission;
mod alias;
mod attachment;
mod cache_status;
mod claims;
mod client_stream;
mod error;
mod fast_path;
mod fill;
#[cfg(test)]
mod fixtures;
mod forward;
mod gateway;
mod idle_timeout;
mod installers;
mod intercept;
mod interim;
mod listener;
mod locate;
mod lookup;
mod manifest;
mod marker;
mod mirror_list;
mod offered_mirrors;
mod options;
mod origin_request;
mod pass;
mod payload;
mod policy;
mod proxy;
mod race;
mod registry;
mod respond;
mod route;
mod shared;
mod stocking;
mod target;
mod trailers;
mod tunnel;
mod upstream;
mod url;
mod url_state;

#[cfg(test)]
pub(crate) use fixtures::seeded;
pub(crate) use intercept::{Connections, PLACEHOLDERS, Redirection, Unsupported};
pub(crate) use locate::APT_CACHER_PORT;
pub(crate) use mirror_list::of_folders as folder_mirrors;
pub(crate) use options::{Mirror, Options, Site};
#[cfg(feature = "portal")]
pub(crate) use payload::Chunks;
pub(crate) use payload::Payload;
#[cfg(any(feature = "portal", feature = "registries"))]
pub(crate) use policy::fields;
pub(crate) use policy::fields::STORY;
pub(crate) use policy::kinds::{matches, repository};
#[cfg(feature = "registries")]
pub(crate) use policy::registries;
pub(crate) use policy::rules::Rule;
pub(crate) use policy::spelling::{APT_ESCAPES, OPKG_ESCAPES, escape};
pub(crate) use proxy::Proxy;
#[cfg(feature = "registries")]
pub(crate) use registry::digests::hex_of_integrity;
pub(crate) use shared::Portal;
pub(crate) use stocking::{ObtainError, Obtained};
pub(crate) use upstream::parent::ParentProxies;
pub(crate) use url::{Url, decode, encode};
