//! Buffers of whole pages, which can go back to the kernel once they are dropped. A heap would
//! keep them, for as long as anything else lives on the same page or above it.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Deref, DerefMut};
use std::ptr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// Buffers to a mapping. None is ever unmapped, since holes would count against `vm.max_map_count`.
const MAPPED_AT_ONCE: usize = 64;

/// The addresses of unused buffers.
struct FreeList {
    /// Perhaps still resident. They are used first, which saves clearing and mapping their pages.
    warm: Vec<usize>,
    cold: Vec<usize>,
}

fn free_list() -> MutexGuard<'static, FreeList> {
    static FREE_LIST: Mutex<FreeList> = Mutex::new(FreeList { warm: Vec::new(), cold: Vec::new() });
    FREE_LIST.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn page_size() -> u64 {
    // SAFETY: it only reads a value.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// It has [`Pages::MAX_LEN`] of addresses, and takes memory only for the pages that it reaches.
pub(crate) struct Pages {
    start: usize,
    len: usize,
}

impl Pages {
    /// A multiple of every page size that Linux uses.
    pub(crate) const MAX_LEN: usize = 64 << 10;

    /// Its bytes are zeros, or those of an earlier buffer.
    pub(crate) fn new(len: usize) -> Self {
        assert!(len <= Self::MAX_LEN);
        let mut free_list = free_list();
        if let Some(start) = free_list.warm.pop() {
            // SAFETY: the buffer is unused.
            unsafe { discard(start, len.next_multiple_of(page_size() as usize)) };
            return Self { start, len };
        }
        let start = free_list.cold.pop().unwrap_or_else(|| {
            let first = map();
            free_list.cold.extend((1..MAPPED_AT_ONCE).map(|index| first + index * Self::MAX_LEN));
            first
        });
        let pages = Self { start, len };
        // One call in place of a fault for each page. Before Linux 5.14 it fails, which is harmless.
        // SAFETY: the range is this buffer's, and no byte of it changes.
        unsafe { libc::madvise(pages.pointer().cast(), len, libc::MADV_POPULATE_WRITE) };
        pages
    }

    pub(crate) fn has_spare() -> bool {
        !free_list().warm.is_empty()
    }

    /// Gives the kernel the pages of dropped buffers, but for `bytes` of them.
    pub(crate) fn keep_spare(bytes: u64) {
        let mut free_list = free_list();
        while free_list.warm.len() as u64 > bytes / Self::MAX_LEN as u64
            && let Some(start) = free_list.warm.pop()
        {
            // SAFETY: the buffer is unused.
            unsafe { discard(start, 0) };
            free_list.cold.push(start);
        }
    }

    fn pointer(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(self.start)
    }
}

fn map() -> usize {
    const LEN: usize = MAPPED_AT_ONCE * Pages::MAX_LEN;
    let (access, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the kernel chooses addresses that nothing else has.
    let start = unsafe { libc::mmap(ptr::null_mut(), LEN, access, flags, -1, 0) };
    if start == libc::MAP_FAILED {
        handle_alloc_error(Layout::new::<[u8; LEN]>());
    }
    // A huge page would make the unused buffers around a used one resident.
    // SAFETY: the range was just mapped.
    unsafe { libc::madvise(start, LEN, libc::MADV_NOHUGEPAGE) };
    start.expose_provenance()
}

/// Frees the pages of the buffer at `start`, from the one at `offset`.
///
/// # Safety
///
/// Nothing may refer to them.
unsafe fn discard(start: usize, offset: usize) {
    if offset < Pages::MAX_LEN {
        let from = ptr::with_exposed_provenance_mut(start + offset);
        // SAFETY: the range stays mapped, and reads as zeros from now on.
        unsafe { libc::madvise(from, Pages::MAX_LEN - offset, libc::MADV_DONTNEED) };
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        free_list().warm.push(self.start);
    }
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped for good, initialised by the kernel, and this buffer's alone.
        unsafe { std::slice::from_raw_parts(self.pointer(), self.len) }
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.pointer(), self.len) }
    }
}

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// A buffer that is only added to, so that what it has so far can be shared without a copy.
pub(crate) struct GrowingPages(Prefix);

/// Bytes that never change again. It does not dereference `pages`, whose rest may be changing.
#[derive(Clone)]
struct Prefix {
    pages: Arc<Pages>,
    len: usize,
}

impl GrowingPages {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self(Prefix { pages: Arc::new(Pages::new(capacity)), len: 0 })
    }

    pub(crate) fn extend(&mut self, bytes: &[u8]) {
        let Prefix { pages, len } = &mut self.0;
        assert!(bytes.len() <= pages.len - *len);
        // SAFETY: the range is within the buffer, and past every prefix that has been shared.
        unsafe { pages.pointer().add(*len).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        *len += bytes.len();
    }

    pub(crate) fn filled(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub(crate) fn share(&self) -> Bytes {
        Bytes::from_owner(self.0.clone())
    }
}

impl AsRef<[u8]> for Prefix {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the range is within the buffer, and `extend` writes only past it.
        unsafe { std::slice::from_raw_parts(self.pages.pointer(), self.len) }
    }
}
