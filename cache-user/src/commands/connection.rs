//! Finding a running daemon's ports, and connecting to one. Where OpenWrt's service has started it,
//! commands need no flag.

use std::net::SocketAddr;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use http_body_util::Full;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::os::input::read_file;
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

/// The service keeps the output of `--print-settings` here.
const STARTED_WITH: &str = "/var/run/cache-user.settings";

/// The service's value of `key`, or else `default`. It is never freed, as clap's defaults are static.
pub(super) fn setting(key: &str, default: &'static str) -> &'static str {
    let file = read_file(STARTED_WITH.as_ref(), 64 << 10).unwrap_or_default();
    let text = String::from_utf8_lossy(&file);
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.map_or(default, |value| value.to_owned().leak())
}
