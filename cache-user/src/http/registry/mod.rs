//! What a mirror does for a package registry, whichever that is. `policy::registries` tells them apart.
//!
//! | Module | Job | On |
//! |---|---|---|
//! | `links` | Rewrite the links in an index | The client's router |
//! | `guest` | Get and keep guest tokens | The gateway |
//! | `digests` | Learn files' digests from their indexes, and check them | Both |
//! | `scan` | Find the strings in an index as it streams by | Both |

pub(super) mod digests;
pub(super) mod guest;
pub(super) mod links;
pub(super) mod scan;
