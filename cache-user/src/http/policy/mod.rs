//! What a shared cache may store and reuse (RFC 9111, with 9110, 5861 and 9213), as pure
//! functions of header fields. Nothing here touches a socket, a clock or the store.
//!
//! http-cache-semantics would not do. It takes a response's age from the wall clock, which a router
//! may lack, and keeps its request's fields with it, which must not travel to other routers.

pub(super) mod conditional;
pub(super) mod directives;
pub(crate) mod fields;
pub(super) mod impostors;
pub(super) mod kinds;
pub(super) mod login;
pub(super) mod range;
pub(super) mod redirects;
pub(crate) mod registries;
pub(super) mod repositories;
pub(super) mod reuse;
pub(super) mod rules;
pub(super) mod spelling;
pub(super) mod storing;
pub(super) mod unkeyed;
pub(super) mod vary;
