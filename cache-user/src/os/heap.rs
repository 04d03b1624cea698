//! Keeps the allocator from hoarding. Only glibc's has settings.

use std::sync::atomic::Ordering;

/// Once a large block has been freed, glibc would put arrays of up to 32 MB on its heap, where
/// each that grows leaves a hole. It would also give every thread a heap of its own.
pub(crate) fn restrain_heap() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_MMAP_THRESHOLD, 256 << 10),
        (libc::M_TRIM_THRESHOLD, 1 << 20),
        (libc::M_ARENA_MAX, 1),
    ] {
        // SAFETY: these change only where later allocations are put.
        unsafe { libc::mallopt(setting, value) };
    }
}

/// Gives the kernel the free pages inside the heap, as glibc does by itself only at its top.
pub(crate) fn trim_heap() {
    super::recycler::RECYCLER.trim();
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches no block that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Whether a few freed buffers are kept for speed. They take most of a megabyte.
pub(crate) fn keep_spare_buffers(keep: bool) {
    super::recycler::RECYCLER.is_off.store(!keep, Ordering::Relaxed);
}
