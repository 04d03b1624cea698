//! Attaches the programs to interfaces: TC always, and XDP in front of it where that helps.
//!
//! Which programs an interface has at tcx. aya's own query opens each, which takes CAP_SYS_ADMIN.

use std::collections::HashMap;
use std::{fmt, io, mem};

use aya::Ebpf;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode};
use cache_common::maps::LocalMac;
use log::{debug, warn};

use super::budget::MAX_XDP_INTERFACES;
use super::device::Device;
use super::error::{self, Error};
use super::object::{BpfTable, TC_ETHERNET, TC_IP, XDP};
use crate::net::{IfIndex, Ingress, Qdisc};

/// Ahead of SQM's filter, which takes every packet away from those behind it.
const FILTER_PRIORITY: u16 = 1;

/// Which hooks to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// XDP too where the driver runs it natively and its answers arrive.
    Auto,
    /// XDP too on every Ethernet link, in generic mode if need be.
    Xdp,
    /// TC only.
    Tc,
}

/// How the TC program is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcHook {
    /// Linux 6.6 and later. It goes when the daemon does.
    Tcx,
    /// A clsact filter. It outlives a killed daemon, and passes everything once the heartbeat stops.
    Netlink,
}

/// How the XDP program is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XdpHook {
    /// In the driver.
    Native,
    /// In the network stack, which any driver allows.
    Generic,
}

/// Where an interface's programs run. It prints as `tcx`, `tc`, `xdp+tcx` or `xdp+tc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hook {
    /// `None` if there is no XDP program.
    pub xdp: Option<XdpHook>,
    /// There is always a TC program.
    pub tc: TcHook,
}

impl fmt::Display for Hook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.xdp.is_some() { "xdp+" } else { "" })?;
        f.write_str(if self.tc == TcHook::Tcx { "tcx" } else { "tc" })
    }
}

/// What an interface should have, and what it has. Dropping a link detaches it.
struct AttachedPrograms {
    mode: Mode,
    tc: Option<TcLink>,
    xdp: Option<XdpAttachment>,
    /// Whether to try the driver's hook: it has taken the program before, or was never asked.
    try_native: bool,
    /// The kind that last held the filter. SQM cannot start while the other kind is in its place.
    qdisc: Qdisc,
}

struct TcLink {
    link: SchedClassifierLink,
    hook: TcHook,
    program: u32,
}

struct XdpAttachment {
    _link: XdpLink,
    hook: XdpHook,
    program: u32,
    station: LocalMac,
}

impl TcLink {
    fn is_in_place(&self, ifindex: u32) -> io::Result<bool> {
        match self.hook {
            TcHook::Tcx => has_program(ifindex, self.program),
            TcHook::Netlink => Ingress(IfIndex(ifindex)).has_filter(self.program),
        }
    }

    /// Lets go of a link that someone has removed.
    fn abandon(self) {
        // Dropping it would delete whichever filter has its priority and handle now.
        if self.hook == TcHook::Netlink {
            mem::forget(self.link);
        }
    }
}

pub(super) struct Hooks {
    attached: HashMap<u32, AttachedPrograms>,
    local_macs: BpfTable<LocalMac, u8>,
    /// Why the kernel refused the XDP program, if it did.
    xdp_refusal: Option<String>,
    ebpf: Ebpf,
}

impl Hooks {
    /// Loads every program now, since the daemon may later give up the right to.
    pub(super) fn load(mut ebpf: Ebpf, local_macs: BpfTable<LocalMac, u8>) -> Result<Self, Error> {
        for name in [TC_ETHERNET, TC_IP] {
            program(&mut ebpf, name)
                .and_then(SchedClassifier::load)
                .map_err(|source| Error::load("load the TC program", &source))?;
        }
        let xdp_refusal = program(&mut ebpf, XDP).and_then(Xdp::load).err().map(|source| {
            format!("the program needs Linux 5.18, and got: {}", error::cause(&source))
        });
        Ok(Self { attached: HashMap::new(), local_macs, xdp_refusal, ebpf })
    }

