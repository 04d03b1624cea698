//! What the operator is told: of this router, of its past, and of the whole mesh.
//!
//! | Module | Job |
//! |---|---|
//! | `mesh` | Asking every router for its summary, and answering the others |
//! | `purges` | `purge --mesh`, until it has reached every router |
//! | `saved` | What outlasts a restart |
//! | `roster`, `history`, `status` | The routers that were ever seen, the counters' past, and their present |

mod history;
pub(crate) mod mesh;
pub(crate) mod purges;
mod roster;
mod saved;
pub(crate) mod status;

use std::cell::{Ref, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use cache_core::Time;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::engine::{Cache, Inspector};
use crate::os::now;
use crate::stock::Stock;
use crate::task;
use history::History;
use status::Status;

/// How long the daemon waits for the disk when it ends.
const LAST_WRITE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct Monitor(Rc<Parts>);

struct Parts {
    cache: Cache,
    engine: Inspector,
    stock: Stock,
    started: Time,
    history: RefCell<History>,
    roster: RefCell<roster::Roster>,
    purges: RefCell<Vec<purges::Pending>>,
    view: mesh::LastView,
    saver: saved::Saver,
}

impl Monitor {
    /// `store` is the folder in which things outlast a restart.
    pub(crate) fn new(cache: Cache, engine: Inspector, stock: Stock, store: Option<&Path>) -> Self {
        let (saver, saved::Saved { past, roster, purges }) = saved::Saver::open(store);
        let (history, roster, purges) = (History::after(past).into(), roster.into(), purges.into());
        let (started, view) = (now(), Default::default());
        Self(Rc::new(Parts { cache, engine, stock, started, history, roster, purges, view, saver }))
    }

    pub(crate) fn start(&self) {
        let parts = Rc::clone(&self.0);
        task::spawn(async move {
            let mut ticks = interval(history::PERIOD);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            let sampling = async {
                loop {
                    ticks.tick().await;
                    parts.sample();
                    parts.view.expire();
                    parts.saver.save_if_due(&parts);
                }
            };
            tokio::join!(sampling, mesh::answer_forever(&parts), purges::retry_forever(&parts));
        });
    }

    pub(crate) async fn stop(&self) {
        self.0.sample();
        _ = timeout(LAST_WRITE, self.0.saver.save(&self.0)).await;
    }

    pub(crate) fn engine(&self) -> &Inspector {
        &self.0.engine
    }

    pub(crate) fn status(&self) -> Status {
        self.0.status()
    }

    pub(crate) fn history(&self) -> Ref<'_, History> {
        self.0.history.borrow()
    }
}

impl Parts {
    fn sample(&self) {
        self.history.borrow_mut().record(&self.engine.totals(), self.engine.outcomes());
        self.roster.borrow_mut().observe(&self.engine);
    }

    fn status(&self) -> Status {
        let mut status = Status::take(&self.engine, self.started);
        let before = self.history.borrow().saved_before();
        status.uplink.saved_bytes = status.uplink.saved_bytes.map(|it| it.saturating_add(before));
        if !self.cache.serves().gateway {
            status.problems.extend(self.roster.borrow().lost_gateway());
        }
        status.problems.extend(self.stock.problems());
        status.problems.extend(self.purges.borrow().iter().map(ToString::to_string));
        status
    }
}
