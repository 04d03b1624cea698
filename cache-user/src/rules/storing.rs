//! Whether a response may be shared, and for how long it is fresh (RFC 9111 sections 3 and 4.2).

use std::time::{Duration, SystemTime};

use http::StatusCode;
use http::header::{self, HeaderMap};

use super::directives::{Directives, Role};
use super::kinds::FileKind;
use super::treatment::Treatment;
use super::vary::{self, Selecting};
use super::{conditional, fields, unkeyed};

const MAX_HEURISTIC_LIFETIME: u32 = 24 * 3600;

/// The longest that a file of unknown kind is taken to be unchanged, if its origin does not say.
pub(crate) const UNKNOWN_LIFETIME: u32 = 60;

const STREAMS: [&str; 2] = ["multipart/x-mixed-replace", "text/event-stream"];
#[rustfmt::skip]
const PLAYLISTS: [&str; 5] = [
    "application/vnd.apple.mpegurl", "application/x-mpegurl", "audio/mpegurl", "audio/x-mpegurl",
    "application/dash+xml",
];

/// What a request says of who sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Identity {
    Anonymous,
    /// A cookie, or a field that looks like an application's own credential.
    Cookie,
    Authorization,
}

impl Identity {
    pub(crate) fn of(request: &HeaderMap) -> Self {
        if request.contains_key(header::AUTHORIZATION) {
            Self::Authorization
        } else if request.keys().any(fields::is_secret) {
            Self::Cookie
        } else {
            Self::Anonymous
        }
    }
}

/// Why a response is for the client that asked and for nobody else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unshareable {
    Rule,
    NoStore,
    Private,
    Authorized,
    /// A cookie came or went, and the origin did not say that the response is for all.
    Cookie,
    Status,
    /// It varies on everything, or on a secret.
    Vary,
    /// Never fresh and impossible to validate.
    Useless,
    /// It may have no end, and each client wants it from now on.
    Stream,
    /// The request was not one that others would have made.
    Request,
}

/// The terms on which a response is stored.
#[derive(Debug)]
pub(crate) struct Terms {
    /// Seconds of freshness, counted from the origin.
    pub lifetime: u32,
    pub selecting: Selecting,
    pub variant: String,
    /// The fields to store, as lines.
    pub fields: Vec<u8>,
    /// Those that are for the client that asked alone: cookies, and what `no-cache` names.
    pub withheld: HeaderMap,
    /// The origin has said that it is for everybody, whatever credential came with the request.
    pub public: bool,
}

/// A response to a GET, with what bears on storing it.
pub(crate) struct Candidate<'a> {
    pub request: &'a HeaderMap,
    pub status: StatusCode,
    pub response: &'a HeaderMap,
    pub treatment: Treatment,
    pub role: Role,
    /// See [`Unkeyed::of`](super::unkeyed::Unkeyed::of).
    pub trusts_vary: bool,
}

