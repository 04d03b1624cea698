//! HTTP/1.1 heads and bodies on a blocking stream, for the lab's client and origin. They share no
//! code with the daemon's, and will send whatever a test asks.

use std::io::{self, BufRead, Read};

pub(crate) type Headers = Vec<(String, String)>;

pub(crate) fn header(headers: &Headers, name: &str) -> Option<String> {
    let lines = headers.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
    lines.map(|(_, value)| value.clone()).reduce(|all, value| all + ", " + &value)
}

pub(crate) fn write_head(first: &str, headers: &Headers) -> String {
    let lines: String =
        headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    format!("{first}\r\n{lines}\r\n")
}

pub(crate) fn read_head(stream: &mut impl BufRead) -> io::Result<(String, Headers)> {
    Ok((line(stream)?, read_headers(stream)?))
}

fn read_headers(stream: &mut impl BufRead) -> io::Result<Headers> {
    let mut headers = Vec::new();
    while let Some((name, value)) = line(stream)?.split_once(':') {
        headers.push((name.to_owned(), value.trim().to_owned()));
    }
    Ok(headers)
}

fn line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut bytes = Vec::new();
    stream.read_until(b'\n', &mut bytes)?;
    let line = bytes.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

/// How the rest of a body is delimited.
pub(crate) enum Framing {
    Length(u64),
    /// With this much left of the current chunk.
    Chunked(u64),
    UntilClose,
}

impl Framing {
    pub fn of(headers: &Headers) -> Option<Self> {
        if header(headers, "transfer-encoding").is_some() {
            return Some(Self::Chunked(0));
        }
        header(headers, "content-length")?.parse().ok().map(Self::Length)
    }
}

pub(crate) struct Body<R> {
    pub stream: R,
    pub framing: Framing,
}

impl<R: BufRead> Read for Body<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Framing::Chunked(0) = self.framing {
            let size = u64::from_str_radix(&line(&mut self.stream)?, 16);
            self.framing = match size.map_err(io::Error::other)? {
                0 => read_headers(&mut self.stream).map(|_trailers| Framing::Length(0))?,
                size => Framing::Chunked(size),
            };
        }
        let left = match &mut self.framing {
            Framing::UntilClose => return self.stream.read(buffer),
            Framing::Length(0) => return Ok(0),
            Framing::Length(left) | Framing::Chunked(left) => left,
        };
        let count = (&mut self.stream).take(*left).read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        *left -= count as u64;
        if let Framing::Chunked(0) = self.framing {
            line(&mut self.stream)?;
        }
        Ok(count)
    }
}
