//! `--intercept`: connections to port 80 are redirected to the cache, so clients need no setting.

mod connections;
mod nftables;
mod placeholder;
mod rules;
mod sniff;

pub(super) use connections::Connection;
pub(crate) use connections::Connections;
pub(crate) use placeholder::{PLACEHOLDERS, is_placeholder};
pub(super) use rules::{OWN_MARK, ROUTER_ITSELF, exempt};
pub(crate) use rules::{Redirection, Unsupported};
pub(super) use sniff::take_if_http;
