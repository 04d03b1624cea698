//! A TCP connection between two daemons, a record at a time.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use cache_core::wire::WireError;
use cache_core::wire::stream::{self, DATA, RECORD_HEADER, Record};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// How long a peer may take no bytes. One that was only slow pulls again from its offset.
const WRITE_PATIENCE: Duration = Duration::from_secs(60);

/// What is read at once, until data flows and while it does.
const SMALL_READ: usize = 2048;
const LARGE_READ: usize = 32 << 10;

pub(super) struct Connection {
    stream: TcpStream,
    inbound: BytesMut,
    /// Bytes of the present data record that have not been returned yet.
    data_left: usize,
    outbound: Vec<u8>,
    /// The longest record, other than data, that the peer has any reason to send.
    longest: usize,
}

impl Connection {
    pub fn new(stream: TcpStream, longest: usize) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { stream, inbound: BytesMut::new(), data_left: 0, outbound: Vec::new(), longest })
    }

    /// The next record, unless the peer is silent for `silence`. Data comes as it arrives, not a
    /// whole record at a time, or each relay would add a record's time on the air.
    pub async fn read(&mut self, silence: Duration) -> io::Result<Record> {
        let malformed = |error| io::Error::new(ErrorKind::InvalidData, error);
        loop {
            if self.data_left > 0 && !self.inbound.is_empty() {
                let data = self.inbound.split_to(self.data_left.min(self.inbound.len()));
                self.data_left -= data.len();
                return Ok(Record::Data(data.freeze()));
            }
            if let Some(&header) = self.inbound.first_chunk().filter(|_| self.data_left == 0) {
                let (kind, len) = stream::parse_header(header).map_err(malformed)?;
                if kind == DATA {
                    self.inbound.advance(RECORD_HEADER);
                    self.data_left = len;
                    continue;
                }
                if len > self.longest {
                    return Err(malformed(WireError::Length));
                }
                if self.inbound.len() >= RECORD_HEADER + len {
                    let payload =
                        self.inbound.split_to(RECORD_HEADER + len).split_off(RECORD_HEADER);
                    match Record::parse(kind, payload.freeze()).map_err(malformed)? {
                        Some(record) => return Ok(record),
                        None => continue,
                    }
                }
            }
            self.inbound.reserve(if self.data_left > SMALL_READ { LARGE_READ } else { SMALL_READ });
            if timeout(silence, self.stream.read_buf(&mut self.inbound)).await?? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// Adds `record` to the next write.
    pub fn queue(&mut self, record: &Record) {
        record.emit(&mut self.outbound);
    }

    /// Writes what is queued, and then `data` as a record unless it is empty.
    pub async fn flush(&mut self, data: &[u8]) -> io::Result<()> {
        if !data.is_empty() {
            self.outbound.extend(stream::emit_header(DATA, data.len()));
        }
        let mut bytes = Buf::chain(&self.outbound[..], data);
        while bytes.has_remaining() {
            timeout(WRITE_PATIENCE, self.stream.write_buf(&mut bytes)).await??;
        }
        self.outbound.clear();
        Ok(())
    }

    pub async fn send(&mut self, record: &Record) -> io::Result<()> {
        self.queue(record);
        self.flush(&[]).await
    }

    /// Gives up the buffers of a connection that is going to be idle.
    pub fn shrink(&mut self) {
        self.outbound = Vec::new();
        self.inbound = BytesMut::from(&self.inbound[..]);
    }
}
