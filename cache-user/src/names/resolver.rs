//! Asks this router's name servers whether they can still answer.
//!
//! The C library would not do: it blocks a thread, chooses its own retries, and asks only for
//! addresses, which dnsmasq answers from its cache and from our own entries.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::{Instant, timeout_at};

use super::host_name::HostName;
use crate::timers::DNS_TRY_GAP;

/// It is reserved (RFC 2606), yet resolvers treat it as any other, and it tells nothing about us.
const PROBED: &str = "example.com";

const A: u8 = 1;
const SOA: u8 = 6;
const HEADER_LEN: usize = 12;

pub(super) struct Resolver {
    socket: UdpSocket,
    servers: Vec<SocketAddr>,
    id: [u8; 2],
    /// A probe has been answered, however late.
    is_alive: bool,
}

impl Resolver {
    pub(super) fn open() -> io::Result<Self> {
        let bind = |any: IpAddr| {
            let any = SocketAddr::new(any, 0);
            let socket = Socket::new(Domain::for_address(any), Type::DGRAM.nonblocking(), None)?;
            if any.is_ipv6() {
                socket.set_only_v6(false)?;
            }
            socket.bind(&any.into())?;
            UdpSocket::from_std(socket.into())
        };
        let socket =
            bind(Ipv6Addr::UNSPECIFIED.into()).or_else(|_| bind(Ipv4Addr::UNSPECIFIED.into()))?;
        Ok(Self { socket, servers: Vec::new(), id: rand::random(), is_alive: false })
    }

    /// One query that dnsmasq passes on, and that the next resolver has in its cache.
    pub(super) async fn seems_alive(&mut self) -> bool {
        self.read_servers();
        self.send(&question(PROBED, SOA)).await;
        // Long enough for a satellite link.
        for _ in 0..3 {
            self.listen(&mut Vec::new()).await;
        }
        self.is_alive
    }

    /// Asks for up to `tries` names that no cache can have. "No such name" is an answer too.
    pub(super) async fn is_alive(&mut self, tries: usize) -> bool {
        self.read_servers();
        for _ in 0..tries {
            if !self.is_alive {
                self.send(&question(&format!("{:08x}.{PROBED}", rand::random::<u32>()), A)).await;
                self.listen(&mut Vec::new()).await;
            }
        }
        self.is_alive
    }

    /// Those of `names` that get no answer in `tries`, unless a probe gets one meanwhile.
    pub(super) async fn unanswered(
        &mut self,
        mut names: Vec<HostName>,
        tries: usize,
    ) -> Vec<HostName> {
        for _ in 0..tries {
            if !names.is_empty() {
                for name in &names {
                    self.send(&question(name.as_str(), A)).await;
                }
                self.listen(&mut names).await;
            }
        }
        names.retain(|_| !self.is_alive);
        names
    }

    fn read_servers(&mut self) {
        let text = std::fs::read("/etc/resolv.conf").unwrap_or_default();
        let is_v6 = self.socket.local_addr().is_ok_and(|it| it.is_ipv6());
        self.servers = servers_in(&String::from_utf8_lossy(&text));
        for server in &mut self.servers {
            if let (IpAddr::V4(address), true) = (server.ip(), is_v6) {
                server.set_ip(address.to_ipv6_mapped().into());
            }
        }
    }

    async fn send(&self, question: &[u8]) {
        // Recursion is desired, and there is one question.
        let query = [&self.id[..], &[1, 0, 0, 1, 0, 0, 0, 0, 0, 0], question].concat();
        for server in &self.servers {
            _ = self.socket.send_to(&query, server).await;
        }
    }

    /// Takes answers for one [`DNS_TRY_GAP`], and strikes their names off `pending`.
    async fn listen(&mut self, pending: &mut Vec<HostName>) {
        let (deadline, mut buffer) = (Instant::now() + DNS_TRY_GAP, [0; 512]);
        while !self.is_alive
            && Instant::now() < deadline
            && let Ok(received) = timeout_at(deadline, self.socket.recv_from(&mut buffer)).await
        {
            let Ok((len, from)) = received else { continue };
            let is_server = |it: &SocketAddr| (it.ip(), it.port()) == (from.ip(), from.port());
            let name = answered(&buffer[..len], self.id);
            let Some(name) = name.filter(|_| self.servers.iter().any(is_server)) else { continue };
            pending.retain(|it| it.as_str() != name.0);
            self.is_alive = name.is_probe();
        }
    }
}

