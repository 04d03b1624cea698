//! An allocator that aligns blocks by itself, as each task's must be.
//!
//! glibc frees the crumbs on both sides of an aligned block. What is put in them may stay, and the
//! hole between them is then too small for the next such block. Each pin would waste half a kilobyte.

#![expect(unsafe_code, reason = "an allocator")]

use std::alloc::{GlobalAlloc, Layout, System};

/// What `malloc` gives on any CPU. There is room for a `usize` in so many bytes.
const NATURAL: usize = 8;

pub(crate) struct Aligner;

fn is_plain(layout: Layout) -> bool {
    layout.align() <= 2 * NATURAL
}

/// Has room for the block at any alignment, and before that for its offset.
fn padded(layout: Layout) -> Option<Layout> {
    Layout::from_size_align(layout.size().checked_add(layout.align())?, NATURAL).ok()
}

// SAFETY: a plain block is the system's own. Any other lies `NATURAL..=align` bytes into a padded
// one, and that offset is in the bytes before it.
unsafe impl GlobalAlloc for Aligner {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise, and the above.
        unsafe {
            if is_plain(layout) {
                return System.alloc(layout);
            }
            let start = padded(layout).map_or(std::ptr::null_mut(), |it| System.alloc(it));
            if start.is_null() {
                return start;
            }
            let offset = layout.align() - start.addr() % layout.align();
            start.add(offset).cast::<usize>().sub(1).write(offset);
            start.add(offset)
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` has made it with this layout.
        unsafe {
            match padded(layout).filter(|_| !is_plain(layout)) {
                Some(real) => System.dealloc(block.sub(block.cast::<usize>().sub(1).read()), real),
                None => System.dealloc(block, layout),
            }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise, and a block has `layout.size()` bytes.
        unsafe {
            if is_plain(layout) {
                return System.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new layout is valid. The copy is within both sizes.
        unsafe {
            if is_plain(layout) {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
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
    fn blocks_are_aligned_and_keep_their_bytes() {
        for (align, size) in (0..13).flat_map(|log| [1, 100, 5000].map(|size| (1 << log, size))) {
            let layout = |size| Layout::from_size_align(size, align).unwrap();
            // SAFETY: the block is used within its size, and freed with its layout.
            unsafe {
                let block = Aligner.alloc_zeroed(layout(size));
                assert_eq!((block.addr() % align, block.add(size - 1).replace(7)), (0, 0));
                let block = Aligner.realloc(block, layout(size), 3 * size);
                assert_eq!((block.addr() % align, *block.add(size - 1)), (0, 7));
                Aligner.dealloc(block, layout(3 * size));
            }
        }
    }
}
