//! Pins: keeping files in the mesh before its uplink goes. `docs/using/pins.md` says how it behaves.
//!
//! Each module imports only from those below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `listing`, `listed`, `saved` | What the pins look like to the operator, to residents, and in the store's folder |
//! | `table` | The operator's pins, and the tasks that keep each one whole |
//! | `plan` | Which files a pin has now |
//! | `attempt` | Getting those files |
//! | `pin`, `snapshot` | One pin, and its files at one time |
//! | `scrub` | Reading pinned bytes back from the disk |
//! | `replication` | Spreading, finding and purging a file across routers |
//! | `pinned_url` | Keeping one URL |
//! | `context`, `pacer`, `options`, `error` | What all of those share |
//! | `index`, `unpack`, `limits` | Reading indexes, in bounded memory |

mod attempt;
mod context;
mod error;
mod index;
pub(crate) mod limits;
mod listed;
pub(crate) mod listing;
mod options;
mod pacer;
mod pin;
mod pinned_url;
mod plan;
pub(crate) mod replication;
mod saved;
mod scrub;
mod snapshot;
mod table;
mod unpack;

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use cache_core::pieces::SegmentRanges;
use tokio::time::timeout;

use crate::engine::Cache;
use crate::proxy::Proxy;
use crate::rules::url::Url;
use crate::runtime::task;
use crate::timers::{BRIEF_WAIT, PIN_AUDIT, QUICK_FETCH};
use context::PinContext;
#[cfg(feature = "registries")]
pub(crate) use index::hash::Hash;
pub(crate) use options::{Hours, PinOptions, PinSpec, SiteLimits};
use replication::purge::{Purged, Withdrawal};
pub(crate) use saved::SavedPins;
use table::PinTable;

/// The pins as the rest of the daemon sees them.
#[derive(Clone)]
pub(crate) struct Pins(Rc<PinsState>);

struct PinsState {
    cx: PinContext,
    pins: PinTable,
    shares: replication::shares::Shares,
    saver: saved::saver::PinSaver,
}

impl Pins {
    /// Pins what was pinned before the restart. Nothing is fetched until [`Self::start`].
    pub(crate) fn new(cache: Cache, proxy: Proxy, options: PinOptions, saved: SavedPins) -> Self {
        let (cx, pins, shares) =
            (PinContext::new(cache, proxy, options), PinTable::default(), Default::default());
        let saver = saved.restore(&cx, &pins, &shares);
        pins.configure(&cx);
        cx.cache.trim();
        crate::os::trim_heap();
        Self(Rc::new(PinsState { cx, pins, shares, saver }))
    }

    pub(crate) fn start(&self) {
        let parts = Rc::clone(&self.0);
        task::spawn(async move {
            let PinsState { cx, pins, shares, saver } = &*parts;
            let audit = async {
                loop {
                    pins.audit(cx, shares);
                    _ = timeout(PIN_AUDIT, cx.to_audit.notified()).await;
                }
            };
            let pinned_urls = || {
                if !pins.all().is_empty() || !shares.files.borrow().is_empty() {
                    saver.doubt(cx);
                    cx.note_change();
                }
                let shared = shares
                    .files
                    .borrow()
                    .values()
                    .filter_map(|it| it.pinned_url.clone())
                    .collect::<Vec<_>>();
                let snapshots: Vec<_> = pins.all().iter().map(|pin| pin.current()).collect();
                let own = snapshots.iter().flat_map(|snapshot| snapshot.pinned_urls());
                own.chain(shared).map(|pinned_url| Rc::downgrade(&pinned_url)).collect()
            };
            tokio::join!(
                scrub::scrub_forever(cx, pinned_urls),
                audit,
                saver.save_forever(cx, pins, shares),
                pins.plan_forever(cx, shares),
                pins.fetch_forever(cx, shares),
                replication::responder::answer_forever(cx, shares),
                shares.fetch_forever(cx),
                replication::spread::repair_forever(cx, shares),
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
    pub(crate) fn check(&self, options: &PinOptions) -> Result<(), String> {
        self.0.pins.check(&options.pins)
    }

    pub(crate) fn reconfigure(&self, options: PinOptions) {
        self.0.cx.set_options(options);
        self.0.pins.configure(&self.0.cx);
    }

    /// Adds these pins, or has them checked again now. Their states tell of a failure to save them.
    pub(crate) async fn pin(&self, specs: Vec<PinSpec>, is_urgent: bool) -> Result<(), String> {
        let PinsState { cx, pins, saver, .. } = &*self.0;
        if pins.add(cx, &specs, is_urgent)? {
            saver.doubt(cx);
        }
        drop(specs);
        _ = timeout(BRIEF_WAIT, saver.save(cx, QUICK_FETCH)).await;
        Ok(())
    }

    /// Removes the pins of these URLs, or with `None` all. Returns how many there were.
    pub(crate) async fn unpin(&self, urls: Option<&[Url]>) -> Result<usize, String> {
        let PinsState { cx, pins, saver, .. } = &*self.0;
        let count = pins.remove(cx, urls)?;
        saver.save(cx, Duration::ZERO).await.map(|()| count).map_err(|why| {
            format!("the store's disk does not take the change, so a restart would undo it: {why} (the daemon keeps trying)")
        })
    }

    pub(crate) async fn locate(&self, url: &Url) -> Result<replication::locate::Locations, String> {
        replication::locate::locate(&self.0.cx, &self.0.shares, url).await
    }

    pub(crate) async fn purge_mesh(&self, url: &Url) -> Result<(Purged, Withdrawal), String> {
        replication::purge::purge(&self.0.cx, &self.0.shares, url).await
    }

    pub(crate) async fn purge_returned(
        &self,
        order: &Withdrawal,
        routers: Vec<IpAddr>,
    ) -> Vec<IpAddr> {
        replication::purge::purge_returned(&self.0.cx, &self.0.shares, order, routers).await
    }

    /// What is wrong with the settings, or with a spread file.
    pub(crate) fn problems(&self) -> Vec<String> {
        let is_at_risk = |file: &&replication::shares::SpreadFile| {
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
