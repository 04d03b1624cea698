//! memcached's text protocol over UDP, so that it can be timed by the same client.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use super::datagrams::DatagramTransport;
use super::item::BenchItem;
use super::options::LoadOptions;
use super::transport::{Answer, Answerer, BenchFault, Transport, connect};

pub(super) struct Memcached {
    socket: DatagramTransport,
    addr: SocketAddr,
    timeout: Duration,
    next_id: u16,
    /// For storing.
    connection: Option<BufReader<TcpStream>>,
}

#[derive(Clone, Default)]
struct Response {
    text: Vec<u8>,
    datagrams: u16,
    first_byte: Option<Instant>,
    last_byte: Option<Instant>,
}

impl Memcached {
    pub(super) fn new(addr: SocketAddr, options: &LoadOptions) -> io::Result<Self> {
        let timeout = options.timeout.0;
        let socket = DatagramTransport::new(addr, options.burst as usize, timeout)?;
        Ok(Self { socket, addr, timeout, next_id: 0, connection: None })
    }

    fn check(
        &self,
        item: &BenchItem,
        response: &Response,
        asked: Instant,
    ) -> Result<Answer, BenchFault> {
        let (first_byte, last_byte) =
            response.first_byte.zip(response.last_byte).ok_or(BenchFault::Lost)?;
        let head = format!("VALUE {item} 0 {}\r\n", item.size);
        let rest = response.text.strip_prefix(head.as_bytes());
        let rest =
            rest.ok_or_else(|| BenchFault::failed("memcached lacks the item: use --warm"))?;
        if !rest.strip_suffix(b"\r\nEND\r\n").is_some_and(|body| item.is(body)) {
            return Err(BenchFault::Wrong);
        }
        let by = Answerer { addr: Some(self.addr.ip()), role: "memcached" };
        Ok(Answer { asked, first_byte, last_byte, bytes: item.size, hops: None, by })
    }
}

impl Transport for Memcached {
    fn fetch(&mut self, items: &[BenchItem]) -> Vec<Result<Answer, BenchFault>> {
        // A datagram opens with a request's id, its own place, their number, and two zeros.
        let (first_id, mut burst) = (self.next_id, Vec::new());
        for item in items {
            burst.extend(self.next_id.to_be_bytes());
            burst.extend(format!("\0\0\0\x01\0\0get {item}\r\n").bytes());
            self.next_id = self.next_id.wrapping_add(1);
        }
        let mut responses = vec![Response::default(); items.len()];
        let asked = match self.socket.send(&burst, items.len()) {
            Ok(asked) => asked,
            Err(error) => return vec![Err(error.into()); items.len()],
        };
        while responses.iter().any(|response| response.last_byte.is_none()) {
            let received = self.socket.receive(|datagram, now| {
                let Some((header, text)) = datagram.split_first_chunk::<8>() else { return };
                let [id, place, total] =
                    [0, 2, 4].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
                let response = responses.get_mut(usize::from(id.wrapping_sub(first_id)));
                if let Some(response) = response.filter(|it| it.datagrams == place && place < total)
                {
                    response.text.extend_from_slice(text);
                    response.datagrams += 1;
                    response.first_byte.get_or_insert(now);
                    response.last_byte = (response.datagrams == total).then_some(now);
                }
            });
            if received.is_err() {
                break;
            }
        }
        items.iter().zip(&responses).map(|(item, it)| self.check(item, it, asked)).collect()
    }

    fn warm(&mut self, item: BenchItem) -> Result<(), BenchFault> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(BufReader::new(connect(self.addr, self.timeout)?)),
        };
        let command = format!("set {item} 0 0 {}\r\n", item.size);
        connection.get_mut().write_all(command.as_bytes())?;
        for chunk in item.chunks(0).chain([&b"\r\n"[..]]) {
            connection.get_mut().write_all(chunk)?;
        }
        let mut line = String::new();
        connection.read_line(&mut line)?;
        if line == "STORED\r\n" {
            Ok(())
        } else {
            Err(BenchFault::failed(line.trim().escape_debug()))
        }
    }
}
