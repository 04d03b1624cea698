//! Whether a store that does not exist yet belongs on a disk that is not mounted. Making it would
//! then fill the router's own flash.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// Fails if `dir` has no store, and lies below a mount point that has nothing mounted.
pub(crate) fn require_mounted(dir: &Path) -> io::Result<()> {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (dir, mounted) = (std::path::absolute(dir)?, read("/proc/self/mounts"));
    if mounted.is_empty() || dir.join(super::disk::FORMAT).exists() {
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
