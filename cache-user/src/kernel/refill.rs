//! Waits for the kernel to refill a map's free elements.
//!
//! Since Linux 6.1 a map that is not preallocated has only a few free elements at hand, and refills
//! them in an interrupt that the CPU sends to itself. MIPS and single-core ARM have none, so there
//! the refill comes with the next timer tick. Until then a write fails as if memory had run out.

use std::thread::sleep;

use aya::maps::MapError;

use crate::timers::REFILL_PAUSE;

/// Enough for two ticks at 100 Hz, which is OpenWrt's rate.
const PAUSES: usize = 10;

#[derive(Default)]
pub(super) struct Refill {
    /// The last wait was in vain, so memory is really short, and waiting would only stall the daemon.
    exhausted: bool,
}

impl Refill {
    pub(super) fn retry(
        &mut self,
        mut write: impl FnMut() -> Result<(), MapError>,
    ) -> Result<(), MapError> {
        let mut pauses = if self.exhausted { 0 } else { PAUSES };
        loop {
            let written = write();
            self.exhausted = written.as_ref().is_err_and(is_out_of_memory);
            if !self.exhausted || pauses == 0 {
                return written;
            }
            pauses -= 1;
            sleep(REFILL_PAUSE);
        }
    }
}

fn is_out_of_memory(error: &MapError) -> bool {
    matches!(error, MapError::SyscallError(it) if it.io_error.raw_os_error() == Some(libc::ENOMEM))
}

#[cfg(test)]
mod tests {
    use aya::sys::SyscallError;

    use super::*;

    /// Whether a write that fails `failures` times gets through, and how often it is tried.
    fn tries(refill: &mut Refill, errno: i32, failures: usize) -> (bool, usize) {
        let mut count = 0;
        let written = refill.retry(|| {
            count += 1;
            let io_error = std::io::Error::from_raw_os_error(errno);
            if count > failures { Ok(()) } else { Err(SyscallError { call: "", io_error }.into()) }
        });
        (written.is_ok(), count)
    }

    #[test]
    fn it_waits_for_a_refill_but_only_once_in_a_real_shortage() {
        let refill = &mut Refill::default();
        assert_eq!(tries(refill, libc::E2BIG, 1), (false, 1));
        assert_eq!(tries(refill, libc::ENOMEM, 3), (true, 4));
        assert_eq!(tries(refill, libc::ENOMEM, 99), (false, PAUSES + 1));
        assert_eq!(tries(refill, libc::ENOMEM, 99), (false, 1));
        assert_eq!(tries(refill, libc::ENOMEM, 0), (true, 1));
        assert_eq!(tries(refill, libc::ENOMEM, 3), (true, 4));
    }
}
