//! `monitor.json` in the store's folder: the savings, the routers seen, and the purges that wait.
//!
//! Flash wears out, so the file is written when the daemon ends, each hour in which something has
//! changed, and when the savings have moved by a few percent. That makes some 75 writes while they
//! grow tenfold, and a power cut loses no more than those percent.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::rc::Rc;
use std::time::Instant;

use log::{debug, warn};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::history::Past;
use super::roster::Roster;
use super::{MonitorSaver, MonitorState, PendingPurge, SavedOutline};
use crate::os::input::read_file;
use crate::runtime::task;
use crate::store::Folder;
use crate::timers::MONITOR_SAVE_EVERY;

const NAME: &str = "monitor.json";
const MAX_LEN: u64 = 2 << 20;

/// The savings are written once they have moved by this part of their size, and by so many bytes.
const STEP: (u64, u64) = (32, 64 << 10);

/// The writes that savings may cause in an hour, however they swing.
const MOST_WRITES: u32 = 120;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct SavedMonitor {
    pub past: Past,
    pub roster: Roster,
    pub purges: Vec<PendingPurge>,
}

impl MonitorSaver {
    pub(super) fn open(folder: Option<&Path>) -> (Self, SavedMonitor) {
        let read = |path: &Path| -> io::Result<SavedMonitor> {
            Ok(crate::json::from_slice(&read_file(path, MAX_LEN)?)?)
        };
        let path = folder.map(|it| it.join(NAME)).filter(|it| it.exists());
        let saved = path.and_then(|path| {
            let name = path.display();
            read(&path)
                .inspect_err(|why| warn!("the savings begin anew: cannot read {name}: {why}"))
                .ok()
        });
        let saved = saved.unwrap_or_default();
        let written =
            SavedOutline { sums: saved.past.now, routers: saved.roster.routers.len() }.into();
        let (folder, hour) =
            (folder.and_then(|it| Folder::open(it).ok()), (Instant::now(), 0).into());
        (Self { folder, written, hour, writing: Mutex::new(()) }, saved)
    }

    fn outline(state: &MonitorState) -> SavedOutline {
        let routers = state.roster.borrow().routers.len();
        SavedOutline { sums: state.history.borrow().past.now, routers }
    }

    pub(super) fn save_if_due(&self, state: &Rc<MonitorState>) {
        let ((began, writes), now, written) =
            (self.hour.get(), Self::outline(state), self.written.get());
        let moved = now.sums.saved_bytes.abs_diff(written.sums.saved_bytes);
        let step = (written.sums.saved_bytes.unsigned_abs() / STEP.0).max(STEP.1);
        let is_due = match began.elapsed() >= MONITOR_SAVE_EVERY {
            true => now != written,
            false => moved >= step && writes < MOST_WRITES,
        };
        let is_due = is_due && self.writing.try_lock().is_ok();
        self.hour.set(match began.elapsed() >= MONITOR_SAVE_EVERY {
            true => (Instant::now(), 0),
            false => (began, writes + u32::from(is_due)),
        });
        if is_due {
            let state = Rc::clone(state);
            task::spawn(async move { state.saver.save(&state).await });
        }
    }

    /// The store reports a disk that fails, so this does not.
    pub(super) async fn save(&self, state: &MonitorState) {
        let (Some(folder), _turn) = (self.folder.clone(), self.writing.lock().await) else {
            return;
        };
        let (past, roster) = (state.history.borrow().past.clone(), state.roster.borrow().clone());
        let saved = SavedMonitor { past, roster, purges: state.purges.borrow().clone() };
        let Ok(text) = serde_json::to_vec(&saved) else { return };
        self.written.set(Self::outline(state));
        let write = move || {
            folder.check()?;
            let (path, draft) = (folder.path().join(NAME), folder.path().join("monitor.json.part"));
            let mut file = File::create(&draft)?;
            let written = file.write_all(&text).and_then(|()| file.sync_all());
            written
                .and_then(|()| fs::rename(&draft, path))
                .inspect_err(|_| _ = fs::remove_file(&draft))
        };
        if let Ok(Err(error)) = task::blocking(write).await {
            debug!("cannot write {NAME}: {error}");
        }
    }
}
