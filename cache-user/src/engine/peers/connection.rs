//! A TCP connection between two daemons, a record at a time.
//!
//! Connections to other daemons that wait for their next pull, with their congestion windows open.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::Buf;
use cache_core::transfer::{Decoder, TransferRecord};
use cache_core::wire::stream::{self, DATA, IDLE_LIFE, Record};
use cache_core::{Endpoint, Time};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::bursts::Bursts;
use super::send_queue::Sender;
use crate::net::{LEAST_READ, ReceiveBuffer, limit_unsent};
use crate::os::{now, tcp};
use crate::runtime::budget::{BUDGET, Permit, Use};
use crate::timers::{LOW_WATER_GLANCE, PEER_WRITE_TIMEOUT};

/// The memory of a connection and its task, besides its buffer.
const COST: usize = 5 << 10;

/// A long download wakes the daemon for this much, and not for each packet. Relays pass data on in
/// such steps, so more would delay it.
const GATHERED: u16 = 16 << 10;

pub(super) struct PeerConnection {
    stream: TcpStream,
    decoder: Decoder,
    outbound: Vec<u8>,
    /// TCP sends only full packets.
    corked: bool,
    pub bursts: Option<Bursts>,
    /// How long to wait before the next read.
    gap: Option<Duration>,
    /// Data is left in the socket until there are [`GATHERED`] bytes, or all of its record.
    pub gathers: bool,
    low_water: u16,
    received: ReceiveBuffer,
    memory: Permit,
    /// At the end that answers pulls.
    pub sender: Option<Rc<Sender>>,
}

impl PeerConnection {
    pub(super) fn new(stream: TcpStream, decoder: Decoder) -> io::Result<Self> {
        limit_unsent(&stream)?;
        let (outbound, corked, bursts, gap, gathers, received) = Default::default();
        let memory = BUDGET.charge(Use::Connections, COST);
        Ok(Self {
            stream,
            decoder,
            outbound,
            corked,
            bursts,
            gap,
            gathers,
            low_water: 1,
            received,
            memory,
            sender: None,
        })
    }

    /// The next record, unless the peer is silent for `silence`.
    pub(super) async fn read(&mut self, silence: Duration) -> io::Result<TransferRecord> {
        loop {
            let malformed = |error| io::Error::new(ErrorKind::InvalidData, error);
            if let Some(record) = self.decoder.next_record().map_err(malformed)? {
                return Ok(record);
            }
            if let Some(gap) = self.gap.take() {
                sleep(gap).await;
            }
            let most = if self.received.is_limited() { LEAST_READ } else { usize::MAX };
            let due = if self.gathers && most == usize::MAX { self.decoder.data_due() } else { 0 };
            self.set_low_water(due.clamp(1, GATHERED.into()) as u16)?;
            let room = self.decoder.buffer_of_at_most(most).spare_capacity_mut().len();
            self.memory.set(COST + room);
            let buffer = self.decoder.buffer_of_at_most(most);
            let len = match timeout(silence, self.stream.read_buf(buffer)).await {
                // The link may only be very slow.
                Err(_) if self.low_water > 1 => {
                    self.gathers = false;
                    self.set_low_water(1)?;
                    timeout(LOW_WATER_GLANCE, self.stream.read_buf(self.decoder.buffer())).await??
                }
                read => read??,
            };
            if len == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            if self.bursts.is_none() {
                self.received.after_read(&self.stream, len);
            }
            let drained = len < room;
            self.gap = self.bursts.as_mut().and_then(|bursts| bursts.after_read(len, drained));
        }
    }

    /// Returns if the peer closes the connection while it should be waiting for an answer.
    pub(super) async fn closed(&self) {
        if self.stream.peek(&mut [0]).await.is_ok_and(|len| len > 0) {
            std::future::pending().await
        }
    }

    /// Adds `record` to the next write.
    pub(super) fn queue(&mut self, record: &TransferRecord) {
        record.emit(&mut self.outbound);
    }

