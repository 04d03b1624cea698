//! An HTTP connection from a command to one of a running daemon's ports.

use std::net::SocketAddr;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::runtime::task;

/// Room for the longest head. hyper would take most of a megabyte, which an image in `/tmp` needs.
const BUFFER: usize = 72 << 10;

/// `flag` is the one that sets `port`, here and in the daemon.
pub(super) async fn open(port: SocketAddr, flag: &str) -> Result<SendRequest<Full<Bytes>>> {
    let stream = TcpStream::connect(port).await.map_err(|error| {
        anyhow!("no daemon at {port} ({error}): is cache-user running, and with this {flag}?")
    })?;
    let (sender, connection) =
        Builder::new().max_buf_size(BUFFER).handshake(TokioIo::new(stream)).await?;
    task::spawn(async { _ = connection.await });
    Ok(sender)
}
