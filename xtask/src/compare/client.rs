//! The built-in client, which follows redirects and logs in, and what any client ends up with.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::case::*;
use super::script::Visit;
use super::wire::{Head, write_part};

/// The silence after which a client gives up.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// The same, for an origin that never answers.
const IMPATIENCE: Duration = Duration::from_millis(500);
pub const CONTINUE_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_BODY: usize = 16 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Ending {
    #[default]
    Complete,
    /// The client had all that it wanted.
    Left,
    Broken,
    TimedOut,
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// The statuses of the redirects that the client followed.
    pub redirects: Vec<u16>,
    /// That of the last response. wget and aria2c tell none.
    pub head: Option<Head>,
    pub body: Vec<u8>,
    pub ending: Ending,
    pub time: Duration,
}

impl Outcome {
    pub fn status(&self) -> Option<u16> {
        self.head.as_ref().map(Head::status)
    }
}

/// Where a client sends its requests.
pub struct Route {
    pub url: String,
    pub proxy: Option<SocketAddr>,
    /// What a name in a URL resolves to.
    pub named: Ipv4Addr,
}

/// Call it in the client's network.
pub fn visit(visit: &Visit, route: &Route) -> Outcome {
    let mut outcome = Outcome::default();
    outcome.ending = match follow(visit.clone(), route, &mut outcome).map_err(|it| it.kind()) {
        Ok(()) if Some(outcome.body.len()) == visit.leaves_after() => Ending::Left,
        Ok(()) => Ending::Complete,
        Err(ErrorKind::WouldBlock | ErrorKind::TimedOut) => Ending::TimedOut,
        Err(_) => Ending::Broken,
    };
    outcome
}

fn follow(mut visit: Visit, route: &Route, outcome: &mut Outcome) -> io::Result<()> {
    let mut url = route.url.clone();
    while outcome.redirects.len() < 5 {
        let rest = url.strip_prefix("http://").ok_or(ErrorKind::InvalidData)?;
        let (host, path) = rest.split_at(rest.find('/').ok_or(ErrorKind::InvalidData)?);
        let dialled = host.parse().unwrap_or((host.parse().unwrap_or(route.named), 80).into());
        let target = if route.proxy.is_some() { &url } else { path };
        let version = if visit.case.fields == Fields::Http10 { "1.0" } else { "1.1" };
        let mut request = Head::new(format!("{} {target} HTTP/{version}", visit.method()));
        request.add("Host", host);
        let range = visit.range().map(|range| ("Range", range));
        visit.fields().iter().chain(&range).for_each(|(name, value)| request.add(name, value));
        fetch(&visit, route.proxy.unwrap_or(dialled), request, outcome)?;

        let Some(head) = outcome.head.take_if(|head| [301, 302].contains(&head.status())) else {
            return Ok(());
        };
        outcome.redirects.push(head.status());
        outcome.body.clear();
        let location = head.get("location").ok_or(ErrorKind::InvalidData)?;
        url = if location.starts_with('/') { format!("http://{host}{location}") } else { location };
        if visit.case.method == Method::Post {
            visit.case.method = Method::Get;
        }
    }
    Err(ErrorKind::InvalidData.into())
}

/// Asks for one URL, on one connection.
fn fetch(
    visit: &Visit,
    to: SocketAddr,
    mut request: Head,
    outcome: &mut Outcome,
) -> io::Result<()> {
    let stream = TcpStream::connect_timeout(&to, PATIENCE)?;
    stream.set_nodelay(true)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(&stream);
    if let Some(user) = visit.ntlm_user() {
        let message = |text: &str| format!("NTLM {}", BASE64_STANDARD.encode(text));
        let mut first = request.clone();
        first.add("Authorization", message("NTLMSSP\0\x01\0\0\0"));
        if visit.case.uploads() {
            first.add("Content-Length", 0);
        }
        exchange(visit, &mut reader, &first, None, outcome)?;
        if outcome.head.take_if(|head| head.has("www-authenticate", "ntlm ")).is_none() {
            return Ok(());
        }
        outcome.body.clear();
        request.add("Authorization", message(&format!("NTLMSSP\0\x03\0\0\0{user}")));
    }
    let upload = visit.upload();
    if let Some(upload) = &upload {
        match visit.case.upload {
            Upload::Chunked => request.add("Transfer-Encoding", "chunked"),
            _ => request.add("Content-Length", upload.len()),
        }
        if visit.case.expect == Expect::Continue {
            request.add("Expect", "100-continue");
        }
    }
    exchange(visit, &mut reader, &request, upload, outcome)
}

fn exchange(
    visit: &Visit,
    reader: &mut BufReader<&TcpStream>,
    request: &Head,
    mut upload: Option<Vec<u8>>,
    outcome: &mut Outcome,
) -> io::Result<()> {
    let mut stream = *reader.get_ref();
    stream.write_all(&request.bytes("\r\n"))?;
    if request.get("expect").is_some() {
        stream.set_read_timeout(Some(CONTINUE_TIMEOUT))?;
        while outcome.head.is_none() && reader.fill_buf().is_ok() {
            match Head::read(reader)? {
                head if head.status() == 100 => break,
                head if head.status() >= 200 => (outcome.head, upload) = (Some(head), None),
                _ => {}
            }
        }
    }
    let is_silent = visit.case.pace == Pace::Silent;
    stream.set_read_timeout(Some(if is_silent { IMPATIENCE } else { PATIENCE }))?;
    std::thread::scope(|scope| {
        if let Some(upload) = &upload {
            let mut parts = upload.chunks(16_000).chain([&[][..]]);
            scope.spawn(move || {
                parts.try_for_each(|it| write_part(stream, it, request.is_chunked()))
            });
        }
        let received = receive(visit, reader, outcome);
        if received.is_err() {
            _ = stream.shutdown(Shutdown::Both);
        }
        received
    })
}

fn receive(visit: &Visit, reader: &mut impl BufRead, outcome: &mut Outcome) -> io::Result<()> {
    let start = Instant::now();
    while outcome.head.is_none() && start.elapsed() < PATIENCE {
        outcome.head = Some(Head::read(reader)?).filter(|head| head.status() / 100 != 1);
    }
    let head = outcome.head.as_ref().ok_or(ErrorKind::TimedOut)?;
    if visit.case.method == Method::Head || [204, 304].contains(&head.status()) {
        return Ok(());
    }
    head.read_body(reader, &mut outcome.body, visit.leaves_after().unwrap_or(LONGEST_BODY))
}
