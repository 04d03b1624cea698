//! The store's folder, which knows the file system that it was opened on. When a stick is
//! unmounted, the same path leads to the router's own flash, where nothing may be written.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A random name, by which a stick is known when it comes back as another device.
pub(super) const ID_FILE: &str = "v1/id";

#[derive(Clone, Debug)]
pub(crate) struct Folder(Arc<Opened>);

#[derive(Debug)]
struct Opened {
    path: PathBuf,
    /// While it is open, no other folder can get its device and inode numbers.
    handle: File,
    numbers: (u64, u64),
    id: Option<Vec<u8>>,
}

impl Folder {
    /// The folder must exist.
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let handle = File::open(path)?;
        let numbers = handle.metadata().map(|it| (it.dev(), it.ino()))?;
        let id = fs::read(path.join(ID_FILE)).ok().filter(|id| !id.is_empty());
        Ok(Self(Arc::new(Opened { path: path.to_owned(), handle, numbers, id })))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }

    /// Fails unless the path still leads to the store's file system. It may wait for the disk.
    pub(crate) fn check(&self) -> io::Result<()> {
        let Opened { path, handle, numbers, id } = &*self.0;
        // A folder that was deleted may be made again where it was.
        let was_deleted = || {
            let nearest = path.ancestors().find_map(|it| fs::metadata(it).ok());
            handle.metadata().is_ok_and(|it| it.nlink() == 0)
                && nearest.is_some_and(|it| it.dev() == numbers.0)
        };
        let is_here = fs::metadata(path).is_ok_and(|it| (it.dev(), it.ino()) == *numbers)
            || id.is_some() && fs::read(path.join(ID_FILE)).ok() == *id
            || was_deleted();
        let gone = || io::Error::new(io::ErrorKind::NotConnected, "its disk is not mounted");
        is_here.then_some(()).ok_or_else(gone)
    }
}
