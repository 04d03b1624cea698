//! Hides things from the optimiser, where what it would do with them is bad for eBPF.

use core::arch::asm;

/// Makes the compiler forget what it knows of a value. It would otherwise drop a check that it can
/// prove and the verifier cannot, check one copy and use another, or unroll a long loop.
#[inline(always)]
pub(crate) fn value(mut value: usize) -> usize {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {0} */", inout(reg) value, options(nomem, nostack)) };
    value
}

/// Makes the compiler forget what it wrote to `place`. It would otherwise keep every field on the
/// stack to save reading it back.
#[inline(always)]
pub(crate) fn memory<T>(place: &mut T) {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {0} */", in(reg) core::ptr::from_mut(place), options(nostack)) };
}

/// Makes the compiler forget where a reference points. It would otherwise keep the address of every
/// field that it needs again on the stack.
#[inline(always)]
pub(crate) fn place<T>(place: &mut T) -> &mut T {
    let mut pointer = core::ptr::from_mut(place);
    // SAFETY: there is no instruction, so the pointer is the same.
    unsafe {
        asm!("/* {0} */", inout(reg) pointer, options(nostack));
        &mut *pointer
    }
}
