//! `--intercept`: connections to port 80 are redirected to the cache, so clients need no setting.

pub(crate) mod connections;
mod nftables;
pub(crate) mod redirect;
