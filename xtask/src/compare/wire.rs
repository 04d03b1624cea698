//! HTTP/1 messages, read as leniently as browsers read them. Each byte of a head is one `char`.

use std::io::{self, BufRead, ErrorKind, Read, Write};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Head {
    pub line: String,
    pub fields: Vec<(String, String)>,
}

impl Head {
    pub fn new(line: impl Into<String>) -> Self {
        Self { line: line.into(), fields: Vec::new() }
    }

    pub fn add(&mut self, name: &str, value: impl ToString) {
        self.fields.push((name.to_owned(), value.to_string()));
    }

    /// The values of all lines of that name, as one list.
    pub fn get(&self, name: &str) -> Option<String> {
        let lines = self.fields.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value.clone()).reduce(|all, value| all + ", " + &value)
    }

    pub fn has(&self, name: &str, part: &str) -> bool {
        self.get(name).is_some_and(|value| value.to_lowercase().contains(part))
    }

    pub fn method(&self) -> &str {
        self.line.split(' ').next().unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap_or_default()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap_or(0)
    }

    pub fn closes(&self) -> bool {
        self.line.contains("HTTP/1.0") || self.has("connection", "close")
    }

    pub fn is_chunked(&self) -> bool {
        self.has("transfer-encoding", "chunked")
    }

    pub fn length(&self) -> Option<usize> {
        self.get("content-length")?.parse().ok()
    }

    pub fn bytes(&self, line_end: &str) -> Vec<u8> {
        let fields = self.fields.iter().map(|(name, value)| format!("{name}: {value}{line_end}"));
        let text = format!("{}{line_end}{}{line_end}", self.line, fields.collect::<String>());
        text.chars().map(|letter| letter as u8).collect()
    }

    pub fn read(stream: &mut impl BufRead) -> io::Result<Self> {
        let mut head = Self::new(read_line(stream)?);
        loop {
            let line = read_line(stream)?;
            if line.is_empty() {
                return Ok(head);
            } else if let (true, Some(last)) =
                (line.starts_with([' ', '\t']), head.fields.last_mut())
            {
                last.1 = format!("{} {}", last.1, line.trim());
            } else if let Some((name, value)) = line.split_once(':') {
                // Whoever unfolds a line may leave any number of spaces.
                let words: Vec<_> = value.split_ascii_whitespace().collect();
                head.add(name.trim(), words.join(" "));
            }
        }
    }

    /// Appends the body to `body`, but stops when that has `limit` bytes.
    pub fn read_body(
        &self,
        stream: &mut impl BufRead,
        body: &mut Vec<u8>,
        limit: usize,
    ) -> io::Result<()> {
        if !self.is_chunked() {
            return match self.length() {
                Some(length) => read_exactly(stream, body, length.min(limit)),
                None => stream.take(limit as u64).read_to_end(body).map(drop),
            };
        }
        loop {
            let size = usize::from_str_radix(&read_line(stream)?, 16).map_err(io::Error::other)?;
            read_exactly(stream, body, size.min(limit - body.len()))?;
            if body.len() == limit {
                return Ok(());
            }
            while !read_line(stream)?.is_empty() {}
            if size == 0 {
                return Ok(());
            }
        }
    }
}

/// An empty `part` ends a chunked body.
pub fn write_part(mut stream: impl Write, part: &[u8], chunked: bool) -> io::Result<()> {
    if chunked {
        stream.write_all(&[format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat())
    } else {
        stream.write_all(part)
    }
}

fn read_exactly(stream: &mut impl BufRead, body: &mut Vec<u8>, count: usize) -> io::Result<()> {
    let read = stream.take(count as u64).read_to_end(body)?;
    if read < count { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
}

fn read_line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut bytes = Vec::new();
    stream.read_until(b'\n', &mut bytes)?;
    let line = bytes.strip_suffix(b"\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(line.strip_suffix(b"\r").unwrap_or(line).iter().map(|&byte| char::from(byte)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sloppy_head_is_read() {
        let head = Head::read(&mut &b"ICY 200 OK\nA : 1\r\nB: 2\r\n\t3\na: 4\n\n"[..]).unwrap();
        assert_eq!(head.status(), 200);
        assert_eq!([head.get("a").unwrap(), head.get("b").unwrap()], ["1, 4", "2 3"]);
    }

    #[test]
    fn a_cut_body_is_an_error_that_keeps_what_came() {
        let mut head = Head::default();
        head.add("Transfer-Encoding", "chunked");
        let mut body = Vec::new();
        assert!(head.read_body(&mut &b"2\r\nab\r\n"[..], &mut body, 10).is_err());
        assert_eq!(body, b"ab");
    }
}
