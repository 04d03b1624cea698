//! The log: standard error, at a level that a reload can change.

use std::fmt::Write as _;
use std::io::{IsTerminal, Write, stderr, stdout};
use std::time::SystemTime;

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Logger {
    /// procd logs all of standard error as `daemon.err`, and standard output as `daemon.info`.
    info_to_stdout: bool,
    /// The journal and syslog add the time themselves.
    with_time: bool,
}

pub(super) fn start(level: LevelFilter) {
    let info_to_stdout = std::env::var_os("CACHE_USER_INFO_TO_STDOUT").is_some();
    let logger = Logger { info_to_stdout, with_time: stderr().is_terminal() };
    _ = log::set_logger(Box::leak(Box::new(logger)));
    log::set_max_level(level);
}

impl Log for Logger {
    fn enabled(&self, line: &Metadata) -> bool {
        line.level() <= log::max_level()
    }

    fn log(&self, record: &Record) {
        // The eBPF programs' lines come here unfiltered.
        if !self.enabled(record.metadata()) {
            return;
        }
        let line = line(self.with_time.then(SystemTime::now), record);
        _ = match self.info_to_stdout && record.level() > Level::Warn {
            true => stdout().write_all(line.as_bytes()),
            false => stderr().write_all(line.as_bytes()),
        };
    }

    fn flush(&self) {}
}

fn line(time: Option<SystemTime>, record: &Record) -> String {
    let mut line = String::new();
    if let Some(time) = time.and_then(|it| it.duration_since(SystemTime::UNIX_EPOCH).ok()) {
        let (seconds, millis) = ((time.as_secs() % 86_400) as u32, time.subsec_millis());
        let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
        _ = write!(line, "{hour:02}:{minute:02}:{second:02}.{millis:03}Z ");
    }
    _ = write!(line, "{:>5} ", record.level());
    // No text can steer a terminal. The verifier's log has many lines.
    for c in record.args().to_string().chars() {
        match c.is_control() && c != '\n' {
            true => line.extend(c.escape_default()),
            false => line.push(c),
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_line_has_its_level_and_no_control_character() {
        let text = format_args!("a\x1b[2J\rb");
        let record = Record::builder().level(Level::Warn).args(text).build();
        assert_eq!(line(None, &record), " WARN a\\u{1b}[2J\\rb\n");
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(90_061_005);
        assert!(line(Some(time), &record).starts_with("01:01:01.005Z  WARN a"));
    }
}
