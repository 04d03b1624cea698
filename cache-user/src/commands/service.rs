//! Where the daemon listens that OpenWrt's service has started, so that commands need no flag.

use crate::os::input::read_file;

/// The service keeps the output of `--print-settings` here.
const STARTED_WITH: &str = "/var/run/cache-user.settings";

/// The service's value of `key`, or else `default`. It is never freed, as clap's defaults are static.
pub(super) fn setting(key: &str, default: &'static str) -> &'static str {
    let file = read_file(STARTED_WITH.as_ref(), 64 << 10).unwrap_or_default();
    let text = String::from_utf8_lossy(&file);
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.map_or(default, |value| value.to_owned().leak())
}