impl Candidate<'_> {
    /// `now` matters only if the origin's Date is malformed.
    pub(crate) fn judge(&self, now: SystemTime) -> Result<Terms, Unshareable> {
        let directives = Directives::of_response(self.response, self.role);
        let stated = self.stated_lifetime(&directives, now);
        self.check_audience(&directives, stated)?;
        let may_guess = directives.public || is_cacheable_by_default(self.status);
        if is_partial(self.status) || (stated.is_none() && !may_guess) {
            return Err(Unshareable::Status);
        }
        let (lifetime, usable) = stated.map_or_else(|| self.guessed_lifetimes(), |it| (it, it));
        let limit = fields::count(self.response, fields::MAX_LIFETIME);
        let limit = limit.filter(|_| self.treatment.pinned.is_none());
        let lifetime = lifetime.min(limit.unwrap_or(u32::MAX));
        let never_stale = stated.is_none() || directives.forbid_stale();
        if lifetime == 0 && never_stale && !conditional::has_validator(self.response) {
            return Err(Unshareable::Useless);
        }
        self.terms(&directives, lifetime, usable.saturating_sub(lifetime))
    }

    /// Terms for handing a redirect or a "not found" that cannot be reused to the router that
    /// asked. It may have no other way to the origin, and apt needs to see its 404s.
    pub(crate) fn relay(&self) -> Result<Terms, Unshareable> {
        let directives = Directives::of_response(self.response, self.role);
        self.check_audience(&directives, None)?;
        match self.status.as_u16() {
            301..=303 | 307 | 308 | 404 | 410 => self.terms(&directives, 0, 0),
            _ => Err(Unshareable::Status),
        }
    }

    /// Terms for a 200 that is [`Unshareable::Useless`].
    pub(crate) fn for_outages(&self) -> Result<Terms, Unshareable> {
        match self.status {
            StatusCode::OK => self.terms(&Directives::of_response(self.response, self.role), 0, 0),
            _ => Err(Unshareable::Useless),
        }
    }

    fn check_audience(&self, said: &Directives, stated: Option<u32>) -> Result<(), Unshareable> {
        let no_store = match said.must_understand {
            true => self.status.canonical_reason().is_none(),
            false => said.no_store,
        };
        let identity = match self.response.contains_key(fields::AUTHORIZED) {
            true => Identity::Authorization,
            false => Identity::of(self.request),
        };
        let open_to_all = said.public || said.must_revalidate || said.s_maxage.is_some();
        let cookie = identity == Identity::Cookie || self.response.contains_key(header::SET_COOKIE);
        if self.treatment.kind == FileKind::Direct {
            Err(Unshareable::Rule)
        } else if self.response.contains_key(fields::UNSHARED) || self.has_other_coding() {
            Err(Unshareable::Request)
        } else if has_type(self.response, &STREAMS) {
            Err(Unshareable::Stream)
        } else if no_store || Directives::of_request(self.request).no_store {
            Err(Unshareable::NoStore)
        } else if said.private {
            Err(Unshareable::Private)
        } else if identity == Identity::Authorization && !open_to_all {
            Err(Unshareable::Authorized)
        } else if (cookie || identity != Identity::Anonymous)
            && !said.public
            && stated.unwrap_or(0) == 0
        {
            Err(Unshareable::Cookie)
        } else {
            Ok(())
        }
    }

    /// Whether it has a coding that its client asked for, and that no variant stands for.
    fn has_other_coding(&self) -> bool {
        let is_asked = |coding: &[u8]| {
            let mut asked = fields::members(self.request, header::ACCEPT_ENCODING);
            let coding = coding.to_ascii_lowercase();
            asked.any(|it| it == b"*" || it.to_ascii_lowercase().starts_with(&coding))
        };
        let coding = self.response.get(header::CONTENT_ENCODING);
        // `*` lets the origin use gzip, but selects the variant without.
        coding.is_some_and(|it| {
            it != "identity" && (it != "gzip" || !vary::accepts_gzip(self.request))
        }) && fields::members(self.response, header::CONTENT_ENCODING).any(is_asked)
    }

    /// What the operator or the origin says, if either does.
    fn stated_lifetime(&self, said: &Directives, now: SystemTime) -> Option<u32> {
        let by_origin = origin_lifetime(self.response, said, now);
        match self.treatment.pinned {
            Some(pinned) if self.status == StatusCode::OK => Some(pinned),
            _ if said.no_cache && (by_origin.is_some() || is_cacheable_by_default(self.status)) => {
                Some(0)
            }
            _ => by_origin,
        }
    }

    /// For how long it is fresh, and for how long it may be served if the origin fails.
    fn guessed_lifetimes(&self) -> (u32, u32) {
        let is_live = self.treatment.is_live || has_type(self.response, &PLAYLISTS);
        // An error page's Last-Modified is that of the page, and says nothing of the missing file.
        let is_error_page = self.status.as_u16() >= 400
            && !(self.trusts_vary
                && self.treatment.kind == FileKind::Plain
                && !is_page(self.response));
        let heuristic = heuristic_lifetime(self.response).filter(|_| !is_live && !is_error_page);
        let heuristic = heuristic.unwrap_or(0);
        match self.treatment.default_lifetime(self.status) {
            Some(default) => (default, default.max(heuristic)),
            None if is_image(self.treatment.kind, self.response) => (heuristic, heuristic),
            None => (heuristic.min(UNKNOWN_LIFETIME), heuristic),
        }
    }

    fn terms(&self, said: &Directives, lifetime: u32, grace: u32) -> Result<Terms, Unshareable> {
        let mut selecting = Selecting::of(self.response).ok_or(Unshareable::Vary)?;
        selecting.mind_encoding(self.request, self.response);
        let variant = selecting.variant(self.request).ok_or(Unshareable::Vary)?;
        let (mut stored, mut withheld) = (HeaderMap::new(), HeaderMap::new());
        for (name, value) in self.response {
            match *name {
                header::AGE | header::CONTENT_LENGTH | header::TRAILER => continue,
                _ if [
                    fields::AGE,
                    fields::GRACE,
                    fields::TICKET,
                    fields::WITHHELD,
                    unkeyed::ASKED_WITH,
                ]
                .contains(name) =>
                {
                    continue;
                }
                header::SET_COOKIE => withheld.append(name, value.clone()),
                _ if said.withheld.contains(name) => withheld.append(name, value.clone()),
                _ => stored.append(name, value.clone()),
            };
        }
        stored.extend((grace > 0).then(|| (fields::GRACE, grace.into())));
        let public = said.public || self.request.contains_key(header::AUTHORIZATION);
        Ok(Terms {
            lifetime,
            selecting,
            variant,
            fields: fields::encode(&stored),
            withheld,
            public,
        })
    }
}

