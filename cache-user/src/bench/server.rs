//! A web origin whose `/SIZE/NUMBER` is an item of that many bytes, fresh for a day.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

use super::item::BenchItem;

const MAX_CONNECTIONS: usize = 1024;
const MAX_HEAD: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(600);

pub(super) fn run(listen: SocketAddr) -> Result<()> {
    let listener = TcpListener::bind(listen)
        .with_context(|| format!("cannot listen on {listen}: choose another --listen"))?;
    println!("Serving http://{}/SIZE/NUMBER", listener.local_addr()?);
    let connections = Arc::new(());
    for stream in listener.incoming() {
        let (stream, counted) =
            (stream.context("cannot accept a connection")?, connections.clone());
        if Arc::strong_count(&counted) <= MAX_CONNECTIONS {
            // The client reports whatever goes wrong with a connection.
            let _ = thread::Builder::new().spawn(move || converse(&stream).map(|()| drop(counted)));
        }
    }
    Ok(())
}

fn converse(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let (mut reader, mut writer) = (BufReader::new(stream), BufWriter::new(stream));
    loop {
        let mut lines = (&mut reader).take(MAX_HEAD).lines();
        let Some(first) = lines.next().transpose()? else { return Ok(()) };
        while !lines.next().ok_or(io::ErrorKind::UnexpectedEof)??.is_empty() {}

        let path = first.strip_prefix("GET ").and_then(|rest| rest.split(' ').next());
        let Some(item) = path.and_then(BenchItem::parse) else {
            return writer.write_all(b"HTTP/1.1 404 Not Found\r\nConnection: close\r\n\r\n");
        };
        write!(
            writer,
            "HTTP/1.1 200 OK\r\nDate: {}\r\nCache-Control: max-age=86400\r\n\
             Content-Type: application/octet-stream\r\nContent-Length: {}\r\n\r\n",
            httpdate::fmt_http_date(SystemTime::now()),
            item.size
        )?;
        item.chunks(0).try_for_each(|chunk| writer.write_all(chunk))?;
        writer.flush()?;
    }
}
