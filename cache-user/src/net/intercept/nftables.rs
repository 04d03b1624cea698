//! Just enough of nftables' netlink protocol to make one table.
//!
//! The `nft` program would not do: the kernel removes a table with the socket that owns it, and
//! that must be the daemon's. The numbers are those of `linux/netfilter/nf_tables.h`.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{Socket, SocketAddr};

const SUBSYSTEM: u16 = 10;
const BATCH_BEGIN: u16 = 16;
const BATCH_END: u16 = 17;
const NEW_TABLE: u16 = 0;
const DELETE_TABLE: u16 = 2;
const NEW_CHAIN: u16 = 3;
const NEW_RULE: u16 = 6;
const NEW_SET: u16 = 9;
const FAMILY_INET: u8 = 1;
const TABLE_OWNER: u32 = 2;
const NESTED: u16 = 0x8000;
const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;

#[derive(Clone, Copy)]
pub(super) enum ChainHook {
    Prerouting = 0,
    Output = 3,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    V4 = 2,
    V6 = 10,
}

/// One part of a rule: a condition, or what is done.
#[derive(Clone, Copy)]
pub(super) enum Statement<'a> {
    InputInterface(&'a str),
    Family(Family),
    /// The mark has none of these bits.
    MarkLacks(u32),
    Priority(u32),
    Tcp,
    /// UDP to port 53, about a name that begins with these bytes, of which there are at most 16.
    DnsQuery(&'a [u8]),
    /// The destination port is in this set.
    PortIn(&'a str),
    ToThisHost,
    Destination(IpNet),
    /// Adds a port to this set, or restarts its timeout.
    Renew(&'a str, u16),
    SetPriority(u32),
    Accept,
    Drop,
    /// Answers with a TCP reset.
    Reset,
    /// Answers that the port is unreachable.
    Reject,
    Goto(&'a str),
    Redirect(u16),
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NESTED, &attributes.concat())
}

fn data(kind: u16, value: &[u8]) -> Vec<u8> {
    nested(kind, &[attribute(1, value)])
}

fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[text(1, name), nested(2, attributes)])
}

impl Statement<'_> {
    fn encode(self) -> Vec<u8> {
        const PRIORITY: u32 = 2;
        const MARK: u32 = 3;
        const INPUT_NAME: u32 = 6;
        const FAMILY: u32 = 15;
        const PROTOCOL: u32 = 16;
        const NETWORK_HEADER: u32 = 1;
        const TRANSPORT_HEADER: u32 = 2;
        const ADDRESS_TYPE: u32 = 3;
        const OF_DESTINATION: u32 = 2;
        const UPDATE: u32 = 1;
        const TCP_RESET: u32 = 1;
        const ICMP_OF_FAMILY: u32 = 2;
        const PORT_UNREACHABLE: u8 = 1;
        const GOTO: i32 = -4;

        let register = || number(1, REGISTER);
        let meta = |key| expression("meta", &[register(), number(2, key)]);
        let payload = |header, offset, len| {
            expression(
                "payload",
                &[register(), number(2, header), number(3, offset), number(4, len)],
            )
        };
        let equals = |value: &[u8]| expression("cmp", &[register(), number(2, 0), data(3, value)]);
        let load = |port: u16| expression("immediate", &[register(), data(2, &port.to_be_bytes())]);
        let verdict = |verdict: &[Vec<u8>]| {
            expression(
                "immediate",
                &[number(1, VERDICT_REGISTER), nested(2, &[nested(2, verdict)])],
            )
        };
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        match self {
            Self::InputInterface(name) => {
                [meta(INPUT_NAME), equals(format!("{name}\0").as_bytes())].concat()
            }
            Self::Family(family) => [meta(FAMILY), equals(&[family as u8])].concat(),
            Self::MarkLacks(bits) => {
                let (mask, xor) = (data(4, &bits.to_ne_bytes()), data(5, &[0; 4]));
                let and = [register(), number(2, REGISTER), number(3, 4), mask, xor];
                [meta(MARK), expression("bitwise", &and), equals(&[0; 4])].concat()
            }
            Self::Priority(value) => [meta(PRIORITY), equals(&value.to_ne_bytes())].concat(),
            Self::Tcp => [meta(PROTOCOL), equals(&[libc::IPPROTO_TCP as u8])].concat(),
            Self::DnsQuery(name) => {
                let udp = [meta(PROTOCOL), equals(&[libc::IPPROTO_UDP as u8])].concat();
                let port =
                    [payload(TRANSPORT_HEADER, 2, 2), equals(&53_u16.to_be_bytes())].concat();
                // It follows the headers of UDP and DNS.
                [udp, port, payload(TRANSPORT_HEADER, 8 + 12, name.len() as u32), equals(name)]
                    .concat()
            }
            Self::PortIn(set) => {
                let lookup = expression("lookup", &[text(1, set), number(2, REGISTER)]);
                [payload(TRANSPORT_HEADER, 2, 2), lookup].concat()
            }
            Self::ToThisHost => {
                let lookup = [register(), number(2, ADDRESS_TYPE), number(3, OF_DESTINATION)];
                [expression("fib", &lookup), equals(&u32::from(libc::RTN_LOCAL).to_ne_bytes())]
                    .concat()
            }
            Self::Destination(range) => {
                let (family, address) = match range {
                    IpNet::V4(_) => (Family::V4, payload(NETWORK_HEADER, 16, 4)),
                    IpNet::V6(_) => (Family::V6, payload(NETWORK_HEADER, 24, 16)),
                };
                let (first, last) = (octets(range.network()), octets(range.broadcast()));
                let within = [register(), number(2, 0), data(3, &first), data(4, &last)];
                [Self::Family(family).encode(), address, expression("range", &within)].concat()
            }
            Self::Renew(set, port) => {
                let update = [text(1, set), number(3, UPDATE), number(4, REGISTER)];
                [load(port), expression("dynset", &update)].concat()
            }
            Self::SetPriority(value) => {
                let load = expression("immediate", &[register(), data(2, &value.to_ne_bytes())]);
                [load, expression("meta", &[number(2, PRIORITY), number(3, REGISTER)])].concat()
            }
            Self::Drop => verdict(&[number(1, libc::NF_DROP as u32)]),
            Self::Reset => expression("reject", &[number(1, TCP_RESET)]),
            Self::Reject => expression(
                "reject",
                &[number(1, ICMP_OF_FAMILY), attribute(2, &[PORT_UNREACHABLE])],
            ),
            Self::Accept => verdict(&[number(1, libc::NF_ACCEPT as u32)]),
            Self::Goto(chain) => verdict(&[number(1, GOTO as u32), text(2, chain)]),
            Self::Redirect(port) => [load(port), expression("redir", &[register()])].concat(),
        }
    }
}