/// The lifetime that a response states. `now` matters only if its Date is malformed.
pub(crate) fn origin_lifetime(
    response: &HeaderMap,
    said: &Directives,
    now: SystemTime,
) -> Option<u32> {
    let until_expiry = || {
        let sent = fields::date(response, header::DATE).unwrap_or(now);
        fields::date(response, header::EXPIRES).map_or(0, |end| seconds_between(sent, end))
    };
    let expires = !said.targeted && response.contains_key(header::EXPIRES);
    said.s_maxage.or(said.max_age).or_else(|| expires.then(until_expiry))
}

/// Whether a response's media type begins with any of `starts`.
pub(crate) fn has_type(response: &HeaderMap, starts: &[&str]) -> bool {
    let said = response.get(header::CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let begins =
        |it: &&str| said.get(..it.len()).is_some_and(|s| s.eq_ignore_ascii_case(it.as_bytes()));
    starts.iter().any(begins)
}

pub(crate) fn is_page(response: &HeaderMap) -> bool {
    has_type(response, &["text/html", "application/xhtml"])
}

/// A tenth of the time for which the file has not changed (section 4.2.2).
fn heuristic_lifetime(response: &HeaderMap) -> Option<u32> {
    let modified = fields::date(response, header::LAST_MODIFIED)?;
    let unchanged = seconds_between(modified, fields::date(response, header::DATE)?);
    Some((unchanged / 10).min(MAX_HEURISTIC_LIFETIME))
}

fn is_image(kind: FileKind, response: &HeaderMap) -> bool {
    const TYPES: [&str; 3] =
        ["image/", "application/vnd.mapbox-vector-tile", "application/vnd.pmtiles"];
    kind == FileKind::Image || has_type(response, &TYPES)
}

/// Whether a stored `lifetime` is a heuristic one that [`UNKNOWN_LIFETIME`] should have cut short.
pub(crate) fn is_long_guess(kind: FileKind, response: &HeaderMap, lifetime: u32) -> bool {
    lifetime > UNKNOWN_LIFETIME
        && matches!(kind, FileKind::Plain | FileKind::Firmware)
        && !is_image(kind, response)
        && heuristic_lifetime(response) == Some(lifetime)
        && !Directives::of_response(response, Role::Mirror).states_lifetime(response)
}

/// RFC 9110 section 15.1, less 206: a part is stored only as pieces of its 200.
pub(crate) fn is_cacheable_by_default(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// Whether a status answers a request's range or conditions, and so says nothing of other requests.
pub(crate) fn is_partial(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..200 | 206 | 304 | 412 | 416)
}

/// Whether a status speaks of the origin's state, and not of the resource.
pub(crate) fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
}

