//! What a case's origin answers, by RFC 9110. It does no I/O.

use std::collections::HashMap;
use std::io::Write;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::write::GzEncoder;

use super::case::*;
use super::partial;
use super::script::USERS;
use super::wire::Head;

/// `Last-Modified` before and after the file is replaced.
pub const MODIFIED: [&str; 2] = ["Mon, 01 Jan 2024 00:00:00 GMT", "Sat, 01 Jun 2024 00:00:00 GMT"];
const FUTURE: &str = "Fri, 01 Jan 2100 00:00:00 GMT";
/// The least that curl takes for NTLM's second message.
const CHALLENGE: &str = "NTLM TlRMTVNTUAACAAAAAAAAAAAAAAABAgAAMTIzNDU2Nzg=";

pub struct Reply {
    pub head: Head,
    pub body: Arc<[u8]>,
    /// The case's pace, framing and sloppiness are only for the file, not for the way to it.
    pub is_file: bool,
}

/// How far NTLM has got on one connection.
#[derive(Default)]
pub struct Handshake {
    challenged: bool,
    user: Option<&'static str>,
}

pub struct Site {
    case: Case,
    other_host: Ipv4Addr,
    pub changed: bool,
    served: usize,
    bodies: HashMap<(String, bool), Arc<[u8]>>,
}

/// The path and query that clients ask for.
pub fn entry(case: &Case) -> String {
    let (folder, name, _) = file(case);
    match case.spelling {
        Spelling::Plain => format!("{folder}/{name}"),
        Spelling::Escapes => format!("/%7Eme/a%2bb%41{folder}/{name}"),
        Spelling::Query => format!("{folder}/{name}?b=%7e+1&a=%2F&&c"),
        Spelling::Slashes => format!("/a//b{folder}/{name}"),
        Spelling::Dots => format!("/a/./b/..{folder}/{name}"),
    }
}

/// Whether a redirect led to this request.
pub fn is_redirected(request: &Head) -> bool {
    request.target().starts_with("/store/") || request.target().contains("signed/")
}

/// Its folder, name and type.
fn file(case: &Case) -> (&'static str, &'static str, &'static str) {
    const BYTES: &str = "application/octet-stream";
    match case.url {
        Url::Page => ("/site", "page", "text/html"),
        Url::Deb => ("/debian/pool/main", "tool_1.0_all.deb", BYTES),
        Url::Firmware => ("/images", "gluon-1.0-router-sysupgrade.bin", BYTES),
        Url::Tile => ("/tiles/12/2200", "1343.png", "image/png"),
        Url::Map => ("/maps", "region.pmtiles", BYTES),
        Url::Index => ("/debian/dists/stable", "InRelease", "text/plain"),
        Url::Playlist => ("/live", "stream.m3u8", "application/vnd.apple.mpegurl"),
        Url::Probe => ("", "connecttest.txt", "text/plain"),
    }
}

pub fn steering_field(case: &Case) -> Option<&'static str> {
    match case.steering {
        Steering::None => None,
        Steering::Version => Some("X-Firmware-Version"),
        Steering::Agent => Some("User-Agent"),
        Steering::Accept => Some("Accept"),
        Steering::Language => Some("Accept-Language"),
    }
}

/// Whom an answer is made for, given who logged in and whose fields came.
pub fn audience(case: &Case, login: Option<&str>, fields: Option<&str>) -> String {
    let login = login.filter(|_| case.login != Login::None && !case.login_is_public());
    let fields = fields.filter(|_| case.steering != Steering::None);
    format!("{}.{}", login.unwrap_or("all"), fields.unwrap_or("all"))
}

pub fn user_in(text: &[u8]) -> Option<&'static str> {
    // NTLM writes names in UTF-16.
    let text = String::from_utf8_lossy(text).replace('\0', "");
    USERS.into_iter().find(|user| text.contains(user))
}

fn status_line(status: u16) -> String {
    format!("HTTP/1.1 {status} Status")
}

fn notice(status: u16, fields: &[(&str, &str)]) -> Reply {
    let mut head = Head::new(status_line(status));
    head.add("Content-Type", "text/plain");
    fields.iter().for_each(|(name, value)| head.add(name, value));
    Reply { head, body: format!("status {status}\n").into_bytes().into(), is_file: false }
}

impl Site {
    pub fn new(case: Case, other_host: Ipv4Addr, changed: bool) -> Self {
        Self { case, other_host, changed, served: 0, bodies: HashMap::new() }
    }

