//! What the daemon has straight from the operating system: the clock, memory, and socket queues.

#![expect(unsafe_code, reason = "pages, socket options, and libc's allocator and time zone")]

mod code;
mod heap;
pub(crate) mod input;
mod pages;
mod ram;
mod recycler;
pub(crate) mod tcp;

use cache_core::Time;
use nix::time::{ClockId, clock_gettime};

pub(crate) use code::unmap_idle_code;
pub(crate) use heap::{keep_spare_buffers, restrain_heap, trim_heap};
pub(crate) use pages::{GrowingPages, Pages, page_size};
pub(crate) use ram::Ram;

pub(crate) fn with_suffix(path: &std::path::Path, suffix: &str) -> std::path::PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The clock of the daemon and of its eBPF programs: `CLOCK_BOOTTIME`.
pub fn now() -> Time {
    let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had it since 2.6.39");
    Time(0) + since_boot.into()
}

/// Minutes since midnight, in the time zone of `TZ` or `/etc/localtime`.
pub(crate) fn minute_of_day() -> u32 {
    // SAFETY: all zeros are a valid `tm`, and both calls write only to the values that they are given.
    let local = unsafe {
        let mut local = std::mem::zeroed();
        libc::localtime_r(&libc::time(std::ptr::null_mut()), &mut local);
        local
    };
    (local.tm_hour * 60 + local.tm_min) as u32
}

/// Whether a name's lookup failed because no name server answered, and not because there is no such
/// name. std keeps only the resolver's words for that.
pub(crate) fn is_lookup_unanswered(error: &std::io::Error) -> bool {
    let says = |code| {
        // SAFETY: it returns a static string for any code.
        let words = unsafe { std::ffi::CStr::from_ptr(libc::gai_strerror(code)) };
        error.to_string().ends_with(&*words.to_string_lossy())
    };
    error.kind() == std::io::ErrorKind::TimedOut || says(libc::EAI_AGAIN) || says(libc::EAI_FAIL)
}
