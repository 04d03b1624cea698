//! Stocking the mesh before its uplink goes. `docs/using/pins.md` says how it behaves.
//!
//! Each module uses only those below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `listing`, `listed`, `saved` | What the pins look like to the operator, to residents, and in the store's folder |
//! | `pins`, `pin` | The operator's pins, and the tasks that keep each one whole |
//! | `plan`, `companions`, `site` | Which files a pin has now: those of its index or its site, and what else its client asks for |
//! | `attempt`, `release` | Getting those files |
//! | `scrub` | Reading pinned bytes back from the disk |
//! | `purge`, `whereabouts`, `spread` | What this router asks of the mesh |
//! | `responder` | What the mesh asks of this router |
//! | `shares` | The spread files that it knows of, and its share of each |
//! | `holding` | Keeping one URL |
//! | `apt_release`, `index`, `unpack` | Reading indexes |
//! | `context`, `pacer`, `options`, `limits`, `error` | What all of those share |

mod apt_release;
mod attempt;
mod companions;
mod context;
mod error;
mod holding;
mod index;
pub(crate) mod limits;
mod listed;
pub(crate) mod listing;
mod options;
mod pacer;
mod pin;
mod pins;
mod plan;
pub(crate) mod purge;
#[cfg(feature = "registries")]
mod registry;
mod release;
mod responder;
mod saved;
mod scrub;
mod shares;
#[cfg(feature = "portal")]
mod site;
mod spread;
mod unpack;
pub(crate) mod whereabouts;

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use cache_core::pieces::SegmentRanges;
use tokio::time::timeout;

use crate::engine::Cache;
use crate::http::{Proxy, Url};
use crate::task;
use context::Context;
#[cfg(feature = "registries")]
pub(crate) use index::Hash;
pub(crate) use options::{Hours, Options, PinSpec, SiteLimits};
use pins::Pins;
use purge::{Purged, Withdrawal};
pub(crate) use saved::Saved;
#[cfg(not(all(feature = "bzip2", feature = "xz", feature = "zstd")))]
pub(crate) use unpack::Decoder;

/// How often the pins are compared with what the store still has.
const AUDIT: Duration = Duration::from_secs(2);

/// How long new pins wait to be saved. Small files are here by then, and one write does for both.
const QUICK_FETCH: Duration = Duration::from_millis(250);

/// How long the daemon waits for the disk where it has nobody to tell of a failure.
const BRIEF_WAIT: Duration = Duration::from_secs(2);

/// The pins as the rest of the daemon sees them.
#[derive(Clone)]
pub(crate) struct Stock(Rc<Parts>);

struct Parts {
    cx: Context,
    pins: Pins,
    shares: shares::Shares,
    saver: saved::Saver,
}

impl Stock {
    /// Pins what was pinned before the restart. Nothing is fetched until [`Self::start`].
    pub(crate) fn new(cache: Cache, proxy: Proxy, options: Options, saved: Saved) -> Self {
        let (cx, pins, shares) =
            (Context::new(cache, proxy, options), Pins::default(), Default::default());
        let saver = saved.restore(&cx, &pins, &shares);
        pins.configure(&cx);
        cx.cache.trim();
        crate::os::trim_heap();
        Self(Rc::new(Parts { cx, pins, shares, saver }))
    }

    pub(crate) fn start(&self) {
        let parts = Rc::clone(&self.0);
        task::spawn(async move {
            let Parts { cx, pins, shares, saver } = &*parts;
            let audit = async {
                loop {
                    pins.audit(cx, shares);
                    _ = timeout(AUDIT, cx.to_audit.notified()).await;
                }
            };
            let holdings = || {
                if !pins.all().is_empty() || !shares.files.borrow().is_empty() {
                    saver.doubt(cx);
                    cx.note_change();
                }
                let shared = shares
                    .files
                    .borrow()
                    .values()
                    .filter_map(|it| it.holding.clone())
                    .collect::<Vec<_>>();
                let releases: Vec<_> = pins.all().iter().map(|pin| pin.current()).collect();
                let own = releases.iter().flat_map(|release| release.holdings());
                own.chain(shared).map(|holding| Rc::downgrade(&holding)).collect()
            };
            tokio::join!(
                scrub::scrub_forever(cx, holdings),
                audit,
                saver.save_forever(cx, pins, shares),
                pins.plan_forever(cx, shares),
                pins.fetch_forever(cx, shares),
                responder::answer_forever(cx, shares),
                shares.fetch_forever(cx),
                spread::repair_forever(cx, shares),
            );
        });
    }

    /// Saves the changes that were waiting for more.
    pub(crate) async fn stop(&self) {
        if self.0.cx.unsaved.get() {
            _ = timeout(BRIEF_WAIT, self.0.saver.save(&self.0.cx, Duration::ZERO)).await;
        }
    }

    /// Whether [`Self::reconfigure`] may be given these.
    pub(crate) fn check(&self, options: &Options) -> Result<(), String> {
        self.0.pins.check(&options.pins)
    }

    pub(crate) fn reconfigure(&self, options: Options) {
        self.0.cx.set_options(options);
        self.0.pins.configure(&self.0.cx);
    }

    /// Adds these pins, or has them checked again now. Their states tell of a failure to save them.
    pub(crate) async fn pin(&self, specs: Vec<PinSpec>, is_urgent: bool) -> Result<(), String> {
        let Parts { cx, pins, saver, .. } = &*self.0;
        if pins.add(cx, &specs, is_urgent)? {
            saver.doubt(cx);
        }
        drop(specs);
        _ = timeout(BRIEF_WAIT, saver.save(cx, QUICK_FETCH)).await;
        Ok(())
    }

    /// Removes the pins of these URLs, or with `None` all. Returns how many there were.
    pub(crate) async fn unpin(&self, urls: Option<&[Url]>) -> Result<usize, String> {
        let Parts { cx, pins, saver, .. } = &*self.0;
        let count = pins.remove(cx, urls)?;
        saver.save(cx, Duration::ZERO).await.map(|()| count).map_err(|why| {
            format!("the store's disk does not take the change, so a restart would undo it: {why} (the daemon keeps trying)")
        })
    }

    pub(crate) async fn locate(&self, url: &Url) -> Result<whereabouts::Whereabouts, String> {
        whereabouts::locate(&self.0.cx, &self.0.shares, url).await
    }

    pub(crate) async fn purge_mesh(&self, url: &Url) -> Result<(Purged, Withdrawal), String> {
        purge::purge(&self.0.cx, &self.0.shares, url).await
    }

    pub(crate) async fn purge_returned(
        &self,
        order: &Withdrawal,
        routers: Vec<IpAddr>,
    ) -> Vec<IpAddr> {
        purge::purge_returned(&self.0.cx, &self.0.shares, order, routers).await
    }

    /// What is wrong with the settings, or with a spread file.
    pub(crate) fn problems(&self) -> Vec<String> {
        let is_at_risk = |file: &&shares::SpreadFile| {
            let is_short =
                |[_, twice]: &[SegmentRanges; 2]| *twice != SegmentRanges::all_of(file.len);
            file.is_own && file.coverage.as_ref().is_some_and(is_short)
        };
        let spread = self.0.shares.files.borrow();
        let at_risk = spread.values().find(is_at_risk).map(|file| {
            format!(
                "{:.200} is not yet or no longer kept twice: `cache-user where` shows who has it",
                file.url.as_str()
            )
        });
        self.0.cx.options().fault().into_iter().chain(at_risk).collect()
    }
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
