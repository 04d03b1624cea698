//! Keeps down the number of states that the kernel's verifier must walk.

use core::hint::black_box;
use core::mem::MaybeUninit;

/// Returns `value`, of which neither the compiler nor the verifier then knows anything.
///
/// The compiler turns arithmetic on a known comparison back into a branch. The verifier cannot
/// merge two paths that know different bits of a value that matters later.
#[inline(always)]
pub fn forget(value: u32) -> u32 {
    /// The verifier follows a value through the stack only at a multiple of eight bytes.
    #[repr(C, align(8))]
    struct Slot(MaybeUninit<u32>, u32);

    let mut slot = Slot(MaybeUninit::uninit(), value);
    black_box(&mut slot);
    slot.1
}

/// All ones if `a < b`, else zero. Both are below 2^24.
#[inline(always)]
pub(crate) fn below(a: u32, b: u32) -> u32 {
    // A shift by 31 would be recognised as a comparison.
    (forget(a.wrapping_sub(b)) as i32 >> 24) as u32
}
