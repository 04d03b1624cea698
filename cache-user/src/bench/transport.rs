//! What the client needs of a protocol, and what it learns from each request.

use std::net::{IpAddr, SocketAddr, TcpStream};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::item::BenchItem;

pub(super) trait Transport {
    /// Asks for all of `items`, and gives one result for each.
    fn fetch(&mut self, items: &[BenchItem]) -> Vec<Result<Answer, BenchFault>>;

    /// Gets `item` into the cache.
    fn warm(&mut self, item: BenchItem) -> Result<(), BenchFault> {
        self.fetch(&[item]).into_iter().try_for_each(|result| result.map(drop))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Answer {
    pub asked: Instant,
    pub first_byte: Instant,
    pub last_byte: Instant,
    /// Of the body.
    pub bytes: u64,
    pub hops: Option<u8>,
    pub by: Answerer,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Answerer {
    pub addr: Option<IpAddr>,
    /// `kernel` or `server`, say.
    pub role: &'static str,
}

impl fmt::Display for Answerer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.role)?;
        self.addr.map_or(Ok(()), |addr| write!(f, " at {addr}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BenchFault {
    #[error("no answer in time")]
    Lost,
    #[error("the bytes are not the item's")]
    Wrong,
    #[error("{0}")]
    Failed(String),
}

impl BenchFault {
    pub(super) fn failed(cause: impl fmt::Display) -> Self {
        Self::Failed(cause.to_string())
    }
}

impl From<io::Error> for BenchFault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => Self::Lost,
            _ => Self::failed(error),
        }
    }
}

pub(super) fn connect(to: SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let stream = TcpStream::connect_timeout(&to, timeout)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot reach {to}: {error}")))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(stream)
}
