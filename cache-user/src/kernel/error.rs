//! What can go wrong with eBPF, in one line that names the cause and the cure.

use std::{io, iter};

/// Each message is complete, so none has a `source`.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message says what it and its fields are")]
pub enum Error {
    #[error(
        "no privilege to {action}: run as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, \
         or use --datapath socket"
    )]
    Privilege { action: String },
    #[error("no memory to {action}: lower --memory")]
    Memory { action: String },
    #[error(
        "cannot {action} ({cause}): it takes Linux 5.12 or later with CONFIG_BPF_SYSCALL; \
         or use --datapath socket"
    )]
    Load { action: String, cause: String },
    #[error(
        "cannot attach to {interface} at TC ({cause}): load the modules sch_ingress and cls_bpf \
         (OpenWrt: kmod-sched-core and kmod-sched-bpf), or use --datapath socket"
    )]
    Tc { interface: String, cause: String },
    #[error("cannot attach to {interface} at XDP ({cause}): use --datapath tc")]
    Xdp { interface: String, cause: String },
    #[error("cannot look at interface {interface} ({cause}): see `ip link` for those there are")]
    Interface { interface: String, cause: io::Error },
    #[error("cannot use the eBPF map {name} ({cause})")]
    Map { name: &'static str, cause: String },
    #[error("{0} allowed prefixes and own addresses are too many: merge some --allow ranges")]
    TooManyStandings(usize),
}

type Cause<'a> = &'a (dyn std::error::Error + 'static);

impl Error {
    pub(super) fn load(action: &str, source: Cause) -> Self {
        let action = action.to_owned();
        match errno(source) {
            Some(libc::EPERM) => Self::Privilege { action },
            Some(libc::ENOMEM) => Self::Memory { action },
            _ => Self::Load { action, cause: cause(source) },
        }
    }

    pub(super) fn tc(interface: &str, source: Cause) -> Self {
        match errno(source) {
            Some(libc::EPERM) => Self::Privilege { action: format!("attach to {interface}") },
            _ => Self::Tc { interface: interface.to_owned(), cause: cause(source) },
        }
    }

    pub(super) fn map(name: &'static str, source: aya::maps::MapError) -> Self {
        Self::Map { name, cause: cause(&source) }
    }
}

fn chain(error: Cause<'_>) -> impl Iterator<Item = Cause<'_>> {
    iter::successors(Some(error), |error| error.source())
}

fn errno(error: Cause) -> Option<i32> {
    chain(error).find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
}

/// The innermost error. The outer ones may hold the verifier's whole log, which goes to `debug`.
pub(super) fn cause(error: Cause) -> String {
    log::debug!("{error}");
    let innermost = chain(error).last().unwrap_or(error).to_string();
    innermost.lines().next().unwrap_or_default().to_owned()
}
