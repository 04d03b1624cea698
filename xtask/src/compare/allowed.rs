//! Every difference from the bare network that a cache may make, each with its reason.
//!
//! The reasons are the RFCs and what `docs/` promises. Whatever is not here is a failure.

use std::time::Duration;

use super::case::*;
use super::client::{Ending, Outcome};
use super::network::UPLINK_BYTES_PER_SECOND;
use super::origin::Seen;
use super::record::Round;
use super::script::Visit;
use super::wire::Head;

/// They belong to one connection, and each hop chooses its framing (RFC 9110 section 7.6.1).
const HOP_BY_HOP: &[&str] =
    &["connection", "keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding"];
/// Each intermediary appends itself (RFC 9110 section 7.6.3, RFC 9211, RFC 8586).
const APPENDED: &[&str] = &["via", "cache-status", "cdn-loop"];
/// A cache asks for what it lacks, and evaluates the client's own (RFC 9111 sections 3.3 and 4.3).
const CONDITIONS: &[&str] = &["if-none-match", "if-modified-since", "if-range", "range"];

/// Packages, firmware and tiles are the same for everybody, and safe to ask for again. The gateway
/// may ask for them with neutral fields, and with `Accept-Encoding` narrowed to gzip.
pub fn is_common(case: &Case) -> bool {
    let by_name = matches!(case.url, Url::Deb | Url::Firmware | Url::Tile | Url::Map);
    // A client turns other methods into a GET when it follows a redirect.
    by_name && (case.reads() || case.redirect != Redirect::None)
}

/// A mirror keeps its client on the mirror. Any other redirect of a download or an index is followed
/// unless it is private, so that many mirrors and signed URLs leave one copy.
pub fn may_follow_redirect(case: &Case) -> bool {
    let is_file = is_common(case) || case.url == Url::Index;
    case.way == Way::Mirror || (is_file && case.redirect != Redirect::Private)
}

fn forbids_keeping_redirect(case: &Case) -> bool {
    matches!(case.redirect, Redirect::Private | Redirect::Expired)
}

/// A copy may be used while it is fresh (RFC 9111 section 4.2), unless the client reloads.
pub fn may_reuse(case: &Case) -> bool {
    // In an outage apt must still learn which of an index's names do not exist.
    let is_absent_index = (case.url, case.status) == (Url::Index, Status::NotFound);
    let is_found = matches!(case.status, Status::Ok | Status::NoContent) || is_absent_index;
    // A guessed lifetime must not hide a file that appears, nor freeze what exists to be polled.
    let may_guess =
        case.freshness == Freshness::Unstated && is_found && case.state != State::Appears;
    let has_default_lifetime = match case.url {
        Url::Deb => true,
        Url::Page | Url::Firmware | Url::Tile | Url::Map => case.has_date(),
        Url::Index => case.goes_away(),
        Url::Playlist | Url::Probe => false,
    };
    (case.states_lifetime() || (may_guess && has_default_lifetime))
        && case.reads()
        && case.vary != Vary::Star
        && case.fields != Fields::Reload
}

/// A cache that cannot reach the origin may use a stale copy, unless that is forbidden (RFC 9111
/// section 4.2.4). A portal's page in place of a package or an index shows that it cannot.
pub fn may_serve_stale(case: &Case) -> bool {
    let is_forbidden =
        matches!(case.freshness, Freshness::NoCache | Freshness::NoStore | Freshness::Private);
    (case.goes_away() || case.state == State::Portal)
        && case.reads()
        && !is_forbidden
        && case.url != Url::Probe
}

/// With no `Vary`, a copy matches any request (RFC 9111 section 4.1). This cache uses that leave only
/// once the origin has gone, and never for what a login has shaped.
pub fn may_take_any_copy(case: &Case, changed: bool) -> bool {
    changed && may_serve_stale(case) && case.vary == Vary::Unstated && case.login == Login::None
}

/// Whether the URL that the client names may be answered without a word to the origin.
pub fn may_skip_origin(case: &Case) -> bool {
    match case.redirect {
        Redirect::None => may_reuse(case),
        // A 301 is cacheable by default (RFC 9110 section 15.4.2).
        Redirect::Moved => case.reads(),
        _ => may_reuse(case) && may_follow_redirect(case) && !forbids_keeping_redirect(case),
    }
}

/// Simultaneous requests may share one response, if it may be stored (RFC 9111 section 4).
pub fn may_collapse(case: &Case) -> bool {
    let is_private = matches!(case.freshness, Freshness::NoStore | Freshness::Private);
    // Nobody knows that before the head has come, so they wait for each other for two seconds.
    let is_private = is_private && case.pace != Pace::Silent;
    case.reads() && (!is_private || case.redirect != Redirect::None || case.login != Login::None)
}

