//! Tells the client who answered: Cache-Status (RFC 9211), and on request the whole story.

use std::fmt::{self, Write};
use std::time::{Duration, Instant};

use cache_core::{Provenance, Via};
use http::{HeaderMap, HeaderValue, Response, header};

use super::error::ProxyError;
use super::state::CacheName;
use crate::engine::{Cache, Meter};
use crate::message::payload::Payload;
use crate::rules::fields::{self, STORY};
use crate::rules::reuse::StoredHead;
use crate::rules::storing::is_failure;
use crate::rules::url::Url;

/// Why this node's store did not answer: RFC 9211's `fwd`.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Forwarded {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    /// The copy here was fresh, but not fresh enough.
    Request,
    Stale,
    /// Some pieces of the file are not here.
    Partial,
}

/// How an item came to be the answer.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Served {
    /// From this node's store, without asking anyone.
    Held,
    /// Fetched for this request, which began then.
    Fetched(Forwarded, Instant),
    /// The same, and the gateway has said that it went to the origin for this very request.
    Own(Forwarded),
    /// Without word from the origin: it could not be asked, or only pieces had to be fetched.
    Fallback(Forwarded),
}

impl Served {
    /// Whether the origin gave or confirmed the item while the client waited, or within `slack`
    /// before: the client may have joined a fetch, and ages are rounded.
    pub(crate) fn is_first_hand(
        self,
        source: &Provenance,
        stored: &StoredHead,
        slack: Duration,
    ) -> bool {
        let upstream = fields::count(&stored.headers, fields::AGE).unwrap_or(0);
        let age = stored.age.saturating_sub(Duration::from_secs(upstream.into()) + slack);
        // Those that wait on a gateway may be given its stale copy in place of the origin's answer.
        let rounding = Duration::from_secs((source.via == Via::Origin).into());
        matches!(self, Self::Own(_))
            || matches!(self, Self::Fetched(_, began) if age <= began.elapsed() + rounding)
    }
}

/// In a response's extensions: who has answered, for the statistics.
#[derive(Clone)]
pub(crate) struct Answered {
    source: Provenance,
    item_len: Option<u64>,
    /// The origin was asked for it.
    is_first_hand: bool,
}

impl Answered {
    fn passed(via: Via) -> Self {
        Self { source: Provenance::here(via), item_len: None, is_first_hand: true }
    }
}

/// Counts what a client gets for `url`.
pub(crate) fn count(
    cache: &Cache,
    url: &Url,
    response: Result<Response<Payload>, ProxyError>,
) -> Result<Response<Payload>, ProxyError> {
    let (mut response, meter) =
        (response.inspect_err(|_| cache.count_failure())?, cache.meter(url.as_str()));
    match response.extensions_mut().remove() {
        _ if is_failure(response.status()) => cache.count_failure(),
        Some(Answered { source, item_len, is_first_hand }) => {
            cache.count_answer(&source, item_len);
            if !is_first_hand {
                meter.count_exchange();
            }
        }
        None => {}
    }
    Ok(response.map(|body| body.counted(meter, Meter::count_sent)))
}