/// The first three, as the C library takes them.
fn servers_in(resolv_conf: &str) -> Vec<SocketAddr> {
    let server = |line: &str| {
        let word = line.strip_prefix("nameserver")?.split_whitespace().next()?;
        let (address, device) = word.split_once('%').unwrap_or((word, ""));
        let mut server = SocketAddr::new(address.parse().ok()?, 53);
        if let SocketAddr::V6(server) = &mut server {
            let index = device.parse().or_else(|_| nix::net::if_::if_nametoindex(device));
            server.set_scope_id(index.unwrap_or(0));
        }
        Some(server)
    };
    let servers: Vec<_> = resolv_conf.lines().filter_map(server).take(3).collect();
    if servers.is_empty() { vec![(Ipv4Addr::LOCALHOST, 53).into()] } else { servers }
}

fn question(name: &str, kind: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    for label in name.split('.') {
        bytes.push(label.len() as u8);
        bytes.extend(label.as_bytes());
    }
    bytes.extend([0, 0, kind, 0, 1]);
    bytes
}

/// The name and the type of a question that has been answered.
#[derive(Debug, PartialEq)]
struct DnsAnswered(String, u8);

impl DnsAnswered {
    fn is_probe(&self) -> bool {
        let is_random = |label: &str| label.len() == 8 && u32::from_str_radix(label, 16).is_ok();
        let is_made_up = |(label, rest)| is_random(label) && rest == PROBED;
        self.1 == SOA || self.0.split_once('.').is_some_and(is_made_up)
    }
}

/// `None` for a failure or a refusal, which is what a resolver with no upstream gives.
fn answered(response: &[u8], id: [u8; 2]) -> Option<DnsAnswered> {
    const NO_ERROR: u8 = 0;
    const NO_SUCH_NAME: u8 = 3;
    let (header, mut rest) = response.split_first_chunk::<HEADER_LEN>()?;
    let is_response = header[..2] == id && header[2] & 0x80 != 0;
    if !is_response || !matches!(header[3] & 15, NO_ERROR | NO_SUCH_NAME) {
        return None;
    }
    let mut labels = Vec::new();
    while let len @ 1.. = *rest.split_off_first()? {
        labels.push(str::from_utf8(rest.split_off(..usize::from(len))?).ok()?);
    }
    Some(DnsAnswered(labels.join(".").to_ascii_lowercase(), *rest.get(1)?))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    fn response(code: u8, name: &str, kind: u8) -> Vec<u8> {
        [&[7, 7, 0x81, 0x80 | code, 0, 1, 0, 0, 0, 0, 0, 0][..], &question(name, kind)].concat()
    }

    #[test]
    fn no_such_name_is_an_answer_and_a_refusal_is_none() {
        for (code, counts) in [(0, true), (3, true), (2, false), (5, false)] {
            let name = answered(&response(code, "A.org", A), [7, 7]);
            assert_eq!(name, counts.then(|| DnsAnswered("a.org".into(), A)));
        }
        assert_eq!(answered(&response(0, "a.org", A), [7, 8]), None);
        let is_probe = |name, kind| answered(&response(0, name, kind), [7, 7]).unwrap().is_probe();
        assert!(is_probe(PROBED, SOA) && is_probe("0123abcd.example.com", A));
        assert!(!is_probe(PROBED, A) && !is_probe("deb.example.com", A));
    }

    #[test]
    fn servers_are_read_as_the_c_library_does() {
        let text = "search lan\n#nameserver 10.0.0.9\nnameserver\t10.0.0.1 # a\r\nnameserver x\n\
            nameserver fe80::1%7\nnameserver ::1\nnameserver 10.0.0.2";
        let expected = ["10.0.0.1:53", "[fe80::1%7]:53", "[::1]:53"].map(|it| it.parse().unwrap());
        assert_eq!(servers_in(text), expected);
        assert_eq!(servers_in(""), ["127.0.0.1:53".parse().unwrap()]);
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_damaged_response_names_nothing_beyond_itself(at in 0..27_usize, byte: u8, len in 0..28_usize) {
            let mut bytes = response(0, "deb.a.org", A);
            bytes[at] = byte;
            if let Some(DnsAnswered(name, _)) = answered(&bytes[..len], [7, 7]) {
                prop_assert!(HEADER_LEN + name.len() < len);
            }
        }
    }
}