/// The bare cases whose answer to `visit` is as good as its own, each with whether its origin has
/// changed yet. `has_copy` says that another visit came earlier or at the same time.
pub fn equivalent_origins(visit: &Visit, changed: bool, has_copy: bool) -> Vec<(Case, bool)> {
    let case = &visit.case;
    // A POST is redirected to a GET, and invalidates nothing on another host (RFC 9111 section 4.4).
    let is_get_elsewhere = case.redirect == Redirect::OtherHost && !case.reads();
    let last = if is_get_elsewhere { &Case { method: Method::Get, ..*case } } else { case };
    let reuses = has_copy && (may_reuse(last) || changed && may_serve_stale(case));
    let mut origins = vec![(*case, changed)];
    let mut allow = |applies: bool, vary: fn(&mut (Case, bool))| {
        for mut origin in origins.clone().into_iter().filter(|_| applies) {
            vary(&mut origin);
            if !origins.contains(&origin) {
                origins.push(origin);
            }
        }
    };
    // A fresh copy hides a change.
    allow(reuses && case.state != State::Fixed, |it| it.1 = false);
    // With no `Vary`, the answer that is made for nobody in particular serves everybody.
    let is_neutral = (reuses || is_common(case)) && case.vary == Vary::Unstated;
    allow(is_neutral, |it| it.0.steering = Steering::None);
    // The origin has said that it may be shared in spite of the login (RFC 9111 section 3.5).
    allow(reuses && case.login_is_public(), |it| it.0.login = Login::None);
    // Neutral fields, or the added `Via`, may turn gzip off. The uplink's bound still holds.
    let may_be_plain = case.encoding == Encoding::GzipUnlessVia || is_common(case);
    allow(may_be_plain, |it| it.0.accept = Accept::Identity);
    // A cache may cut ranges itself (RFC 9110 section 14.2).
    allow(case.range != Range::None, |it| it.0.ranges = Ranges::Obeyed);
    // It may also ignore them, which is fair if there are several or the length is not known.
    let is_hard = case.has_several_ranges() || case.framing != Framing::Length;
    allow(case.range != Range::None && is_hard, |it| it.0.ranges = Ranges::Ignored);
    // It may resume a response that broke off (RFC 9111 section 3.3).
    allow(case.pace == Pace::Cut, |it| it.0.pace = Pace::Prompt);
    // Whoever could not use the origin's sloppy head loses nothing if it is mended.
    allow(case.program != Program::Builtin, |it| it.0.head = HeadStyle::Clean);

    // A spent link and a dead origin give nothing but what a copy has.
    let is_spent = case.state == State::Once && changed && !reuses;
    let is_down = |changed| changed && case.goes_away();
    origins.retain(|&(_, changed)| !is_spent && !is_down(changed));
    origins
}

/// Where the origin gives no whole answer, a gateway says so (RFC 9110 section 15.6).
pub fn is_fair_error(bare: &Outcome, cached: &Outcome) -> bool {
    // It may also begin with the part of a file that it has, and break off as the origin does.
    let is_cut = bare.head.is_none() && cached.ending == Ending::Broken;
    bare.ending == Ending::Broken && (is_gateway_error(cached) || is_cut)
}

/// A router with no route sends only safe requests without credentials through its gateway, and
/// only to hosts that the gateway can find. With no cache its clients would get nothing at all.
pub fn may_refuse(visit: &Visit, cached: &Outcome) -> bool {
    let case = &visit.case;
    let is_safe = case.reads() || case.method == Method::Options;
    let sends_cookie = case.extra == Extra::SetCookie && case.program == Program::Aria2;
    let logs_in = (case.login != Login::None && visit.user.is_some()) || sends_cookie;
    case.place == Place::LeafWithNoRoute
        && (!is_safe || logs_in || case.host == Host::Unknown)
        && is_gateway_error(cached)
}

fn is_gateway_error(outcome: &Outcome) -> bool {
    match &outcome.head {
        Some(head) => (502..=504).contains(&head.status()) && head.get("x-made-for").is_none(),
        None => outcome.ending == Ending::Broken,
    }
}

/// A cache that refuses a condition or a range writes that response itself.
pub fn may_write_own_response(status: u16) -> bool {
    [412, 416].contains(&status)
}