pub(crate) fn served(
    me: CacheName,
    served: Served,
    (source, item_len): (&Provenance, Option<u64>),
    stored: &mut StoredHead,
    request: &HeaderMap,
) -> Answered {
    let source = if let Served::Held = served { &Provenance::here(Via::Local) } else { source };
    let ttl = stored.ttl();
    let mut status = String::with_capacity(64);
    let kept = if source.stored { "; stored" } else { "" };
    // What is never fresh is still first-hand if the origin sent it while the client waited.
    let first_hand = served.is_first_hand(source, stored, Duration::ZERO);
    let confirmed = first_hand && stored.headers.contains_key(fields::VALIDATED);
    let code = if confirmed { "; fwd-status=304" } else { "" };
    let _ = match (served, source.via) {
        (Served::Fallback(why @ Forwarded::Partial), Via::Local) => {
            write!(status, "{me}; fwd={why}; ttl={ttl}; hops=0; detail=partial")
        }
        (Served::Held, _) | (_, Via::Local) => {
            write!(status, "{me}; hit; ttl={ttl}; hops=0; detail=local")
        }
        (Served::Fetched(why, _) | Served::Own(why) | Served::Fallback(why), Via::Origin) => {
            write!(status, "{me}; fwd={why}{code}{kept}; ttl={ttl}; hops=0; detail=origin")
        }
        (Served::Fetched(why, _) | Served::Own(why) | Served::Fallback(why), via) => {
            let (holder, hops) = (CacheName(source.holder), source.hops);
            let detail = if source.kernel { "kernel" } else { via.label() };
            let there = match (first_hand && via == Via::Server && !source.kernel, confirmed) {
                (true, true) => "fwd=stale",
                (true, false) => "fwd=miss",
                (false, _) => "hit",
            };
            write!(
                status,
                "{holder}; {there}; ttl={ttl}; hops={hops}; detail={detail}, {me}; fwd={why}{code}{kept}"
            )
        }
    };
    append(&mut stored.headers, status);

    let stale = !stored.is_fresh() && !first_hand;
    if stale {
        stored
            .headers
            .append(header::WARNING, HeaderValue::from_static("110 - \"Response is Stale\""));
    }
    if request.contains_key(STORY) {
        stored.headers.remove(STORY);
        for line in story(source, ttl, stale) {
            stored.headers.append(STORY, fields::value(line));
        }
    }
    Answered { source: source.clone(), item_len, is_first_hand: first_hand }
}

/// For a response that came from the origin and is not an item.
pub(crate) fn passed(me: CacheName, why: Forwarded, response: &mut Response<Payload>) {
    let status = format!(
        "{me}; fwd={why}; fwd-status={}; hops=0; detail=origin",
        response.status().as_u16()
    );
    append(response.headers_mut(), status);
    response.headers_mut().remove(STORY);
    response.extensions_mut().insert(Answered::passed(Via::Origin));
}

/// For a response that `gateway` passed on, after a `miss` of its own or without looking.
pub(crate) fn passed_by(
    (gateway, miss): (CacheName, bool),
    me: CacheName,
    why: Forwarded,
    response: &mut Response<Payload>,
) {
    let code = response.status().as_u16();
    let there = if miss { Forwarded::UriMiss } else { Forwarded::Bypass };
    let status = format!("{gateway}; fwd={there}; fwd-status={code}; detail=pass, {me}; fwd={why}");
    append(response.headers_mut(), status);
    response.headers_mut().remove(STORY);
    response.extensions_mut().insert(Answered::passed(Via::Server));
}

/// Puts our entries after those of the caches nearer to the origin, on one line.
fn append(response: &mut HeaderMap, ours: String) {
    let theirs =
        response.get_all(header::CACHE_STATUS).into_iter().filter_map(|it| it.to_str().ok());
    let all = theirs.rev().fold(ours, |all, line| format!("{line}, {all}"));
    response.insert(header::CACHE_STATUS, fields::value(all));
}

fn story(source: &Provenance, ttl: i64, stale: bool) -> Vec<String> {
    let step = |(at, tried): &(Duration, _)| format!("at {:.1} ms {tried}", at.as_secs_f64() * 1e3);
    let mut lines: Vec<_> = source.steps.iter().map(step).collect();
    lines.push(match source.via {
        Via::Local => "answered from this node's store".to_owned(),
        Via::Origin => "answered by the origin".to_owned(),
        via => {
            let (holder, hops) = (source.holder, source.hops);
            let part = if source.kernel { "kernel" } else { "daemon" };
            let unit = if hops.0 == 1 { "hop" } else { "hops" };
            format!("answered by the {part} of {holder} ({via}), {hops} {unit} away")
        }
    });
    lines.push(if stale {
        format!("stale for {} s", -ttl)
    } else {
        format!("fresh for {} s", ttl.max(0))
    });

    let mut keepers: Vec<_> = source.copies_at.iter().map(ToString::to_string).collect();
    let unnamed = usize::from(source.copies).saturating_sub(keepers.len());
    keepers.extend((unnamed > 0).then(|| format!("{unnamed} more on the way")));
    keepers.extend(source.stored.then(|| "this node".to_owned()));
    lines.extend((!keepers.is_empty()).then(|| format!("kept by {}", keepers.join(", "))));
    lines
}

impl fmt::Display for Forwarded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        })
    }
}
