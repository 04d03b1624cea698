//! What the operator is told: of this router, of its past, and of the whole mesh.
//!
//! | Module | Job |
//! |---|---|
//! | `sampling` | Its start, its samples and its end |
//! | `mesh`, `view` | Asking every router for its summary, and answering the others |
//! | `purges` | `purge --mesh`, until it has reached every router |
//! | `saved` | What outlasts a restart |
//! | `roster`, `history`, `status` | The routers that were ever seen, the counters' past, and their present |

mod history;
mod mesh;
mod purges;
mod roster;
mod sampling;
mod saved;
pub(crate) mod status;
pub(crate) mod view;

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Instant;

use cache_core::Time;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::engine::{Cache, Inspector};
use crate::pins::Pins;
use crate::pins::replication::purge::Withdrawal;
use crate::store::Folder;
use history::{History, Sums};
use status::Status;

#[derive(Clone)]
pub(crate) struct Monitor(Rc<MonitorState>);

struct MonitorState {
    cache: Cache,
    engine: Inspector,
    pins: Pins,
    started: Time,
    history: RefCell<History>,
    roster: RefCell<roster::Roster>,
    purges: RefCell<Vec<PendingPurge>>,
    view: view::LastView,
    saver: MonitorSaver,
}

impl MonitorState {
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
        status.problems.extend(self.pins.problems());
        status.problems.extend(self.purges.borrow().iter().map(ToString::to_string));
        status
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct PendingPurge {
    withdrawal: Withdrawal,
    routers: Vec<IpAddr>,
}

/// What tells whether the file is out of date.
#[derive(Clone, Copy, Default, PartialEq)]
struct SavedOutline {
    sums: Sums,
    routers: usize,
}

struct MonitorSaver {
    folder: Option<Folder>,
    written: Cell<SavedOutline>,
    /// When the present hour began, and its writes.
    hour: Cell<(Instant, u32)>,
    writing: Mutex<()>,
}
