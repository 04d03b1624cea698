//! Questions to the kernel over netlink, and word that its answers have changed.
//!
//! The rtnetlink crate would not do. Its questions are async, and the node needs routes in the middle
//! of an event; here a question blocks, as the kernel answers within the call. Its parsers also lose
//! a whole message over any one attribute that a new kernel or driver has changed, and are a large
//! share of a router's binary. Only a few attributes matter, so only those are read.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REQUEST,
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
    NlasIterator,
};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use tokio::io::unix::AsyncFd;

/// The most that the kernel puts in one datagram of a dump.
const DATAGRAM: usize = 32 << 10;

pub(super) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(super) fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// Sends `message`, and gives `each` the answer, or with `dump` all the answers.
    pub(super) fn ask<const N: usize>(
        &mut self,
        message: Message<N>,
        dump: bool,
        each: &mut dyn FnMut(Message<N>),
    ) -> io::Result<()> {
        self.exchange(message, if dump { NLM_F_DUMP } else { 0 }, each)
    }

    /// The number of a generic netlink family. It fails if the kernel has none of that name.
    pub(super) fn family(&mut self, name: &str) -> io::Result<u16> {
        let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, format!("{name}\0").into());
        let question =
            Message::generic(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &[name]);
        let mut family = None;
        self.ask(question, false, &mut |answer| {
            family = answer.fixed(libc::CTRL_ATTR_FAMILY_ID as u16)
        })?;
        Ok(u16::from_ne_bytes(family.ok_or(io::ErrorKind::NotFound)?))
    }

    /// Has the kernel make what `message` describes, unless it is there.
    pub(super) fn create<const N: usize>(&mut self, message: Message<N>) -> io::Result<()> {
        self.exchange(message, NLM_F_CREATE | NLM_F_EXCL | NLM_F_ACK, &mut drop)
    }

    fn exchange<const N: usize>(
        &mut self,
        message: Message<N>,
        flags: u16,
        each: &mut dyn FnMut(Message<N>),
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request =
            NetlinkMessage::new(Default::default(), NetlinkPayload::InnerMessage(message));
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        loop {
            self.buffer.clear();
            self.socket.recv(&mut self.buffer, 0)?;
            let mut rest = &self.buffer[..];
            while let Some(&len) = rest.first_chunk() {
                let len =
                    (u32::from_ne_bytes(len) as usize).next_multiple_of(4).clamp(4, rest.len());
                let (one, after) = rest.split_at(len);
                rest = after;
                match NetlinkMessage::deserialize(one) {
                    Ok(answer) if answer.header.sequence_number != self.sequence => continue,
                    Ok(answer) => match answer.payload {
                        NetlinkPayload::InnerMessage(message) => each(message),
                        NetlinkPayload::Error(error) if error.code.is_some() => {
                            return Err(error.to_io());
                        }
                        _ => return Ok(()),
                    },
                    Err(error) => log::debug!("skipping a netlink message: {error}"),
                }
                if flags != NLM_F_DUMP {
                    return Ok(());
                }
            }
        }
    }
}

/// A message with a fixed header of `N` bytes, whose attributes are read only when asked for.
pub(super) struct Message<const N: usize> {
    kind: u16,
    pub header: [u8; N],
    attributes: Vec<u8>,
}

impl Message<4> {
    /// A generic netlink message opens with a command, a version and two bytes of padding.
    pub(super) fn generic(family: u16, command: u8, attributes: &[DefaultNla]) -> Self {
        Self::new(family, [command, 1, 0, 0], attributes)
    }
}

impl<const N: usize> Message<N> {
    pub(super) fn new(kind: u16, header: [u8; N], attributes: &[DefaultNla]) -> Self {
        let mut bytes = vec![0; attributes.buffer_len()];
        attributes.emit(&mut bytes);
        Self { kind, header, attributes: bytes }
    }

    pub(super) fn attribute(&self, kind: u16) -> Option<Vec<u8>> {
        let mut attributes = NlasIterator::new(&self.attributes[..]).map_while(Result::ok);
        Some(attributes.find(|attribute| attribute.kind() == kind)?.value().to_vec())
    }

    /// The attributes inside attribute `kind`; none if it is missing.
    pub(super) fn nested(&self, kind: u16) -> Message<0> {
        Message { kind, header: [], attributes: self.attribute(kind).unwrap_or_default() }
    }

    pub(super) fn fixed<const LEN: usize>(&self, kind: u16) -> Option<[u8; LEN]> {
        self.attribute(kind)?.try_into().ok()
    }

    pub(super) fn number(&self, kind: u16) -> Option<u32> {
        self.fixed(kind).map(u32::from_ne_bytes)
    }

    pub(super) fn ip(&self, kind: u16) -> Option<IpAddr> {
        self.fixed::<4>(kind).map(IpAddr::from).or_else(|| self.fixed::<16>(kind).map(IpAddr::from))
    }
}

impl<const N: usize> NetlinkSerializable for Message<N> {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        N + self.attributes.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&[&self.header[..], &self.attributes].concat());
    }
}

impl<const N: usize> NetlinkDeserializable for Message<N> {
    type Error = io::Error;

    fn deserialize(outer: &NetlinkHeader, payload: &[u8]) -> io::Result<Self> {
        let (header, attributes) = payload.split_first_chunk().ok_or(io::ErrorKind::InvalidData)?;
        Ok(Self { kind: outer.message_type, header: *header, attributes: attributes.to_vec() })
    }
}

/// Wakes when a link, an address or a route changes.
pub(crate) struct Changes(AsyncFd<Socket>);

impl Changes {
    pub(crate) fn watch() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind(&SocketAddr::new(0, groups as u32))?;
        socket.set_non_blocking(true)?;
        super::watch(socket).map(Self)
    }

    /// What changed is not read: the daemon looks at everything again, so an overrun loses nothing.
    pub(crate) async fn next(&self) -> io::Result<()> {
        let mut ready = self.0.readable().await?;
        while ready.try_io(|socket| socket.get_ref().recv(&mut &mut [0; 16][..], 0)).is_ok() {}
        Ok(())
    }
}
