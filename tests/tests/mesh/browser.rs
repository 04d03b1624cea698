//! Real Chromium, on a lab router.

use std::process::Command;

use cache_lab::Node;

/// The page at `url` once its scripts have run, in a window of this `width`. If `CACHE_LAB_SHOTS`
/// names a folder, a screenshot goes there as `NAME-WIDTH.png`.
pub(crate) fn show(node: &Node, url: &str, name: &str, width: u32) -> String {
    let flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --no-first-run \
        --user-data-dir=profile --hide-scrollbars --virtual-time-budget=3000 --dump-dom";
    let mut chromium = Command::new("chromium");
    chromium.args(flags.split_whitespace()).arg(format!("--window-size={width},740"));
    if let Ok(folder) = std::env::var("CACHE_LAB_SHOTS") {
        chromium.arg(format!("--screenshot={folder}/{name}-{width}.png"));
    }
    node.run(chromium.arg(url)).success()
}