/// How old a response is on arrival, `delay` after it was asked for (section 4.2.3). Its Date is
/// not compared with this node's clock, which may be years off.
pub(crate) fn initial_age(response: &HeaderMap, delay: Duration) -> Duration {
    let age = fields::count(response, header::AGE);
    Duration::from_secs(age.unwrap_or(0).into()) + delay
}

fn seconds_between(earlier: SystemTime, later: SystemTime) -> u32 {
    later.duration_since(earlier).map_or(0, |span| span.as_secs().min(i32::MAX as u64) as u32)
}

#[cfg(test)]
mod tests {
    use super::Unshareable::*;
    use super::*;
    use crate::rules::fixtures::headers;

    const DATE: &str = "date: Mon, 01 Jan 2024 10:00:00 GMT";

    fn judge(
        request: &str,
        status: u16,
        response: &str,
        treatment: Treatment,
    ) -> Result<Terms, Unshareable> {
        let (request, response) =
            (&headers(request), &mut headers(&format!("{DATE} | {response}")));
        if response.remove("sets-cookie").is_some() {
            response.insert(header::SET_COOKIE, fields::value("id=1"));
        }
        let status = StatusCode::from_u16(status).unwrap();
        Candidate { request, status, response, treatment, role: Role::Proxy, trusts_vary: false }
            .judge(SystemTime::UNIX_EPOCH)
    }

    fn lifetime(request: &str, status: u16, response: &str) -> Result<u32, Unshareable> {
        judge(request, status, response, Treatment::default()).map(|terms| terms.lifetime)
    }

