//! The monitor's life: what it takes back at the start, its samples, and its last write.

use std::cell::Ref;
use std::path::Path;
use std::rc::Rc;

use tokio::time::{MissedTickBehavior, interval, timeout};

use super::history::History;
use super::status::Status;
use super::{Monitor, MonitorState, mesh, purges, saved};
use crate::engine::{Cache, Inspector};
use crate::os::now;
use crate::pins::Pins;
use crate::runtime::task;
use crate::timers::{self, LAST_WRITE};

impl Monitor {
    /// `store` is the folder in which things outlast a restart.
    pub(crate) fn new(cache: Cache, engine: Inspector, pins: Pins, store: Option<&Path>) -> Self {
        let (saver, saved::SavedMonitor { past, roster, purges }) =
            super::MonitorSaver::open(store);
        let (history, roster, purges) = (History::after(past).into(), roster.into(), purges.into());
        let (started, view) = (now(), Default::default());
        Self(Rc::new(MonitorState {
            cache,
            engine,
            pins,
            started,
            history,
            roster,
            purges,
            view,
            saver,
        }))
    }

    pub(crate) fn start(&self) {
        let state = Rc::clone(&self.0);
        task::spawn(async move {
            let mut ticks = interval(timers::SAMPLE_PERIOD);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            let sampling = async {
                loop {
                    ticks.tick().await;
                    state.sample();
                    state.view.expire();
                    state.saver.save_if_due(&state);
                }
            };
            tokio::join!(sampling, mesh::answer_forever(&state), purges::retry_forever(&state));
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
