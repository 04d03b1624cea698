//! Attaches the programs to interfaces: TC always, and XDP in front of it where that helps.

use std::collections::HashMap;
use std::fmt;

use aya::Ebpf;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions};
use aya::programs::xdp::XdpLink;
use aya::programs::{LinkOrder, ProgramError, SchedClassifier, TcAttachType, Xdp, XdpMode};
use cache_common::maps::LocalMac;
use tracing::debug;

use super::device::Device;
use super::object::{TC_ETHERNET, TC_IP, Table, XDP};
use super::{Error, error};

pub(super) const MAX_XDP_INTERFACES: u32 = 256;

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

/// Dropping a link detaches it.
struct Attachment {
    xdp: Option<(XdpLink, LocalMac)>,
    _tc: SchedClassifierLink,
}

pub(super) struct Hooks {
    attached: HashMap<u32, Attachment>,
    local_macs: Table<LocalMac, u8>,
    /// Why the kernel refused the XDP program, if it did.
    xdp_refusal: Option<String>,
    ebpf: Ebpf,
}

impl Hooks {
    /// Loads every program now, since the daemon may later give up the right to.
    pub(super) fn load(mut ebpf: Ebpf, local_macs: Table<LocalMac, u8>) -> Result<Self, Error> {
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
        let link = Device::inspect(name)
            .map_err(|cause| Error::Interface { interface: name.to_owned(), cause })?;
        let (tc_link, tc) = self.attach_tc(name, &link).map_err(|e| Error::tc(name, &e))?;
        let mut attachment = Attachment { xdp: None, _tc: tc_link };
        let mut hook = Hook { xdp: None, tc };

        if let Some(mac) = link.mac {
            let station = LocalMac { ifindex, mac: zerocopy::transmute!(mac), reserved: 0 };
            let native =
                (mode != Mode::Tc && link.native_answers_arrive).then_some(XdpHook::Native);
            let generic = (mode == Mode::Xdp).then_some(XdpHook::Generic);
            for xdp in native.into_iter().chain(generic) {
                match self.attach_xdp(station, xdp) {
                    Ok(xdp_link) => {
                        (attachment.xdp, hook.xdp) = (Some((xdp_link, station)), Some(xdp));
                        break;
                    }
                    Err(cause) if xdp == XdpHook::Native => debug!(name, cause, "no native XDP"),
                    Err(cause) => return Err(Error::Xdp { interface: name.to_owned(), cause }),
                }
            }
        }
        self.attached.insert(ifindex, attachment);
        Ok(hook)
    }

    pub(super) fn detach(&mut self, ifindex: u32) {
        if let Some(Attachment { xdp: Some((_, station)), .. }) = self.attached.remove(&ifindex) {
            self.local_macs.remove(&station);
        }
    }

    fn attach_tc(
        &mut self,
        name: &str,
        link: &Device,
    ) -> Result<(SchedClassifierLink, TcHook), ProgramError> {
        let ours = if link.mac.is_some() { TC_ETHERNET } else { TC_IP };
        if tc::qdisc_detach_program(name, TcAttachType::Ingress, ours).is_ok() {
            debug!(name, "removed the filter of an earlier daemon");
        }
        let program: &mut SchedClassifier = program(&mut self.ebpf, ours)?;
        let mut attach = |options| {
            let id = program.attach_with_options(name, TcAttachType::Ingress, options)?;
            program.take_link(id)
        };
        // Asked rather than told from the version, which says nothing of the kernel's options.
        match attach(TcAttachOptions::TcxOrder(LinkOrder::default())) {
            Ok(link) => return Ok((link, TcHook::Tcx)),
            Err(error) => debug!(name, ?error, "no tcx"),
        }
        // It may be there already; and if it cannot be added, the filter's error says so.
        let _ = tc::qdisc_add_clsact(name);
        Ok((attach(TcAttachOptions::Netlink(NlOptions::default()))?, TcHook::Netlink))
    }

    fn attach_xdp(&mut self, station: LocalMac, hook: XdpHook) -> Result<XdpLink, String> {
        if let Some(refusal) = &self.xdp_refusal {
            return Err(refusal.clone());
        }
        let mode = if hook == XdpHook::Native { XdpMode::Driver } else { XdpMode::Skb };
        let link = program(&mut self.ebpf, XDP).and_then(|program: &mut Xdp| {
            let id = program.attach_to_if_index(station.ifindex, mode)?;
            program.take_link(id)
        });
        let link = link.map_err(|source| error::cause(&source))?;
        let known = self.local_macs.insert(&station, &1);
        known.then_some(link).ok_or_else(|| format!("more than {MAX_XDP_INTERFACES} interfaces"))
    }
}

fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P, ProgramError>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = ProgramError>,
{
    ebpf.program_mut(name)
        .ok_or_else(|| ProgramError::InvalidName { name: name.into() })?
        .try_into()
}
