//! The log: standard error, at a level that a reload can change.

use std::io::{IsTerminal, Stderr, Stdout, stderr, stdout};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::writer::{EitherWriter, MakeWriter};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, fmt, reload};

pub(super) struct Handle(reload::Handle<LevelFilter, Registry>);

/// procd logs all of standard error as `daemon.err`, and standard output as `daemon.info`.
struct Streams {
    info_to_stdout: bool,
}

impl MakeWriter<'_> for Streams {
    type Writer = EitherWriter<Stderr, Stdout>;

    fn make_writer(&self) -> Self::Writer {
        EitherWriter::A(stderr())
    }

    fn make_writer_for(&self, line: &Metadata) -> Self::Writer {
        match self.info_to_stdout && *line.level() > Level::WARN {
            true => EitherWriter::B(stdout()),
            false => self.make_writer(),
        }
    }
}

pub(super) fn start(level: LevelFilter) -> Handle {
    let (filter, handle) = reload::Layer::new(level);
    let info_to_stdout = std::env::var_os("CACHE_USER_INFO_TO_STDOUT").is_some();
    let lines = fmt::layer().with_writer(Streams { info_to_stdout }).with_target(false);
    // The journal and syslog add the time themselves.
    let lines = if stderr().is_terminal() { lines.boxed() } else { lines.without_time().boxed() };
    tracing_subscriber::registry().with(filter).with(lines).init();
    Handle(handle)
}

impl Handle {
    pub(super) fn set(&self, level: LevelFilter) {
        _ = self.0.reload(level);
    }
}
