//! `--intercept`: connections to port 80 are redirected to the cache, so clients need no setting.

mod nftables;
mod rules;
mod sniff;

pub(crate) use rules::Redirection;
pub(super) use rules::{OWN_MARK, ROUTER_ITSELF};
pub(super) use sniff::take_if_http;
