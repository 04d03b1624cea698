//! Times the programs, and empty ones beside them, with `BPF_PROG_TEST_RUN`.
//!
//! aya loads only whole objects, so the two system calls are made here.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use zerocopy::IntoBytes;

use super::Kernel;
use super::object::{TC_ETHERNET, XDP};

const PROG_LOAD: libc::c_int = 5;
const PROG_TEST_RUN: libc::c_int = 10;
const TYPE_SCHED_CLS: u32 = 3;
const TYPE_XDP: u32 = 6;

/// A program to time.
#[derive(Clone, Copy, Debug)]
pub enum Subject {
    /// A TC program that does nothing, for comparison.
    EmptyTc,
    /// The same for XDP.
    EmptyXdp,
    /// The cache's TC program.
    Tc,
    /// The cache's XDP program.
    Xdp,
}

/// Times programs with `BPF_PROG_TEST_RUN`.
pub struct Stopwatch {
    empty_tc: OwnedFd,
    empty_xdp: OwnedFd,
}

impl Stopwatch {
    /// Loads the empty programs.
    pub fn new() -> io::Result<Self> {
        Ok(Self { empty_tc: load_empty(TYPE_SCHED_CLS)?, empty_xdp: load_empty(TYPE_XDP)? })
    }

    /// The mean nanoseconds of `repeat` runs on `frame`.
    pub fn time(
        &self,
        kernel: &Kernel,
        subject: Subject,
        frame: &[u8],
        repeat: u32,
    ) -> io::Result<u32> {
        /// The start of `bpf_attr` for this command.
        #[derive(Default)]
        #[repr(C)]
        struct TestRun {
            program: u32,
            result: u32,
            len_in: u32,
            len_out: u32,
            data_in: u64,
            data_out: u64,
            repeat: u32,
            nanos: u32,
        }
        let ours = |name| {
            let fd = kernel.programs().program(name).and_then(|program| program.fd().ok());
            fd.map(AsFd::as_fd).ok_or_else(|| io::Error::other("this kernel refused the program"))
        };
        let program = match subject {
            Subject::EmptyTc => self.empty_tc.as_fd(),
            Subject::EmptyXdp => self.empty_xdp.as_fd(),
            Subject::Tc => ours(TC_ETHERNET)?,
            Subject::Xdp => ours(XDP)?,
        };
        let mut run = TestRun {
            program: program.as_raw_fd() as u32,
            len_in: frame.len() as u32,
            data_in: frame.as_ptr() as usize as u64,
            repeat,
            ..TestRun::default()
        };
        // SAFETY: the one pointer is to `frame`, which is only read.
        unsafe { bpf(PROG_TEST_RUN, &mut run) }.map(|_| run.nanos)
    }
}

fn load_empty(program_type: u32) -> io::Result<OwnedFd> {
    /// The start of `bpf_attr` for this command.
    #[repr(C)]
    struct Load {
        program_type: u32,
        count: u32,
        instructions: u64,
        license: u64,
    }
    // `r0 = 0; exit`
    let code: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, 0, 0, 0, 0], [0x95, 0, 0, 0, 0, 0, 0, 0]];
    let mut load = Load {
        program_type,
        count: code.len() as u32,
        instructions: code.as_bytes().as_ptr() as usize as u64,
        license: c"Dual MIT/GPL".as_ptr() as usize as u64,
    };
    // SAFETY: both pointers are to live data, and the result is a new descriptor.
    unsafe { bpf(PROG_LOAD, &mut load).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

/// # Safety
/// `attributes` must be what `command` takes, with valid pointers.
unsafe fn bpf<T>(command: libc::c_int, attributes: &mut T) -> io::Result<libc::c_int> {
    // SAFETY: the caller's promise. The kernel takes the fields past the end as zero.
    match unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) } {
        -1 => Err(io::Error::last_os_error()),
        result => Ok(result as libc::c_int),
    }
}