    /// Writes what is queued, and then `records`. The last data among them is not copied.
    pub(super) async fn send(&mut self, records: &[TransferRecord]) -> io::Result<()> {
        let (mut data, mut before) = (&[][..], 0);
        let last =
            records.iter().rposition(|it| matches!(it, TransferRecord::Basic(Record::Data(_))));
        for (at, record) in records.iter().enumerate() {
            match record {
                TransferRecord::Basic(Record::Data(bytes)) if Some(at) == last => {
                    self.outbound.extend(stream::emit_header(DATA, bytes.len()));
                    (data, before) = (bytes, self.outbound.len());
                }
                record => self.queue(record),
            }
        }
        // A relay passes on a packet's data as it comes, and with its header that no longer fits one.
        // On a radio, the short packet for the rest would cost nearly as much as a full one.
        let continues = matches!(records.last(), Some(TransferRecord::Basic(Record::Data(_))));
        self.set_cork(self.corked || continues)?;
        let (before, after) = self.outbound.split_at(before);
        let mut bytes = Buf::chain(Buf::chain(before, data), after);
        while bytes.has_remaining() {
            let len = timeout(PEER_WRITE_TIMEOUT, self.stream.write_buf(&mut bytes)).await??;
            self.sender.iter().for_each(|sender| sender.count_written(len));
        }
        self.outbound.clear();
        self.set_cork(continues || records.is_empty() && self.corked)
    }

    /// The bytes that have been written, and that the peer may still lack.
    pub(super) fn unacknowledged(&self) -> usize {
        tcp::unacknowledged(&self.stream).unwrap_or(0)
    }

    fn set_low_water(&mut self, bytes: u16) -> io::Result<()> {
        if std::mem::replace(&mut self.low_water, bytes) != bytes {
            tcp::set_low_water(&self.stream, bytes)?;
        }
        Ok(())
    }

    fn set_cork(&mut self, corked: bool) -> io::Result<()> {
        if std::mem::replace(&mut self.corked, corked) != corked {
            SockRef::from(&self.stream).set_tcp_cork(corked)?;
        }
        Ok(())
    }

    /// Gives up the buffers of a connection that is going to be idle.
    pub(super) fn shrink(&mut self) {
        self.outbound = Vec::new();
        self.decoder.shrink();
        self.memory.set(COST);
    }
}

const IDLE_CONNECTIONS: usize = 32;

/// The longest idle first.
#[derive(Default)]
pub(in crate::engine) struct ConnectionPool(RefCell<Vec<(Endpoint, PeerConnection, Time)>>);

impl ConnectionPool {
    pub(super) fn take(&self, peer: &Endpoint, in_bursts: bool) -> Option<PeerConnection> {
        let at = self.0.borrow_mut().iter().rposition(|(other, connection, _)| {
            other == peer && connection.bursts.is_some() == in_bursts
        })?;
        Some(self.0.borrow_mut().remove(at).1)
    }

    pub(super) fn put(&self, peer: Endpoint, mut connection: PeerConnection) {
        connection.shrink();
        if self.0.borrow_mut().len() == IDLE_CONNECTIONS {
            self.0.borrow_mut().remove(0);
        }
        self.0.borrow_mut().push((peer, connection, now()));
    }

    pub(crate) fn expire(&self, now: Time) {
        self.0.borrow_mut().retain(|(.., since)| now.since(*since) < IDLE_LIFE);
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// The lengths in which a record of 20 KB is read, if it is sent a kilobyte every `interval`.
    async fn read_lengths(interval: Duration, silence: Duration) -> Vec<usize> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut sender = listener.accept().await.unwrap().0;
        sender.set_nodelay(true).unwrap();
        let mut connection = PeerConnection::new(stream, Decoder::for_puller()).unwrap();
        connection.gathers = true;
        let send = async {
            sender.write_all(&stream::emit_header(DATA, 20_000)).await.unwrap();
            for _ in 0..20 {
                sleep(interval).await;
                sender.write_all(&[0; 1000]).await.unwrap();
            }
        };
        let mut lengths = Vec::new();
        let read = async {
            while lengths.iter().sum::<usize>() < 20_000 {
                match connection.read(silence).await.unwrap() {
                    TransferRecord::Basic(Record::Data(data)) => lengths.push(data.len()),
                    other => panic!("{other:?}"),
                }
            }
        };
        tokio::join!(send, read);
        lengths
    }

    #[tokio::test]
    async fn packets_are_gathered_unless_the_link_is_too_slow_for_that() {
        let millis = Duration::from_millis;
        let fast = read_lengths(millis(2), millis(60_000)).await;
        assert!(fast.len() <= 3, "{fast:?}");
        let slow = read_lengths(millis(100), millis(1000)).await;
        assert!(slow[0] < GATHERED.into(), "{slow:?}");
    }
}
