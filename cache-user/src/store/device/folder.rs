//! The store's folder, which knows the file system that it belongs on. While a stick is not mounted,
//! the same path leads to the router's own flash, where nothing may be made or written.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

/// A random name, by which a stick is known when it comes back as another device.
pub(in crate::store) const ID_FILE: &str = "v1/id";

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

/// Fails if `dir` has no store, and lies below a mount point that has nothing mounted.
pub(crate) fn require_mounted(dir: &Path) -> io::Result<()> {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (dir, mounted) = (std::path::absolute(dir)?, read("/proc/self/mounts"));
    if mounted.is_empty() || dir.join(super::layout::FORMAT).exists() {
        return Ok(());
    }
    let wanted = read("/etc/fstab") + "\n" + &read("/etc/config/fstab");
    match missing(&dir, dir.exists(), &wanted, &mounted) {
        Some(point) => Err(io::Error::other(format!("nothing is mounted at {}", point.display()))),
        None => Ok(()),
    }
}

/// The mount points in a table of fstab's form, or of OpenWrt's.
fn points(table: &str) -> impl Iterator<Item = PathBuf> {
    table.lines().filter(|line| !line.trim_start().starts_with('#')).filter_map(|line| {
        let point = line.split_whitespace().skip(1).find(|word| *word != "target")?;
        let point = point.trim_matches(['\'', '"']).replace("\\040", " ");
        (point.starts_with('/') && point != "/").then(|| point.into())
    })
}

fn missing(dir: &Path, exists: bool, wanted: &str, mounted: &str) -> Option<PathBuf> {
    let is_mounted = |point: &Path| {
        let real = point.canonicalize().unwrap_or_else(|_| point.to_owned());
        points(mounted).any(|it| it == real)
    };
    let listed = points(wanted).find(|point| dir.starts_with(point) && !is_mounted(point));
    // Disks that are mounted as they are plugged in are in no table.
    let is_shelf = |it: &Path| ["/mnt", "/media"].map(Path::new).contains(&it);
    let usual = dir.ancestors().skip(1).find(|it| it.parent().is_some_and(is_shelf));
    listed.or(usual.filter(|_| !exists && !dir.ancestors().any(is_mounted)).map(Path::to_owned))
}

/// Drops a file from the page cache, so that the next read is of the disk.
pub(in crate::store) fn uncache(file: &File) {
    _ = posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_is_known_by_a_table_or_by_its_place() {
        let wanted = "/dev/sda2 / ext4 rw\n# x /old y\nUUID=1 /big\\040one ext4 nofail\n\
                      config mount\n\toption target '/stick'\n\toption device '/dev/sdb1'\n";
        let mounted = "/dev/root / ext4 rw\n/dev/sdc1 /mnt/sdc1 vfat rw\n";
        for (dir, exists, point) in [
            ("/stick", true, Some("/stick")),
            ("/big one/cache", false, Some("/big one")),
            ("/mnt/sdd1/cache", false, Some("/mnt/sdd1")),
            ("/mnt/sdd1/cache", true, None),
            ("/mnt/sdc1/cache", false, None),
            ("/mnt/cache", false, None),
            ("/old/cache", false, None),
        ] {
            let found = missing(Path::new(dir), exists, wanted, mounted);
            assert_eq!(found.as_deref(), point.map(Path::new), "{dir}");
        }
        assert_eq!(missing(Path::new("/stick"), true, wanted, "/dev/sdb1 /stick vfat"), None);
    }
}