    pub(super) fn programs(&self) -> &Ebpf {
        &self.ebpf
    }

    pub(super) fn xdp_refusal(&self) -> Option<&str> {
        self.xdp_refusal.as_deref()
    }

    pub(super) fn attach(&mut self, name: &str, ifindex: u32, mode: Mode) -> Result<Hook, Error> {
        self.detach(ifindex);
        let device = Device::inspect(name).map_err(|cause| unreadable(name, cause))?;
        // Not when restoring, or two daemons would take turns at removing each other's.
        if tc::qdisc_detach_program(name, TcAttachType::Ingress, tc_program(&device)).is_ok() {
            debug!("removed the filter of an earlier daemon from {name:?}");
        }
        let mut attachment = AttachedPrograms {
            mode,
            tc: None,
            xdp: None,
            try_native: true,
            qdisc: Qdisc::default(),
        };
        let tc = self.ensure_tc(name, ifindex, &device, &mut attachment)?;
        let xdp = self.ensure_xdp(name, ifindex, &device, &mut attachment)?;
        attachment.try_native = xdp == Some(XdpHook::Native) || !device.native_answers_arrive;
        self.attached.insert(ifindex, attachment);
        Ok(Hook { xdp, tc })
    }

    pub(super) fn restore(&mut self, name: &str, ifindex: u32) -> Option<Result<Hook, Error>> {
        let mut attachment = self.attached.remove(&ifindex)?;
        let hook = self.mend(name, ifindex, &mut attachment);
        self.attached.insert(ifindex, attachment);
        Some(hook)
    }

    pub(super) fn detach(&mut self, ifindex: u32) {
        let Some(mut attachment) = self.attached.remove(&ifindex) else { return };
        self.detach_xdp(&mut attachment);
        if let Some(lost) = attachment.tc.take_if(|it| matches!(it.is_in_place(ifindex), Ok(false)))
        {
            lost.abandon();
        }
    }

    fn mend(&mut self, name: &str, ifindex: u32, it: &mut AttachedPrograms) -> Result<Hook, Error> {
        let failed = |cause| unreadable(name, cause);
        let device = Device::inspect(name).map_err(failed)?;
        if let Some(tc) = &it.tc
            && !tc.is_in_place(ifindex).map_err(failed)?
        {
            warn!("the TC program was removed from {name}: attaching it again");
            it.tc.take().into_iter().for_each(TcLink::abandon);
        }
        if let Some(xdp) = &it.xdp {
            if Ingress(IfIndex(ifindex)).xdp_program().map_err(failed)? != Some(xdp.program) {
                warn!("the XDP program was removed from {name}: attaching it again");
                self.detach_xdp(it);
            } else if xdp.hook == XdpHook::Native && !device.native_answers_arrive {
                self.detach_xdp(it);
            }
        }
        let tc = self.ensure_tc(name, ifindex, &device, it)?;
        // Another program may have the XDP hook for now. TC does all the work until it leaves.
        let xdp = self.ensure_xdp(name, ifindex, &device, it);
        Ok(Hook { xdp: xdp.inspect_err(|error| debug!("{error}")).unwrap_or_default(), tc })
    }

    fn ensure_tc(
        &mut self,
        name: &str,
        ifindex: u32,
        device: &Device,
        attachment: &mut AttachedPrograms,
    ) -> Result<TcHook, Error> {
        let ingress = Ingress(IfIndex(ifindex));
        let link = match attachment.tc.take() {
            Some(link) => link,
            None => self
                .attach_tc(name, ingress, device, attachment.qdisc)
                .map_err(|source| Error::tc(name, &source))?,
        };
        let hook = attachment.tc.insert(link).hook;
        if hook == TcHook::Netlink
            && let Ok(Some(qdisc)) = ingress.qdisc()
        {
            attachment.qdisc = qdisc;
        }
        Ok(hook)
    }

