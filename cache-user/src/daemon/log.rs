//! The log: standard error, at a level that a reload can change.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

pub(super) struct Handle(reload::Handle<LevelFilter, Registry>);

pub(super) fn start(level: LevelFilter) -> Handle {
    let (filter, handle) = reload::Layer::new(level);
    let lines = fmt::layer().with_writer(std::io::stderr).with_target(false);
    // The journal and syslog add the time themselves.
    let lines =
        if std::io::stderr().is_terminal() { lines.boxed() } else { lines.without_time().boxed() };
    tracing_subscriber::registry().with(filter).with(lines).init();
    Handle(handle)
}

impl Handle {
    pub(super) fn set(&self, level: LevelFilter) {
        _ = self.0.reload(level);
    }
}
