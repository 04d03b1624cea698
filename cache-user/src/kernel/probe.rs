//! What this kernel offers, for `--check`. It attaches nothing.

use std::{fmt, fs};

use aya::programs::{SchedClassifier, TcAttachType};

use super::Kernel;
use super::budget::Budget;
use super::device::Device;
use super::error::Error;
use super::hooks::Mode;

/// What this kernel can do for the programs.
#[derive(Clone, Debug)]
pub struct KernelSupport {
    /// Whether TC programs can be attached through tcx.
    pub tcx: bool,
    /// Why there can be no XDP.
    pub xdp_refusal: Option<String>,
    /// Whether programs are compiled rather than interpreted, if the kernel says.
    pub jit: Option<bool>,
}

/// Loads the programs and unloads them again. An error means that only sockets will work.
pub fn probe() -> Result<KernelSupport, Error> {
    let (kernel, _) = Kernel::load(Budget::LEAST_BYTES)?;
    let jit = fs::read_to_string("/proc/sys/net/core/bpf_jit_enable");
    Ok(KernelSupport {
        tcx: SchedClassifier::query_tcx("lo", TcAttachType::Ingress).is_ok(),
        xdp_refusal: kernel.hooks.xdp_refusal().map(str::to_owned),
        jit: jit.ok().map(|setting| setting.trim() != "0"),
    })
}

impl KernelSupport {
    /// What attaching to `interface` would come to.
    pub fn plan(&self, interface: &str, mode: Mode) -> Result<String, Error> {
        let link = Device::inspect(interface)
            .map_err(|cause| Error::Interface { interface: interface.to_owned(), cause })?;
        let tc = if self.tcx { "tcx" } else { "tc" };
        Ok(match (mode, &self.xdp_refusal) {
            _ if link.mac.is_none() => format!("{tc}, for a link with no Ethernet header"),
            (Mode::Xdp, Some(cause)) => {
                return Err(Error::Xdp { interface: interface.to_owned(), cause: cause.clone() });
            }
            (Mode::Xdp, None) => format!("xdp+{tc}"),
            (Mode::Auto, None) if link.native_answers_arrive => {
                format!("{tc}, and XDP if its driver runs it")
            }
            _ => tc.to_owned(),
        })
    }
}

impl fmt::Display for KernelSupport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tc = if self.tcx { "tcx" } else { "a netlink filter (sch_ingress and cls_bpf)" };
        write!(f, "TC through {tc}; ")?;
        match &self.xdp_refusal {
            None => f.write_str("XDP where the driver has it")?,
            Some(why) => write!(f, "no XDP ({why})")?,
        }
        if self.jit == Some(false) {
            f.write_str("; programs are interpreted: set net.core.bpf_jit_enable=1")?;
        }
        Ok(())
    }
}
