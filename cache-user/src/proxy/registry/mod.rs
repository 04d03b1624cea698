//! What a mirror does for a package registry, whichever that is. `rules::packages::registries` tells
//! them apart.
//!
//! | Module | Job | On |
//! |---|---|---|
//! | `links` | Rewrite the links in an index | The client's router |
//! | `guest` | Get guest tokens | The gateway |
//! | `learn` | Learn files' digests from their indexes | Both |
//! | `scan` | Find the strings in an index as it streams by | Both |

mod guest;
pub(crate) mod learn;
pub(crate) mod links;
pub(crate) mod scan;
