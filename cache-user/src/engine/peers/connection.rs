//! A TCP connection between two daemons, a record at a time.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Buf;
use cache_core::transfer::{Decoder, TransferRecord};
use cache_core::wire::stream::{self, DATA, Record};
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::bursts::Bursts;

/// How long a peer may take no bytes. One that was only slow pulls again from its offset.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct PeerConnection {
    stream: TcpStream,
    decoder: Decoder,
    outbound: Vec<u8>,
    /// TCP sends only full packets.
    corked: bool,
    pub bursts: Option<Bursts>,
    /// How long to wait before the next read.
    gap: Option<Duration>,
}

impl PeerConnection {
    pub(super) fn new(stream: TcpStream, decoder: Decoder) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let (outbound, corked, bursts, gap) = Default::default();
        Ok(Self { stream, decoder, outbound, corked, bursts, gap })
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
            let buffer = self.decoder.buffer();
            let len = timeout(silence, self.stream.read_buf(buffer)).await??;
            if len == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            let drained = buffer.len() < buffer.capacity();
            self.gap = self.bursts.as_mut().and_then(|bursts| bursts.after_read(len, drained));
        }
    }

    /// Adds `record` to the next write.
    pub(super) fn queue(&mut self, record: &TransferRecord) {
        record.emit(&mut self.outbound);
    }

    /// Writes what is queued, and then `records`. The first data among them is not copied.
    pub(super) async fn send(&mut self, records: &[TransferRecord]) -> io::Result<()> {
        let (mut data, mut before) = (&[][..], 0);
        for record in records {
            match record {
                TransferRecord::Basic(Record::Data(bytes)) if data.is_empty() => {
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
            timeout(WRITE_TIMEOUT, self.stream.write_buf(&mut bytes)).await??;
        }
        self.outbound.clear();
        self.set_cork(continues || records.is_empty() && self.corked)
    }

    /// The bytes that have been written, and that the peer may still lack.
    pub(super) fn unacknowledged(&self) -> usize {
        crate::os::unacknowledged(&self.stream).unwrap_or(0)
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
    }
}
