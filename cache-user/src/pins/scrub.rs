//! Reading pinned bytes back from the disk, so that damage is found while it can still be mended.
//! What is damaged is dropped, and its pin or its share then fetches it again.

use std::rc::{Rc, Weak};
use std::time::Duration;

use cache_core::pieces::SEGMENT_LEN;
use tokio::time::sleep;

use super::context::PinContext;
use super::pinned_url::PinnedUrl;
use crate::timers::FIRST_SCRUB;

/// The bytes that are read in each `--pin-interval`.
const PACE: u64 = 64 << 20;

/// What opening a file counts as.
const LEAST: u64 = 16 << 10;

/// `pinned_urls` begins a pass, and gives all that is pinned then.
pub(super) async fn scrub_forever(cx: &PinContext, pinned_urls: impl Fn() -> Vec<Weak<PinnedUrl>>) {
    let rest = |bytes: u64| {
        sleep(cx.options().interval.mul_f64(bytes.clamp(LEAST, PACE) as f64 / PACE as f64))
    };
    sleep(FIRST_SCRUB.min(cx.options().interval)).await;
    while cx.cache.has_disk() {
        let mut pinned_urls = pinned_urls();
        // A router that restarts often would otherwise never reach the last.
        let first = rand::random_range(0..=pinned_urls.len());
        pinned_urls.rotate_left(first);
        for pinned_url in &pinned_urls {
            check(cx, pinned_url, async |bytes| rest(bytes).await).await;
        }
        sleep(cx.options().interval.max(Duration::from_secs(1))).await;
    }
}

/// Checks all of it without a rest, and returns whether its items are still there.
pub(super) async fn check_now(cx: &PinContext, pinned_url: &Rc<PinnedUrl>) -> bool {
    !cx.cache.has_disk() || check(cx, &Rc::downgrade(pinned_url), async |_| ()).await
}

/// The pinned URL is not kept alive through a rest, because that would keep it pinned.
async fn check(cx: &PinContext, pinned_url: &Weak<PinnedUrl>, rest: impl AsyncFn(u64)) -> bool {
    let Some((record, len, held)) =
        pinned_url.upgrade().map(|it| (it.record.clone(), it.len(), it.held(cx)))
    else {
        return true;
    };
    let mut has_items = true;
    for &(id, len, _) in &*record.items {
        has_items &= cx.cache.check_item(&id).await;
        rest(len).await;
    }
    for segment in held.iter().filter(|_| record.in_pieces) {
        match pinned_url.upgrade().map(|it| it.held(cx).contains(segment)) {
            Some(true) => cx.cache.check_segment(record.content().as_file(), segment, len).await,
            Some(false) => continue,
            None => break,
        }
        rest(SEGMENT_LEN).await;
    }
    has_items
}
