//! How much RAM the system has, and how much of it could still be used without an OOM kill.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

const CGROUPS: &str = "/sys/fs/cgroup";

/// The daemon's cgroup and those above it, as far as they have a memory controller.
static OWN_CGROUPS: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let listed = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = listed.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let folders = Path::new(own).ancestors().map(|name| Path::new(CGROUPS).join(name));
    folders.filter(|folder| folder.join("memory.max").exists()).collect()
});

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ram {
    pub total: u64,
    pub available: u64,
}

impl Ram {
    /// The machine's, or that of a cgroup's limit if it leaves less. `None` without `/proc`.
    pub(crate) fn read() -> Option<Self> {
        let machine = Self::of_machine(&fs::read_to_string("/proc/meminfo").ok()?)?;
        let limits = OWN_CGROUPS.iter().filter_map(|folder| {
            Self::of_cgroup(|name| fs::read_to_string(folder.join(name)).ok())
        });
        limits.chain([machine]).min_by_key(|ram| ram.available)
    }

    fn of_machine(meminfo: &str) -> Option<Self> {
        let bytes = |name| field(meminfo, name)?.checked_mul(1024);
        Some(Self { total: bytes("MemTotal:")?, available: bytes("MemAvailable:")? })
    }

    /// `None` if it has no limit.
    fn of_cgroup(read: impl Fn(&str) -> Option<String>) -> Option<Self> {
        let number = |name| read(name)?.trim().parse::<u64>().ok();
        // Above `memory.high` the kernel kills nothing, but it stalls the whole group.
        let total = ["memory.max", "memory.high"].into_iter().filter_map(number).min()?;
        let current = number("memory.current")?;
        // The kernel can take these pages back. Those of tmpfs are not among them.
        let stat = read("memory.stat")?;
        let reclaimable = ["active_file", "inactive_file", "slab_reclaimable"];
        let cache =
            reclaimable.iter().filter_map(|it| field(&stat, it)).fold(0, u64::saturating_add);
        Some(Self { total, available: total.saturating_sub(current.saturating_sub(cache)) })
    }
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_machine_counts_in_kibibytes() {
        let meminfo = "MemTotal:  58000 kB\nMemFree:  9000 kB\nMemAvailable:  20480 kB\n";
        assert_eq!(Ram::of_machine(meminfo), Some(Ram { total: 58000 << 10, available: 20 << 20 }));
        assert_eq!(Ram::of_machine("MemTotal: 58000 kB\nMemAvailable:\n"), None);
    }

    #[test]
    fn a_cgroup_has_its_limit_less_what_cannot_be_reclaimed() {
        let with_limit = |max: &'static str| {
            Ram::of_cgroup(|name| match name {
                "memory.max" => Some(max.into()),
                "memory.current" => Some("900\n".into()),
                _ => Some("file 700\nshmem 400\ninactive_file 200\nactive_file 100\n".into()),
            })
        };
        assert_eq!(with_limit("1000\n"), Some(Ram { total: 1000, available: 400 }));
        assert_eq!(with_limit("500\n"), Some(Ram { total: 500, available: 0 }));
        assert_eq!(with_limit("max\n"), None);
    }

    #[test]
    fn a_cgroup_has_the_lower_of_its_limits_and_its_reclaimable_slab() {
        for (max, high) in [("max", "1000"), ("2000", "1000"), ("1000", "2000"), ("1000", "max")] {
            let ram = Ram::of_cgroup(|name| match name {
                "memory.max" => Some(max.into()),
                "memory.high" => Some(high.into()),
                "memory.current" => Some("900".into()),
                _ => Some("active_file 100\nslab_reclaimable 50\nslab_unreclaimable 9".into()),
            });
            assert_eq!(ram, Some(Ram { total: 1000, available: 250 }));
        }
    }
}
