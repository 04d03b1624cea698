//! The daemon, which puts all other parts together. `life` runs it, and `check` and `settings` say
//! what it would do.

mod attach;
mod batman;
mod check;
pub(crate) mod life;
mod log;
mod privileges;
mod reachability;
mod settings;
mod store;

use std::rc::Rc;

use cache_core::AddressCandidates;
use tokio::sync::watch;

use crate::config::{Config, ConfigSource};
use crate::engine::Control;
use crate::net::intercept::connections::Connections;
use crate::net::intercept::redirect::InterceptRules;
use crate::pins::Pins;
use crate::portal::Portal;
use crate::proxy::Proxy;

struct Daemon {
    source: ConfigSource,
    config: Config,
    engine: Control,
    hard_interfaces: batman::HardInterfaces,
    proxy: Proxy,
    pins: Pins,
    portal: Rc<Portal>,
    intercept_rules: Option<InterceptRules>,
    intercepted: Connections,
    without_dns: watch::Receiver<bool>,
    /// As the node was last given them.
    candidates: AddressCandidates,
}