/// Whether the field `name`, in lower case, may be as it is in `cached`.
pub fn response_field(case: &Case, has_copy: bool, name: &str, bare: &Head, cached: &Head) -> bool {
    let (was, is) = (bare.get(name), cached.get(name));
    match name {
        _ if HOP_BY_HOP.contains(&name) => true,
        _ if APPENDED.contains(&name) => is_appended(was, is),
        "content-length" => was.is_none() || is.is_none() || is_multipart(bare),
        // The sender chooses the boundary.
        "content-type" if is_multipart(bare) => is_multipart(cached),
        // They tell the time, and the two runs are not at the same instant.
        "date" => is.is_some(),
        "age" => is.and_then(|it| it.parse().ok()) >= was.and_then(|it| it.parse::<u64>().ok()),
        // It speaks of whoever answers.
        "accept-ranges" => is.is_some() || cached.status() != 200,
        // A client logs in through a proxy only if it gets this (RFC 4559 section 6).
        "proxy-support" => true,
        // It marks a stale copy (RFC 7234 section 5.5).
        // A client that joins a fetch gets a response that is older than its own request.
        "warning" => may_serve_stale(case) || case.crowd != Crowd::One,
        // Chance decides which of the origin's servers answers.
        "etag" if case.validators == Validators::Unstable => is.is_some(),
        // A stored cookie would go to everybody.
        "set-cookie" => {
            // The mirror's client would take another host's cookie for the mirror's.
            let is_foreign = case.redirect == Redirect::OtherHost && may_follow_redirect(case);
            let method = if case.redirect == Redirect::None { case.method } else { Method::Get };
            let copied = Case { fields: Fields::Few, method, ..*case };
            let is_copy = has_copy && (may_reuse(&copied) || may_serve_stale(&copied));
            is.is_none() && (is_common(case) || is_copy || is_foreign)
        }
        // No valid message has such a name (RFC 9110 section 5.1).
        _ if name.contains(' ') => is.is_none(),
        // What a private redirect led to must not be kept under the first URL further down.
        "cache-control" if may_follow_redirect(case) && is_led_privately(case) => {
            is == Some(was.map_or("private".into(), |it| format!("{it}, private")))
        }
        // A 304 need have no others (RFC 9110 section 15.4.5).
        "etag" | "cache-control" | "expires" | "vary" => false,
        _ => cached.status() == 304 && is.is_none(),
    }
}

fn is_led_privately(case: &Case) -> bool {
    case.redirect == Redirect::Private
        || (case.redirect != Redirect::None && case.login != Login::None)
}

/// The same, for a request that reaches the origin.
pub fn request_field(name: &str, bare: &Head, cached: &Head) -> bool {
    match name {
        _ if APPENDED.contains(&name) => is_appended(bare.get(name), cached.get(name)),
        // It is framing. What it frames is compared.
        "content-length" => true,
        // It means nothing without a body (RFC 9110 section 10.1.1).
        "expect" if bare.method() == "GET" => true,
        _ => HOP_BY_HOP.contains(&name) || CONDITIONS.contains(&name),
    }
}

fn is_appended(was: Option<String>, is: Option<String>) -> bool {
    is.unwrap_or_default().starts_with(&was.unwrap_or_default())
}

fn is_multipart(head: &Head) -> bool {
    head.has("content-type", "multipart/byteranges")
}

/// A cache may fetch a file in ranges, as many as the uplink's bound allows.
pub fn is_part(seen: &Seen) -> bool {
    seen.status == 206
}

/// It may ask once more for each client, to confirm a copy.
pub fn is_confirmation(seen: &Seen) -> bool {
    ["if-none-match", "if-modified-since", "if-range"]
        .iter()
        .any(|name| seen.request.get(name).is_some())
}

/// How many times the origin may have to give its answer.
pub fn askings(case: &Case) -> u32 {
    // A neutral request is a bet. If it is refused, or its answer depends on the client's fields,
    // the client's own follows.
    let is_personal = case.login != Login::None
        || case.vary != Vary::Unstated
        || case.status == Status::Forbidden
        || case.head == HeadStyle::Icy;
    // With no `Vary`, a client learns only from the answer that it has joined another's request.
    let has_joined = case.crowd == Crowd::Mixed && case.steering != Steering::None;
    // A range is widened to pieces before anybody knows whether it can be cut from them again.
    let is_hard =
        case.head == HeadStyle::Icy || case.range == Range::Suffix || case.has_several_ranges();
    let is_widened = is_hard && case.range != Range::None;
    let bets = [is_common(case) && is_personal, has_joined, is_widened];
    // For a response that breaks off the gateway tries twice. So does the client's router, for each
    // of the two segments that it reads ahead.
    let tries = if case.pace == Pace::Cut { 6 } else { 1 };
    tries + bets.into_iter().map(u32::from).sum::<u32>()
}