/// A table of the `inet` family. The kernel removes it when this is dropped or the process dies.
pub(super) struct NftTable {
    name: &'static str,
    socket: Socket,
    exists: bool,
    /// The messages for the next [`Self::commit`].
    staged: Vec<(u16, Vec<u8>)>,
}

impl NftTable {
    pub(super) fn new(name: &'static str) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_NETFILTER)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        socket.set_non_blocking(true)?;
        Ok(Self { name, socket, exists: false, staged: Vec::new() })
    }

    /// A set of ports that rules fill. Each stays for `timeout`.
    pub(super) fn add_set(&mut self, name: &str, timeout: Duration) {
        const TIMEOUT_AND_DYNAMIC: u32 = 0x30;
        const INET_SERVICE: u32 = 13;
        let attributes = [
            text(1, self.name),
            text(2, name),
            number(3, TIMEOUT_AND_DYNAMIC),
            number(4, INET_SERVICE),
            number(5, size_of::<u16>() as u32),
            // An id within the batch, which the kernel demands.
            number(10, self.staged.len() as u32),
            attribute(11, &(timeout.as_millis() as u64).to_be_bytes()),
        ];
        self.staged.push((NEW_SET, attributes.concat()));
    }

    /// A base chain has a type, a hook and a priority.
    pub(super) fn add_chain(&mut self, name: &str, base: Option<(&str, ChainHook, i32)>) {
        let mut attributes = [text(1, self.name), text(3, name)].concat();
        if let Some((kind, hook, priority)) = base {
            attributes.extend(nested(4, &[number(1, hook as u32), number(2, priority as u32)]));
            attributes.extend(text(7, kind));
        }
        self.staged.push((NEW_CHAIN, attributes));
    }

    pub(super) fn add_rule(&mut self, chain: &str, statements: &[Statement]) {
        let expressions: Vec<_> = statements.iter().map(|it| it.encode()).collect();
        let attributes = [text(1, self.name), text(2, chain), nested(4, &expressions)];
        self.staged.push((NEW_RULE, attributes.concat()));
    }

    /// Replaces the table's contents with what has been added: all of it, or none.
    pub(super) fn commit(&mut self) -> io::Result<()> {
        let delete = self.exists.then(|| (DELETE_TABLE, text(1, self.name)));
        let create = (NEW_TABLE, [text(1, self.name), number(2, TABLE_OWNER)].concat());
        let mut batch = message(BATCH_BEGIN, 0, &[]);
        for (kind, attributes) in delete.into_iter().chain([create]).chain(self.staged.drain(..)) {
            let flags = match kind {
                DELETE_TABLE => 0,
                NEW_RULE => libc::NLM_F_CREATE | libc::NLM_F_APPEND,
                _ => libc::NLM_F_CREATE | libc::NLM_F_EXCL,
            };
            batch.extend(message(SUBSYSTEM << 8 | kind, flags, &attributes));
        }
        batch.extend(message(BATCH_END, 0, &[]));
        self.socket.send(&batch, 0)?;

        // The kernel has done its work within the call, and answers only to report errors.
        let (mut first, mut answer) = (None, [0; 20]);
        let failure = loop {
            match self.socket.recv(&mut &mut answer[..], 0) {
                Ok(_) => {
                    let [.., a, b, c, d] = answer;
                    first.get_or_insert(io::Error::from_raw_os_error(-i32::from_ne_bytes([
                        a, b, c, d,
                    ])));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break first,
                Err(error) => break first.or(Some(error)),
            }
        };
        self.exists |= failure.is_none();
        failure.map_or(Ok(()), Err)
    }
}

/// A netlink header with no sequence number or port, netfilter's header, and `attributes`.
fn message(kind: u16, flags: libc::c_int, attributes: &[u8]) -> Vec<u8> {
    let (len, flags) = (20 + attributes.len() as u32, (libc::NLM_F_REQUEST | flags) as u16);
    let netlink = [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    [&netlink.concat()[..], &[FAMILY_INET, 0], &SUBSYSTEM.to_be_bytes(), attributes].concat()
}
