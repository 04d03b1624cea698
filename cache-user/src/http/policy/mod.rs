//! What a shared cache may store and reuse (RFC 9111, with 9110, 5861 and 9213), as pure
//! functions of header fields. Nothing here touches a socket, a clock or the store.
//!
//! http-cache-semantics would not do. It takes a response's age from the wall clock, which a router
//! may lack, and keeps its request's fields with it, which must not travel to other routers.

pub mod conditional;
pub mod directives;
pub mod fields;
pub mod range;
pub mod repositories;
pub mod reuse;
pub mod rules;
pub mod storing;
pub mod vary;
