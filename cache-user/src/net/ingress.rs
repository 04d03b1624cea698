//! What the kernel has where an interface's packets come in: VLANs, a qdisc, filters and XDP.

use std::io;

use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_ROUTE;
use zerocopy::transmute;

use super::IfIndex;
use super::inventory::{self, LinkKind, LinkMessage};
use super::netlink::{Message, Netlink};

const IFLA_XDP_PROG_ID: u16 = 4;
const TCA_BPF_ID: u16 = 11;

/// The parent of an `ingress` or a `clsact` qdisc, and the handle of either.
const QDISC_PARENT: u32 = 0xffff_fff1;
const QDISC_HANDLE: u32 = 0xffff_0000;
/// The parent of the ingress filters under either.
const FILTER_PARENT: u32 = 0xffff_fff2;

/// Its header is a `struct tcmsg`.
type TcMessage = Message<20>;

/// The two qdiscs that can hold ingress filters. An interface has at most one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Qdisc {
    #[default]
    Clsact,
    Ingress,
}

impl Qdisc {
    fn kind(self) -> &'static [u8] {
        match self {
            Self::Clsact => b"clsact\0",
            Self::Ingress => b"ingress\0",
        }
    }
}

/// The receiving side of one interface.
#[derive(Clone, Copy)]
pub(crate) struct Ingress(pub IfIndex);

impl Ingress {
    pub(crate) fn carries_vlans(self) -> io::Result<bool> {
        let mut found = false;
        let links = Message::new(libc::RTM_GETLINK, [0; _], &[]);
        ask(links, true, |link| found |= vlan_parent(&link) == Some(self.0))?;
        Ok(found)
    }

    /// The id of its XDP program.
    pub(crate) fn xdp_program(self) -> io::Result<Option<u32>> {
        let mut id = None;
        let link = LinkMessage::new(libc::RTM_GETLINK, transmute!([0, self.0.0, 0, 0]), &[]);
        ask(link, false, |link| id = link.nested(libc::IFLA_XDP).number(IFLA_XDP_PROG_ID))?;
        Ok(id)
    }

    /// Whether one of its filters runs the eBPF program with this id.
    pub(crate) fn has_filter(self, program: u32) -> io::Result<bool> {
        let mut found = false;
        ask(self.tc(libc::RTM_GETTFILTER, 0, FILTER_PARENT, &[]), true, |filter| {
            found |= filter.fixed(libc::TCA_KIND) == Some(*b"bpf\0")
                && filter.nested(libc::TCA_OPTIONS).number(TCA_BPF_ID) == Some(program);
        })?;
        Ok(found)
    }

    pub(crate) fn qdisc(self) -> io::Result<Option<Qdisc>> {
        let mut found = None;
        ask(self.tc(libc::RTM_GETQDISC, 0, 0, &[]), true, |qdisc| {
            let [_, index, ..]: [u32; 5] = transmute!(qdisc.header);
            let kind = qdisc.attribute(libc::TCA_KIND).filter(|_| index == self.0.0);
            let mut known = [Qdisc::Clsact, Qdisc::Ingress].into_iter();
            found = found.or(known.find(|it| kind.as_deref() == Some(it.kind())));
        })?;
        Ok(found)
    }

    /// Fails if it has either already.
    pub(crate) fn add_qdisc(self, qdisc: Qdisc) -> io::Result<()> {
        let kind = DefaultNla::new(libc::TCA_KIND, qdisc.kind().to_vec());
        let message = self.tc(libc::RTM_NEWQDISC, QDISC_HANDLE, QDISC_PARENT, &[kind]);
        Netlink::open(NETLINK_ROUTE)?.create(message)
    }

    fn tc(self, kind: u16, handle: u32, parent: u32, attributes: &[DefaultNla]) -> TcMessage {
        Message::new(kind, transmute!([0, self.0.0, handle, parent, 0]), attributes)
    }
}

fn ask<const N: usize>(
    message: Message<N>,
    dump: bool,
    mut each: impl FnMut(Message<N>),
) -> io::Result<()> {
    Netlink::open(NETLINK_ROUTE)?.ask(message, dump, &mut each)
}

fn vlan_parent(link: &LinkMessage) -> Option<IfIndex> {
    inventory::parent(link).filter(|_| LinkKind::of(link) == LinkKind::Vlan)
}
