//! A [`StaticFile`] on an origin: sending it, counting what was sent, and interfering on cue.

use std::io::{self, ErrorKind, Write};
use std::net::{Shutdown, TcpStream};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::{Answerer, Item, Origin, Received, Response, StaticFile, wait_until};

const BLOCK: u64 = 16 << 10;

#[derive(Clone)]
pub struct HostedFile {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    file: StaticFile,
    sent: u64,
    responding: usize,
    stall_at: u64,
    /// A response ends when this is no longer what it was at its start.
    breaks: usize,
}

impl Origin {
    /// Serves `file` at `path`.
    pub fn host(&self, path: &str, file: StaticFile) -> HostedFile {
        let state = State { file, sent: 0, responding: 0, stall_at: u64::MAX, breaks: 0 };
        let hosted = HostedFile { url: self.url(path), state: Arc::new(Mutex::new(state)) };
        let server = hosted.clone();
        self.route(path, move |request, stream| {
            server.state().responding += 1;
            let outcome = server.respond(request, stream);
            server.state().responding -= 1;
            outcome.or_else(|_| stream.shutdown(Shutdown::Both))
        });
        hosted
    }
}

impl HostedFile {
    pub fn size(&self) -> u64 {
        self.state().file.len
    }

    /// A part of the present version.
    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let file = self.state().file.clone();
        file.bytes(&self.url, range)
    }

    /// All of the present version, in memory.
    pub fn item(&self) -> Item {
        Item { url: self.url.clone(), body: self.bytes(0..self.size()).into() }
    }

    /// Asserts that `response` is this part of the present version, and says who answered.
    #[track_caller]
    pub fn check_range(&self, range: Range<u64>, response: &Response) -> Answerer {
        let expected = format!("bytes {}-{}/{}", range.start, range.end - 1, self.size());
        let got = (response.status, response.header("content-range"));
        assert_eq!(got, (206, Some(expected)), "{}: {response:?}", self.url);
        assert!(response.body == self.bytes(range), "{} has wrong bytes: {response:?}", self.url);
        response.answerer()
    }

    /// The present version's strongest validator.
    pub fn validator(&self) -> Option<String> {
        self.state().file.validator()
    }

    pub fn last_modified(&self) -> Option<String> {
        self.state().file.last_modified()
    }

    /// The body bytes written so far, some of which may still be in socket buffers.
    pub fn sent(&self) -> u64 {
        self.state().sent
    }

    /// Waits until every response has been sent, or its connection closed.
    #[track_caller]
    pub fn wait_until_idle(&self) {
        wait_until("the origin's responses to end", || self.state().responding == 0);
    }

    /// Holds back every byte from `offset` on.
    pub fn stall_at(&self, offset: u64) {
        self.state().stall_at = offset;
    }

    pub fn release(&self) {
        self.stall_at(u64::MAX);
    }

    /// Cuts the responses under way, and stalls no later one.
    pub fn break_off(&self) {
        self.state().break_off();
    }

    /// The same, and from then on serves a new version of the same length.
    pub fn replace(&self) {
        let mut state = self.state();
        state.file.version += 1;
        state.break_off();
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Fails if the response was cut short, on purpose or not.
    fn respond(&self, request: &Received, stream: &mut TcpStream) -> io::Result<()> {
        let (file, breaks) = {
            let state = self.state();
            (state.file.clone(), state.breaks)
        };
        let (head, body) = file.answer(request);
        stream.write_all(head.as_bytes())?;
        let Some(Range { start: mut next, end }) = body else { return Ok(()) };
        let cut_at = next.saturating_add(file.cut_after);
        while next < end {
            let until = {
                let state = self.state();
                if state.breaks != breaks || next == cut_at {
                    return Err(ErrorKind::ConnectionAborted.into());
                }
                end.min(next + BLOCK).min(cut_at).min(state.stall_at)
            };
            if until <= next {
                pause(stream)?;
                continue;
            }
            let mut block = file.bytes(&self.url, next..until);
            if file.chunked {
                block = [format!("{:x}\r\n", block.len()).as_bytes(), &block, b"\r\n"].concat();
            }
            // Counted first, so that no client has bytes that the count lacks.
            self.state().sent += until - next;
            stream.write_all(&block)?;
            next = until;
        }
        if file.chunked { stream.write_all(b"0\r\n\r\n") } else { Ok(()) }
    }
}

impl State {
    fn break_off(&mut self) {
        self.breaks += 1;
        self.stall_at = u64::MAX;
    }
}

/// Waits a moment, and fails if the client has hung up.
fn pause(stream: &TcpStream) -> io::Result<()> {
    stream.set_read_timeout(Some(Duration::from_millis(10)))?;
    let peeked = stream.peek(&mut [0]);
    stream.set_read_timeout(None)?;
    match peeked {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => Ok(()),
    }
}
