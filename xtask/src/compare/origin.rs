//! Serves a [`Site`] on port 80 at the case's pace, and records what it sees.

use std::io::{self, BufReader, ErrorKind, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{JoinHandle, sleep, spawn};
use std::time::Duration;

use cache_lab::Node;
use nix::sys::socket;

use super::case::*;
use super::site::{Handshake, Reply, Site};
use super::wire::{Head, write_part};

/// No stream, silence or idle connection lasts longer.
const LONGEST: Duration = Duration::from_secs(30);
const FRAME_INTERVAL: Duration = Duration::from_millis(100);
/// The uplink has no delay of its own, so a refusal would come before anybody could send too early.
const ROUND_TRIP: Duration = Duration::from_millis(100);
const LONGEST_UPLOAD: usize = 4 << 20;

/// One request, as the origin saw it.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub request: Head,
    pub status: u16,
    pub upload: Vec<u8>,
    /// The origin answered without waiting for the upload.
    pub refused: bool,
}

struct Shared {
    site: Site,
    seen: Vec<Arc<Mutex<Seen>>>,
    answering: usize,
    connections: Vec<TcpStream>,
}

pub struct Origin {
    shared: Arc<Mutex<Shared>>,
    listeners: Vec<(TcpListener, JoinHandle<()>)>,
}

impl Origin {
    pub fn start(web: &Node, addresses: [Ipv4Addr; 2], case: Case, changed: bool) -> Self {
        let site = Site::new(case, addresses[1], changed);
        let shared = Shared { site, seen: Vec::new(), answering: 0, connections: Vec::new() };
        let shared = Arc::new(Mutex::new(shared));
        let listen = |address| {
            let listener = web.enter(|| TcpListener::bind((address, 80))).expect("cannot listen");
            let (accepting, shared) =
                (listener.try_clone().expect("no descriptor"), shared.clone());
            let thread = spawn(move || {
                while let Ok((stream, _)) = accepting.accept() {
                    shared.lock().unwrap().connections.extend(stream.try_clone());
                    let shared = shared.clone();
                    spawn(move || {
                        _ = converse(&case, &shared, &stream);
                        _ = stream.shutdown(Shutdown::Both);
                    });
                }
            });
            (listener, thread)
        };
        Self { listeners: addresses.map(listen).into(), shared }
    }

    fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap()
    }

    pub fn change(&self) {
        self.shared().site.changed = true;
    }

    /// The responses that it has begun, and has neither ended nor been told to end.
    pub fn answering(&self) -> usize {
        self.shared().answering
    }

    /// The requests since the last call.
    pub fn take_seen(&self) -> Vec<Seen> {
        self.shared().seen.drain(..).map(|seen| seen.lock().unwrap().clone()).collect()
    }

    /// Ends its connections, and refuses new ones.
    pub fn stop(&mut self) {
        for (listener, thread) in self.listeners.drain(..) {
            _ = socket::shutdown(listener.as_raw_fd(), socket::Shutdown::Both);
            _ = thread.join();
        }
        for stream in self.shared().connections.drain(..) {
            // A reset, so that no queued bytes are counted for the next case.
            let at_once = nix::libc::linger { l_onoff: 1, l_linger: 0 };
            _ = socket::setsockopt(&stream, socket::sockopt::Linger, &at_once);
            _ = stream.shutdown(Shutdown::Both);
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

fn converse(case: &Case, shared: &Mutex<Shared>, stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(LONGEST))?;
    stream.set_write_timeout(Some(LONGEST))?;
    let (mut reader, mut handshake) = (BufReader::new(stream), Handshake::default());
    loop {
        let request = Head::read(&mut reader)?;
        let mut state = shared.lock().unwrap();
        let reply = state.site.answer(&request, &mut handshake);
        let seen =
            Seen { request: request.clone(), status: reply.head.status(), ..Seen::default() };
        let seen = Arc::new(Mutex::new(seen));
        state.seen.push(seen.clone());
        state.answering += 1;
        drop(state);
        let stays_open = exchange(case, &mut reader, &request, reply, &seen);
        shared.lock().unwrap().answering -= 1;
        if !stays_open? {
            return Ok(());
        }
    }
}

/// Returns whether the connection can take another request.
fn exchange(
    case: &Case,
    reader: &mut BufReader<&TcpStream>,
    request: &Head,
    reply: Reply,
    seen: &Mutex<Seen>,
) -> io::Result<bool> {
    let mut stream = *reader.get_ref();
    let mut take_upload = || {
        let mut upload = Vec::new();
        let read = request.read_body(reader, &mut upload, LONGEST_UPLOAD);
        seen.lock().unwrap().upload = upload;
        read
    };
    if request.is_chunked() || request.length().is_some_and(|length| length > 0) {
        let expects = request.has("expect", "100-continue");
        if !reply.is_file && (expects || reply.head.status() == 413) {
            seen.lock().unwrap().refused = true;
            sleep(ROUND_TRIP);
            send(case, stream, request, reply, true)?;
            // It reads on, as servers do, so that no reset overtakes its answer.
            stream.shutdown(Shutdown::Write)?;
            return take_upload().map(|()| false);
        }
        if expects {
            stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        take_upload()?;
    }
    send(case, stream, request, reply, request.closes())
}

fn send(
    case: &Case,
    mut stream: &TcpStream,
    request: &Head,
    Reply { mut head, body, is_file }: Reply,
    mut closes: bool,
) -> io::Result<bool> {
    let case = if is_file { *case } else { Case::default() };
    let (is_old, is_icy) = (request.line.ends_with("1.0"), case.head == HeadStyle::Icy);
    let has_length = case.framing == Framing::Length && case.pace != Pace::Endless;
    let may_have_body = ![204, 304].contains(&head.status());
    let chunked = case.framing == Framing::Chunked && !is_old && may_have_body;
    if chunked {
        head.add("Transfer-Encoding", "chunked");
    } else if has_length && may_have_body {
        head.add("Content-Length", body.len());
    } else {
        closes |= may_have_body;
    }
    if is_icy {
        head.line = head.line.replace("HTTP/1.1", "ICY");
    }
    closes |= is_icy;
    if closes {
        head.add("Connection", "close");
    }
    if case.extra == Extra::EarlyHints && !is_old && !is_icy {
        stream.write_all(b"HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n")?;
    }
    match case.pace {
        Pace::Silent => return pause(stream, LONGEST).map(|()| false),
        Pace::SlowHead => pause(stream, Duration::from_millis(2_200))?,
        _ => {}
    }
    stream.write_all(&head.bytes(if case.head == HeadStyle::BareLf { "\n" } else { "\r\n" }))?;
    if request.method() == "HEAD" || !may_have_body {
        return Ok(!closes);
    }
    let write =
        |bytes: &[u8]| bytes.chunks(16_000).try_for_each(|it| write_part(stream, it, chunked));
    let (first, second) = body.split_at(body.len() / 2);
    match case.pace {
        Pace::Endless => {
            for _ in 0..LONGEST.as_millis() / FRAME_INTERVAL.as_millis() {
                write(&body)?;
                sleep(FRAME_INTERVAL);
            }
        }
        Pace::Cut if !body.is_empty() => return write(first).map(|()| false),
        Pace::SlowBody => {
            write(first)?;
            pause(stream, Duration::from_millis(1_200))?;
            write(second)?;
        }
        _ => write(&body)?,
    }
    write_part(stream, &[], chunked).map(|()| !closes)
}

/// Waits, but fails as soon as the peer has left.
fn pause(stream: &TcpStream, time: Duration) -> io::Result<()> {
    stream.set_read_timeout(Some(time))?;
    match stream.peek(&mut [0]) {
        Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
        _ => {}
    }
    stream.set_read_timeout(Some(LONGEST))
}
