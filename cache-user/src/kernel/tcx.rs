//! Which programs an interface has at tcx. aya's own query opens each, which takes CAP_SYS_ADMIN.

use std::io;

const BPF_PROG_QUERY: libc::c_int = 16;
const BPF_TCX_INGRESS: u32 = 46;
const BPF_MPROG_MAX: usize = 64;

/// The `query` member of `union bpf_attr`.
#[derive(Default)]
#[repr(C)]
struct Query {
    ifindex: u32,
    attach_type: u32,
    flags: [u32; 2],
    ids: u64,
    count: u32,
    /// The kernel writes a revision at the end.
    rest: [u32; 9],
}

/// Whether the program with this id runs at the interface's ingress.
pub(super) fn has_program(ifindex: u32, program: u32) -> io::Result<bool> {
    let mut ids = [0_u32; BPF_MPROG_MAX];
    let mut query = Query {
        ifindex,
        attach_type: BPF_TCX_INGRESS,
        ids: ids.as_mut_ptr().expose_provenance() as u64,
        count: BPF_MPROG_MAX as u32,
        ..Query::default()
    };
    // SAFETY: the kernel writes only within `query`, and at most `count` ids.
    match unsafe {
        libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size_of::<Query>())
    } {
        0 => Ok(ids.contains(&program)),
        _ => Err(io::Error::last_os_error()),
    }
}
