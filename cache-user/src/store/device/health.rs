//! What is wrong with the disk, as any thread finds it, and in words that name the cure.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use log::{info, warn};

use super::folder::{Folder, ID_FILE, uncache};
use super::worker::lock;
use crate::runtime::throttle::Throttle;
use crate::timers::DAMAGE_SHOWN;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Full,
    ReadOnly,
    Unmounted,
    /// Writes fail for another reason.
    Failing,
    Stalled,
    Damaged,
    Unopened,
}

impl Fault {
    pub(crate) const LABELS: [&str; 7] =
        ["full", "read_only", "unmounted", "failing", "stalled", "damaged", "unopened"];

    pub(crate) fn label(self) -> &'static str {
        Self::LABELS[self as usize]
    }

    fn of_write(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Self::Full,
            ErrorKind::ReadOnlyFilesystem => Self::ReadOnly,
            _ if is_unmounted(error) => Self::Unmounted,
            _ => Self::Failing,
        }
    }

    pub(crate) fn describe(self, store: &Path, why: &str) -> String {
        let (finding, cure) = match self {
            Self::Full => ("is full", "free some space, or lower --store-size"),
            Self::ReadOnly => ("is read-only", "check its file system, and mount it for writing"),
            Self::Unmounted => ("is gone", "mount its disk again"),
            Self::Failing => ("takes no writes", "check its permissions and the kernel's log"),
            Self::Stalled => ("has stalled", "check its cable, its power and the kernel's log"),
            Self::Damaged => ("has had damaged files", "replace its disk if this goes on"),
            Self::Unopened => ("cannot be opened", "mend that, and restart the daemon"),
        };
        let meanwhile = if self == Self::Damaged { "" } else { ", so new items stay in memory" };
        format!("the store {} {finding} ({why}){meanwhile}: {cure}", store.display())
    }
}

/// Whether an error in reading a file means that the file is of no more use. Others, such as a lack
/// of descriptors or of memory, pass.
pub(crate) fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | UnexpectedEof | NotFound | IsADirectory | NotADirectory)
        || matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG))
}

/// Whether it says that the whole disk has gone.
pub(crate) fn is_unmounted(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotConnected
}

pub(in crate::store) struct Health {
    pub folder: Folder,
    state: Mutex<HealthState>,
}

#[derive(Default)]
struct HealthState {
    /// Why nothing is written, and when that was last found.
    fault: Option<(Fault, String, Instant)>,
    damage: Option<(String, Instant)>,
    has_worked_since: bool,
    damaged_files: u64,
    /// The last fault in the log, and whether the log still has it as lasting.
    logged: Option<(Fault, bool)>,
    repeats: Throttle,
}

impl Health {
    pub(in crate::store) fn new(folder: Folder) -> Self {
        Self { folder, state: Mutex::default() }
    }

    /// Stops the writing until [`Self::mend`]. What is on the disk is still read.
    pub(in crate::store) fn fail(&self, error: &io::Error) {
        let (fault, why, state) =
            (Fault::of_write(error), error.to_string(), &mut lock(&self.state));
        let is_news = state.logged != Some((fault, true))
            && (state.repeats.permits() || state.logged != Some((fault, false)));
        if is_news {
            state.logged = Some((fault, true));
            warn!("{}", fault.describe(self.folder.path(), &why));
        }
        state.fault = Some((fault, why, Instant::now()));
    }

    pub(in crate::store) fn mend(&self) {
        let state = &mut *lock(&self.state);
        state.fault = None;
        if let Some((_, lasts @ true)) = &mut state.logged {
            *lasts = false;
            info!("the store {} takes writes again", self.folder.path().display());
        }
    }

    pub(in crate::store) fn fault(&self) -> Option<(Fault, String, Instant)> {
        lock(&self.state).fault.clone()
    }

    pub(in crate::store) fn note_success(&self) {
        lock(&self.state).has_worked_since = true;
    }

    /// Tells a file that is damaged from one whose disk has gone, which must not be dropped.
    pub(in crate::store) fn explain(&self, error: io::Error) -> io::Error {
        if !is_damage(&error) {
            return error;
        }
        let is_io = error.raw_os_error() == Some(libc::EIO);
        if let Err(gone) =
            self.folder.check().and_then(|()| if is_io { self.check_device() } else { Ok(()) })
        {
            self.fail(&gone);
            return gone;
        }
        // A file that is missing may just have been evicted.
        if error.kind() != ErrorKind::NotFound {
            let state = &mut *lock(&self.state);
            state.damage = Some((error.to_string(), Instant::now()));
            state.has_worked_since = false;
            state.damaged_files += 1;
        }
        error
    }

    /// A stick that was pulled out may stay mounted, and then fails every read.
    fn check_device(&self) -> io::Result<()> {
        let id = File::open(self.folder.path().join(ID_FILE)).inspect(uncache);
        match id.and_then(|id| id.read_at(&mut [0], 0)) {
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                Err(io::Error::new(ErrorKind::NotConnected, "no file of it can be read"))
            }
            _ => Ok(()),
        }
    }

    pub(in crate::store) fn recent_damage(&self) -> Option<String> {
        let state = lock(&self.state);
        let (why, at) = state.damage.as_ref()?;
        (at.elapsed() < DAMAGE_SHOWN[usize::from(!state.has_worked_since)]).then(|| why.clone())
    }

    pub(in crate::store) fn damaged_files(&self) -> u64 {
        lock(&self.state).damaged_files
    }
}