/// A link that works once is lost to a request that is repeated for one of those reasons.
pub fn may_spend_link(case: &Case, cached: &Outcome) -> bool {
    let is_spent = cached.status().map_or(cached.ending == Ending::Broken, |status| status == 410);
    case.state == State::Once && askings(case) > 1 && is_spent
}

/// Whether the origin may still be answering when the clients have gone.
pub fn may_leave_open(case: &Case) -> bool {
    let is_private = matches!(case.freshness, Freshness::NoStore | Freshness::Private);
    // A large file's response is left unread for some seconds, for its next reader.
    let reads_part = case.range != Range::None
        || case.earlier == Earlier::Start
        || case.crowd != Crowd::One
        || case.pace == Pace::Cut
        || case.patience == Patience::Leaves
        || case.program == Program::Aria2;
    let lingers = case.len() > 256 << 10 && reads_part;
    // A fetch that several routers have joined goes on until the origin's time is up.
    let is_joined = case.pace == Pace::Silent
        && case.crowd != Crowd::One
        && (is_common(case) || case.url == Url::Index);
    is_joined || (!is_private && lingers)
}

/// A router with no route asks its gateway without the client's login, in case the file is public.
pub fn may_leave_out_login(visit: &Visit) -> bool {
    let case = &visit.case;
    case.place == Place::LeafWithNoRoute
        && (case.login != Login::None
            || (case.extra == Extra::SetCookie && case.program == Program::Aria2))
}

/// A router that tries for the rest of a large file by itself knows only the file's key.
pub fn is_last_resort(case: &Case, number: usize) -> bool {
    let has_leaf = case.place == Place::Leaf || case.crowd == Crowd::Mixed;
    case.pace == Pace::Cut && has_leaf && case.len() > 256 << 10 && number > 0
}

/// `..` is resolved in a request whose answer is for everybody, or it could lead to another file.
pub fn may_respell(case: &Case) -> bool {
    case.spelling == Spelling::Dots && (is_common(case) || case.way == Way::Mirror)
}

/// The most that a cold mesh may put on the uplink.
pub fn uplink_bytes(case: &Case, bare: &Round) -> u64 {
    // A range may be widened to whole pieces, and read ahead, before the file's length is known.
    let bet = match case.url {
        // A neutral request does not get the version that the client's condition names.
        _ if is_common(case)
            && case.steering != Steering::None
            && case.condition != Condition::None =>
        {
            case.len() as u64 * 11 / 10
        }
        _ if case.range == Range::None => 0,
        // Its readers come back for its other parts.
        Url::Map => return u64::MAX,
        _ => 256_000,
    };
    // The origin sends on until the news that a client has left has passed every router.
    // A large file is read two segments ahead, and TCP buffers more.
    // wget and aria2c leave when they do not like the head, and aria2c also before it resumes.
    let is_downloader = matches!(case.program, Program::Wget | Program::Aria2);
    let left =
        |it: &&Outcome| it.ending == Ending::Left || (is_downloader && it.ending == Ending::Broken);
    let (leaving, bare) = (bare.outcomes.iter().filter(left).count() as u64, bare.uplink_bytes);
    let leaving = leaving + u64::from(case.program == Program::Aria2 && case.range != Range::None);
    let bare = bare * u64::from(askings(case));
    bare + bare / 10 + SLACK_BYTES as u64 + bet + leaving * UPLINK_BYTES_PER_SECOND / 8
}

/// What a refused upload may add, and the constant in the uplink's bound.
pub const SLACK_BYTES: usize = 64_000;

/// Generous, because the machine may be busy and the daemons debug builds.
pub fn time(case: &Case, bare: &Outcome) -> Duration {
    // A client that joins a fetch which is repeated may then need a variant of its own.
    let asked = askings(case) + u32::from(askings(case) > 1 && case.crowd == Crowd::Mixed);
    // Where the origin gives no answer, the mesh is searched for a pinned copy before the error.
    let search = Duration::from_secs(if bare.ending == Ending::Broken { 3 } else { 0 });
    // An uplink that has only just gone silent is given five seconds to come back.
    let search = search + Duration::from_secs(if case.state == State::Outage { 5 } else { 0 });
    // The burst is from the client's own address, so it queues behind that, at the pace of the CPU.
    // `bench crowds` has the target for that pace.
    let queue = Duration::from_secs(if case.load == Load::Burst { 8 } else { 0 });
    bare.time * asked * 3 / 2 + Duration::from_secs(2) + search + queue
}
