//! HTTP's rules: what a shared cache may store and reuse (RFC 9111, with 9110, 5861 and 9213), as pure
//! functions of URLs and header fields. Nothing here touches a socket, a clock or the store.
//!
//! http-cache-semantics would not do. It takes a response's age from the wall clock, which a router
//! may lack, and keeps its request's fields with it, which must not travel to other routers.

pub(crate) mod conditional;
pub(crate) mod directives;
pub(crate) mod fields;
#[cfg(test)]
pub(crate) mod fixtures;
pub(crate) mod kinds;
pub(crate) mod login;
pub(crate) mod mirrors;
pub(crate) mod packages;
pub(crate) mod range;
pub(crate) mod redirects;
pub(crate) mod reuse;
pub(crate) mod storing;
pub(crate) mod treatment;
pub(crate) mod unkeyed;
pub(crate) mod url;
pub(crate) mod vary;