    pub fn answer(&mut self, request: &Head, handshake: &mut Handshake) -> Reply {
        let mut reply = match self.admit(request, handshake) {
            Ok(login) => self.serve(request, login),
            Err(notice) => notice,
        };
        reply.head.add("Date", httpdate::fmt_http_date(SystemTime::now()));
        reply
    }

    /// Returns who logged in, or the answer that keeps the request from the file.
    fn admit(&self, request: &Head, ntlm: &mut Handshake) -> Result<Option<&'static str>, Reply> {
        let case = &self.case;
        if case.state == State::Portal && self.changed {
            let mut head = Head::new(status_line(200));
            head.add("Content-Type", "text/html");
            return Err(Reply { head, body: b"<html>Log in"[..].into(), is_file: false });
        }
        let (folder, name, _) = file(case);
        let moved = format!("/store{folder}/{name}");
        let signed = format!("/%7Esigned/a%2bb{folder}/{name}?sig=%7E%2b%3d");
        if case.redirect == Redirect::Signed && is_redirected(request) {
            if request.target() != signed {
                return Err(notice(403, &[]));
            }
        } else if !request.target().contains(name) {
            return Err(notice(404, &[]));
        } else if case.redirect != Redirect::None && !is_redirected(request) {
            let elsewhere = format!("http://{}{moved}", self.other_host);
            let to = ("Location", &*moved);
            return Err(match case.redirect {
                Redirect::None | Redirect::Found => notice(302, &[to]),
                Redirect::Moved => notice(301, &[to]),
                Redirect::OtherHost => notice(302, &[("Location", &elsewhere)]),
                Redirect::Signed => notice(302, &[("Location", &signed)]),
                Redirect::Private => notice(302, &[to, ("Cache-Control", "private, no-store")]),
                Redirect::Expired => notice(301, &[to, ("Expires", MODIFIED[0])]),
            });
        }
        let login = self.log_in(request, ntlm)?;
        if case.limit == Limit::RefusesUploads && ["POST", "PUT"].contains(&request.method()) {
            return Err(notice(413, &[]));
        }
        if case.state == State::Once && self.served > 0 {
            return Err(notice(410, &[("Cache-Control", "no-store")]));
        }
        Ok(login)
    }

    fn log_in(&self, request: &Head, ntlm: &mut Handshake) -> Result<Option<&'static str>, Reply> {
        let field = request.get("authorization").unwrap_or_default();
        let secret = field.split(' ').nth(1).and_then(|it| BASE64_STANDARD.decode(it).ok());
        let secret = secret.unwrap_or_default();
        let refusal = |challenge| notice(401, &[("WWW-Authenticate", challenge)]);
        match self.case.login {
            Login::None => Ok(None),
            Login::Basic => user_in(&secret).map(Some).ok_or_else(|| refusal("Basic realm=\"a\"")),
            Login::Cookie => {
                let cookie = request.get("cookie").unwrap_or_default();
                user_in(cookie.as_bytes()).map(Some).ok_or_else(|| notice(403, &[]))
            }
            Login::Ntlm if secret.starts_with(b"NTLMSSP\0\x01") => {
                *ntlm = Handshake { challenged: true, user: None };
                Err(refusal(CHALLENGE))
            }
            Login::Ntlm => {
                if secret.starts_with(b"NTLMSSP\0\x03") && std::mem::take(&mut ntlm.challenged) {
                    ntlm.user = user_in(&secret);
                }
                ntlm.user.map(Some).ok_or_else(|| refusal("NTLM"))
            }
        }
    }

    fn serve(&mut self, request: &Head, login: Option<&str>) -> Reply {
        let case = self.case;
        let steered = steering_field(&case).and_then(|name| user_in(request.get(name)?.as_bytes()));
        let audience = audience(&case, login, steered);
        let version =
            usize::from(self.changed && matches!(case.state, State::Replaced | State::Appears));
        let gzip = request.has("accept-encoding", "gzip")
            && match case.encoding {
                Encoding::Identity => false,
                Encoding::Gzip => true,
                Encoding::GzipUnlessVia => request.get("via").is_none(),
            };
        let status = match case.status {
            _ if case.state == State::Appears && !self.changed => 404,
            Status::Ok => 200,
            Status::NoContent => 204,
            Status::Forbidden => 403,
            Status::NotFound => 404,
            Status::Gone => 410,
            Status::Error => 500,
            Status::Unavailable => 503,
        };
        let name = format!("{version}-{audience}");
        let mut head = Head::new(status_line(status));
        self.describe(&mut head, &(name.clone() + if gzip { "-gzip" } else { "" }), version);
        head.add("X-Made-For", &audience);
        if gzip {
            head.add("Content-Encoding", "gzip");
        }
        if case.extra == Extra::SetCookie {
            head.add("Set-Cookie", format!("seen={audience}"));
            head.add("Set-Cookie", format!("node=1; Expires={FUTURE}"));
        }
        self.served += usize::from(request.method() == "GET");
        let mut body = self.body(name, gzip);
        if status / 100 == 2
            && ["GET", "HEAD"].contains(&request.method())
            && case.pace != Pace::Endless
        {
            if let Some(status) = partial::evaluate_conditions(request, &head) {
                head.line = status_line(status);
                body = Arc::default();
            } else if let Some((status, part)) = partial::cut(&case, request, &mut head, &body) {
                head.line = status_line(status);
                body = part.into();
            }
        }
        Reply { head, body, is_file: true }
    }

    fn describe(&self, head: &mut Head, tag: &str, version: usize) {
        let case = &self.case;
        let stream = "multipart/x-mixed-replace; boundary=frame";
        let is_camera = case.pace == Pace::Endless && case.url == Url::Page;
        head.add("Content-Type", if is_camera { stream } else { file(case).2 });
        match case.freshness {
            Freshness::Unstated => {}
            Freshness::MaxAge => head.add("Cache-Control", "max-age=600"),
            Freshness::Public => head.add("Cache-Control", "public, max-age=600"),
            Freshness::Expires => head.add("Expires", FUTURE),
            Freshness::Expired => head.add("Expires", MODIFIED[0]),
            Freshness::Aged => {
                head.add("Cache-Control", "max-age=600");
                head.add("Age", 900);
            }
            Freshness::NoCache => head.add("Cache-Control", "no-cache"),
            Freshness::NoStore => head.add("Cache-Control", "no-store"),
            Freshness::Private => head.add("Cache-Control", "private, max-age=600"),
        }
        match case.validators {
            Validators::None | Validators::Date => {}
            Validators::Tag | Validators::Both => head.add("ETag", format!("\"{tag}\"")),
            Validators::Weak => head.add("ETag", format!("W/\"{tag}\"")),
            Validators::Unstable => head.add("ETag", format!("\"{tag}-{}\"", self.served % 3)),
        }
        if case.has_date() {
            head.add("Last-Modified", MODIFIED[version]);
        }
        match (case.vary, steering_field(case)) {
            (Vary::Named, Some(name)) => head.add("Vary", name),
            (Vary::Star, _) => head.add("Vary", "*"),
            _ => {}
        }
        if case.encoding == Encoding::Gzip {
            head.add("Vary", "Accept-Encoding");
        }
        if case.ranges != Ranges::Ignored && case.pace != Pace::Endless {
            head.add("Accept-Ranges", "bytes");
        }
        if case.extra == Extra::UpstreamCache {
            head.add("Cache-Status", "cdn; hit");
            head.add("Via", "1.1 cdn");
        }
        match case.head {
            HeadStyle::Clean | HeadStyle::BareLf | HeadStyle::Icy => {}
            HeadStyle::SpaceInName => head.add("X Odd", "1"),
            HeadStyle::SpaceBeforeColon => head.add("X-Odd ", "1"),
            HeadStyle::Folded => head.add("X-Odd", "one\r\n two"),
            HeadStyle::Latin1 => head.add("Content-Disposition", "inline; filename=\"caf\u{e9}\""),
            HeadStyle::ManyFields => (0..120).for_each(|n| head.add(&format!("X-Odd-{n}"), n)),
            HeadStyle::Huge => {
                (0..10).for_each(|n| head.add(&format!("X-Odd-{n}"), "a".repeat(7_000)));
            }
        }
    }

    /// It begins with its version and audience, and no part of it is in another body.
    fn body(&mut self, name: String, gzip: bool) -> Arc<[u8]> {
        let case = self.case;
        let make = |(name, _): &(String, bool)| {
            let mut bytes = format!("[{name}]").into_bytes();
            if case.encoding == Encoding::Identity {
                bytes.extend(cache_lab::content(name, case.len()));
            } else {
                let random = cache_lab::content(name, case.len() / 8);
                random.chunks(8).for_each(|word| bytes.extend(word.repeat(8)));
            }
            bytes.truncate(case.len());
            if gzip {
                let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
                bytes = encoder.write_all(&bytes).and_then(|()| encoder.finish()).expect("no I/O");
            }
            bytes.into()
        };
        self.bodies.entry((name, gzip)).or_insert_with_key(make).clone()
    }
}
