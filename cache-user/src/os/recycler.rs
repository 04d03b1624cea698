//! An allocator that keeps a few freed buffers of the sizes that pieces pass through.
//!
//! musl gives each back to the kernel at once, so every piece would cost an unmapping and a fault
//! for each of its pages. That costs more than reading and verifying it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

/// A piece with its header, and a connection's buffer that has grown.
const LEAST: usize = 32 << 10;
const SIZES: [usize; 2] = [36 << 10, 72 << 10];
const SPARE: [usize; 2] = [16, 4];
const ALIGN: usize = 8;

#[cfg_attr(target_env = "musl", global_allocator)]
pub(super) static RECYCLER: Recycler = Recycler::new();

pub(super) struct Recycler {
    /// Each slot is null, or owns a block of its row's size.
    rows: [[AtomicPtr<u8>; SPARE[0]]; 2],
    /// RAM is so short that no block is kept.
    pub is_off: AtomicBool,
}

impl Recycler {
    const fn new() -> Self {
        let rows = [const { [const { AtomicPtr::new(ptr::null_mut()) }; _] }; _];
        Self { rows, is_off: AtomicBool::new(false) }
    }

    /// The slots for `layout`, and the layout that its blocks really have.
    fn class(&self, layout: Layout) -> Option<(&[AtomicPtr<u8>], Layout)> {
        if layout.size() < LEAST || layout.align() > ALIGN {
            return None;
        }
        let row = SIZES.iter().position(|&size| layout.size() <= size)?;
        Some((&self.rows[row][..SPARE[row]], Layout::from_size_align(SIZES[row], ALIGN).ok()?))
    }

    /// Frees the spare blocks.
    pub(super) fn trim(&self) {
        for size in SIZES {
            let class = Layout::from_size_align(size, ALIGN).ok().and_then(|it| self.class(it));
            while let Some((slots, real)) = class
                && let Some(block) = take(slots)
            {
                // SAFETY: the slot owned it, and it has this layout.
                unsafe { give_back(block, real) };
            }
        }
    }
}

/// Frees a block with its pages, which musl would keep while a block next to it is in use.
///
/// # Safety
/// As for [`GlobalAlloc::dealloc`] of [`System`].
unsafe fn give_back(block: *mut u8, layout: Layout) {
    let page = super::pages::page_size() as usize;
    let skipped = block.addr().next_multiple_of(page) - block.addr();
    let len = layout.size().saturating_sub(skipped) / page * page;
    // SAFETY: the pages are all inside the block, whose bytes are of no more use.
    unsafe {
        libc::madvise(block.wrapping_add(skipped).cast(), len, libc::MADV_DONTNEED);
        System.dealloc(block, layout);
    }
}

fn take(slots: &[AtomicPtr<u8>]) -> Option<*mut u8> {
    let full = slots.iter().filter(|slot| !slot.load(Ordering::Relaxed).is_null());
    full.map(|slot| slot.swap(ptr::null_mut(), Ordering::Acquire)).find(|block| !block.is_null())
}

// SAFETY: a layout always has the same class, whose blocks are at least as large and as aligned.
// A block is in one slot or with one caller, because both moves are single atomic operations.
unsafe impl GlobalAlloc for Recycler {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (slots, real) = self.class(layout).unwrap_or((&[], layout));
        // SAFETY: `real` is no smaller than `layout`, which the caller has made more than empty.
        take(slots).unwrap_or_else(|| unsafe { System.alloc(real) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise, and a block has at least `layout.size()` bytes.
        unsafe {
            // The system's own zeros take no memory until they are written.
            if self.class(layout).is_none() {
                return System.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (slots, real) = self.class(layout).unwrap_or((&[], layout));
        let takes = |slot: &AtomicPtr<u8>| {
            slot.compare_exchange(ptr::null_mut(), block, Ordering::Release, Ordering::Relaxed)
                .is_ok()
        };
        // SAFETY: `alloc` got it from the system with this layout.
        unsafe {
            if !slots.is_empty() && self.is_off.load(Ordering::Relaxed) {
                give_back(block, real);
            } else if !slots.iter().any(takes) {
                System.dealloc(block, real);
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new layout is valid. A block of no class is the
        // system's own, and the copy is within both sizes.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, layout.align());
            if self.class(layout).is_none() && self.class(new).is_none() {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_used_again_keep_their_bytes_and_are_bounded() {
        let (heap, layout) = (Recycler::new(), |size| Layout::array::<u8>(size).unwrap());
        let spare = || {
            heap.rows.iter().flatten().filter(|it| !it.load(Ordering::Relaxed).is_null()).count()
        };
        // SAFETY: each block is used within its size, and freed with its layout.
        unsafe {
            let blocks = [(); 20].map(|()| heap.alloc(layout(LEAST)));
            for block in blocks {
                block.write_bytes(7, LEAST);
                heap.dealloc(block, layout(LEAST));
            }
            assert_eq!(spare(), SPARE[0]);
            let (mut block, mut size) = (heap.alloc_zeroed(layout(LEAST + 9)), LEAST + 9);
            assert!(blocks.contains(&block) && *block.add(LEAST - 1) == 0);
            block.write(5);
            for next in [SIZES[0] + 1, 1 << 20, 100, LEAST] {
                (block, size) = (heap.realloc(block, layout(size), next), next);
                block.add(size - 1).write(1);
                assert_eq!(*block, 5);
            }
            heap.dealloc(block, layout(size));
        }
        heap.trim();
        assert_eq!(spare(), 0);
        heap.is_off.store(true, Ordering::Relaxed);
        // SAFETY: it is freed with its layout.
        unsafe { heap.dealloc(heap.alloc(layout(LEAST)), layout(LEAST)) };
        assert_eq!(spare(), 0);
    }
}
