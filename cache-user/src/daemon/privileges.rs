//! Giving up the capabilities that only the start needed.
//!
//! Capabilities belong to a thread, so this runs before the daemon has a second one.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Result;
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::config::Config;

/// Descriptors for every connection that the limits allow, with room to spare.
const DESCRIPTORS: nix::sys::resource::rlim_t = 16_384;

fn is_anothers(path: &Path) -> bool {
    path.metadata().is_ok_and(|it| it.uid() != nix::unistd::geteuid().as_raw())
}

fn needed(config: &Config, with_kernel: bool) -> CapsHashSet {
    let flags = &config.flags;
    let mut needed = CapsHashSet::new();
    if with_kernel {
        // To write maps, and to attach to interfaces that appear later.
        needed.extend([Capability::CAP_BPF, Capability::CAP_NET_ADMIN]);
    }
    if !flags.intercept.is_empty() {
        // To mark its own connections, and to change the rules at a reload.
        needed.insert(Capability::CAP_NET_ADMIN);
    }
    // `sudo cache-user --serve` is given folders in a user's home, which root reads by this alone.
    let folders = flags.serve.iter().map(|site| &site.folder);
    let read_later =
        folders.chain(&flags.config).chain(&flags.sign).chain(&flags.ca_file).chain(&flags.store);
    if read_later
        .filter_map(|path| path.canonicalize().ok())
        .any(|path| path.ancestors().any(is_anothers))
    {
        needed.insert(Capability::CAP_DAC_READ_SEARCH);
    }
    needed
}

pub(super) fn narrow(config: &Config, with_kernel: bool) -> Result<()> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(DESCRIPTORS.min(hard)), hard)?;

    let had = caps::read(None, CapSet::Permitted)?;
    let kept = &had & &needed(config, with_kernel);
    if had.contains(&Capability::CAP_SETPCAP) {
        for capability in caps::read(None, CapSet::Bounding)?.difference(&kept) {
            caps::drop(None, CapSet::Bounding, *capability)?;
        }
    }
    caps::clear(None, CapSet::Inheritable)?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept)?;
    Ok(nix::sys::prctl::set_no_new_privs()?)
}