    fn attach_tc(
        &mut self,
        name: &str,
        ingress: Ingress,
        device: &Device,
        qdisc: Qdisc,
    ) -> Result<TcLink, ProgramError> {
        let classifier: &mut SchedClassifier = program(&mut self.ebpf, tc_program(device))?;
        let program = classifier.info()?.id();
        let mut attach = |hook, options| {
            let id = classifier.attach_with_options(name, TcAttachType::Ingress, options)?;
            Ok(TcLink { link: classifier.take_link(id)?, hook, program })
        };
        // Asked rather than told from the version, which says nothing of the kernel's options.
        match attach(TcHook::Tcx, TcAttachOptions::TcxOrder(LinkOrder::default())) {
            Ok(link) => return Ok(link),
            Err(error) => debug!("no tcx on {name:?}: {error:?}"),
        }
        // One may be there already; and if it cannot be added, the filter's error says so.
        let _ = ingress.add_qdisc(qdisc);
        let mut filter = |options| attach(TcHook::Netlink, TcAttachOptions::Netlink(options));
        // A priority is for one kind of filter. If another kind has this one, the kernel chooses.
        filter(NlOptions { priority: FILTER_PRIORITY, ..NlOptions::default() })
            .or_else(|_| filter(NlOptions::default()))
    }

    fn ensure_xdp(
        &mut self,
        name: &str,
        ifindex: u32,
        device: &Device,
        attachment: &mut AttachedPrograms,
    ) -> Result<Option<XdpHook>, Error> {
        if let (None, Some(mac)) = (&attachment.xdp, device.mac) {
            let station = LocalMac { ifindex, mac: zerocopy::transmute!(mac), reserved: 0 };
            let native = attachment.mode != Mode::Tc
                && attachment.try_native
                && device.native_answers_arrive;
            let generic = (attachment.mode == Mode::Xdp).then_some(XdpHook::Generic);
            for hook in native.then_some(XdpHook::Native).into_iter().chain(generic) {
                match self.attach_xdp(station, hook) {
                    Ok(xdp) => {
                        attachment.xdp = Some(xdp);
                        break;
                    }
                    Err(cause) if hook == XdpHook::Native => {
                        debug!("no native XDP on {name:?}: {cause}")
                    }
                    Err(cause) => return Err(Error::Xdp { interface: name.to_owned(), cause }),
                }
            }
        }
        Ok(attachment.xdp.as_ref().map(|xdp| xdp.hook))
    }

    fn attach_xdp(&mut self, station: LocalMac, hook: XdpHook) -> Result<XdpAttachment, String> {
        if let Some(refusal) = &self.xdp_refusal {
            return Err(refusal.clone());
        }
        let mode = if hook == XdpHook::Native { XdpMode::Driver } else { XdpMode::Skb };
        let xdp = program(&mut self.ebpf, XDP).and_then(|xdp: &mut Xdp| {
            let program = xdp.info()?.id();
            let id = xdp.attach_to_if_index(station.ifindex, mode)?;
            Ok(XdpAttachment { _link: xdp.take_link(id)?, hook, program, station })
        });
        let xdp = xdp.map_err(|source| error::cause(&source))?;
        let known = self.local_macs.insert(&station, &1);
        known.then_some(xdp).ok_or_else(|| format!("more than {MAX_XDP_INTERFACES} interfaces"))
    }

    fn detach_xdp(&mut self, attachment: &mut AttachedPrograms) {
        if let Some(xdp) = attachment.xdp.take() {
            self.local_macs.remove(&xdp.station);
        }
    }
}

fn tc_program(device: &Device) -> &'static str {
    if device.mac.is_some() { TC_ETHERNET } else { TC_IP }
}

fn unreadable(name: &str, cause: io::Error) -> Error {
    Error::Interface { interface: name.to_owned(), cause }
}

fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P, ProgramError>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
{
    ebpf.program_mut(name)
        .ok_or_else(|| ProgramError::InvalidName { name: name.into() })?
        .try_into()
}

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