    #[test]
    fn freshness_comes_from_the_first_source_that_speaks() {
        for (status, response, expected) in [
            (200, "cache-control: max-age=5, s-maxage=9", Ok(9)),
            (200, "cache-control: max-age=5 | expires: 0", Ok(5)),
            (200, r#"cache-control: max-age=5, no-cache | etag: "a""#, Ok(0)),
            (200, "cache-control: no-cache", Err(Useless)),
            (200, "expires: Mon, 01 Jan 2024 10:01:00 GMT", Ok(60)),
            (200, "expires: 0 | last-modified: Mon, 01 Jan 2024 09:00:00 GMT", Ok(0)),
            (200, "last-modified: Mon, 01 Jan 2024 09:55:00 GMT", Ok(30)),
            (404, "last-modified: Mon, 01 Jan 2024 09:55:00 GMT", Ok(0)),
            (
                200,
                "last-modified: Mon, 01 Jan 2024 09:55:00 GMT | content-type: audio/mpegURL",
                Ok(0),
            ),
            (200, "cache-control: max-age=5 | content-type: text/event-stream", Err(Stream)),
            (200, "last-modified: Sun, 06 Nov 1994 08:49:37 GMT", Ok(UNKNOWN_LIFETIME)),
            (200, r#"etag: "a""#, Ok(0)),
            (302, "cache-control: max-age=5", Ok(5)),
            (302, "last-modified: Mon, 01 Jan 2024 09:00:00 GMT", Err(Status)),
            (503, "cache-control: no-cache", Err(Status)),
            (206, "cache-control: max-age=5", Err(Status)),
            (200, "a: b", Err(Useless)),
            (200, "cache-control: max-age=5, no-store, must-understand", Ok(5)),
            (599, "cache-control: max-age=5, must-understand", Err(NoStore)),
        ] {
            assert_eq!(lifetime("", status, response), expected, "{status} {response}");
        }
    }

    #[test]
    fn only_an_image_is_guessed_fresh_for_long_but_any_copy_outlasts_a_failure() {
        const DAY: u32 = MAX_HEURISTIC_LIFETIME;
        for (kind, content_type, lifetime) in [
            (FileKind::Plain, "text/plain", 60),
            (FileKind::Firmware, "text/plain", 60),
            (FileKind::Index, "text/plain", 3600),
            (FileKind::Plain, "image/png", DAY),
            (FileKind::Image, "application/x-protobuf", DAY),
        ] {
            let response = format!(
                "last-modified: Sun, 06 Nov 1994 08:49:37 GMT | content-type: {content_type}"
            );
            let terms =
                judge("", 200, &response, Treatment { kind, ..Default::default() }).unwrap();
            let stored = fields::decode(&terms.fields.into());
            let grace = fields::count(&stored, fields::GRACE);
            assert_eq!((terms.lifetime, grace.unwrap_or(0)), (lifetime, DAY - lifetime));
            assert_eq!(is_long_guess(kind, &stored, DAY), lifetime == 60);
            assert!(!is_long_guess(kind, &stored, 7 * DAY), "a gateway's rule must stand");
        }
    }

    #[test]
    fn what_is_for_one_user_is_not_shared() {
        for (request, response, expected) in [
            ("", "cache-control: max-age=5, Private", Err(Private)),
            ("", "cache-control: max-age=5 | vary: *", Err(Vary)),
            ("cookie: x", "cache-control: max-age=5 | vary: cookie", Err(Vary)),
            ("cache-control: no-store", "cache-control: max-age=5", Err(NoStore)),
            ("authorization: x", "cache-control: max-age=5", Err(Authorized)),
            ("authorization: x", "cache-control: max-age=5, public", Ok(5)),
            ("authorization: x", "cache-control: max-age=0, must-revalidate", Err(Cookie)),
            ("cookie: x", r#"etag: "a""#, Err(Cookie)),
            ("x-api-key: x", r#"etag: "a""#, Err(Cookie)),
            ("", r#"etag: "a" | sets-cookie: 1"#, Err(Cookie)),
            ("cookie: x", "cache-control: max-age=5", Ok(5)),
        ] {
            assert_eq!(lifetime(request, 200, response), expected, "{request} -> {response}");
        }
    }

    #[test]
    fn cookies_and_withheld_fields_are_not_stored() {
        let response = r#"cache-control: max-age=5, no-cache="a" | a: 1 | age: 2 | sets-cookie: 1"#;
        let stored = judge("", 200, response, Treatment::default()).unwrap().fields;
        assert_eq!(String::from_utf8(stored).unwrap().lines().count(), 2);
    }

    #[test]
    fn a_pin_overrides_freshness_but_not_privacy() {
        let pinned = Treatment { pinned: Some(99), ..Default::default() };
        let lifetime =
            |status, response| judge("", status, response, pinned).map(|terms| terms.lifetime);
        assert_eq!(lifetime(200, "cache-control: no-cache"), Ok(99));
        assert_eq!(lifetime(404, "cache-control: max-age=5"), Ok(5));
        assert_eq!(lifetime(200, "cache-control: private"), Err(Private));
    }

    #[test]
    fn age_counts_the_first_value_and_the_wait() {
        let age = |response| initial_age(&headers(response), Duration::from_secs(1)).as_secs();
        assert_eq!([age("age: 7, 0"), age("age: 0 | age: 7"), age("age: -7")], [8, 1, 1]);
    }
}
