//! Compares a run through the cache with the bare run. Only [`allowed`] excuses a difference.

use std::collections::BTreeSet;
use std::fmt;

use super::case::*;
use super::client::{Ending, Outcome};
use super::dimension::kebab;
use super::origin::Seen;
use super::record::{GRACE, Round};
use super::script::{self, Visit};
use super::wire::Head;
use super::{allowed, site};

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Crash,
    /// A client got what was made for another's login or fields.
    Leak,
    Hang,
    Status,
    Ending,
    Body,
    Redirect,
    ResponseFields,
    Upload,
    NotAsked,
    ExtraRequests,
    Spelling,
    RequestFields,
    LeftOpen,
    Uplink,
    Time,
}

impl Kind {
    /// Whether a busy machine alone could cause it.
    pub fn depends_on_timing(self) -> bool {
        matches!(self, Self::Hang | Self::LeftOpen | Self::Uplink | Self::Time)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(&kebab(&format!("{self:?}")))
    }
}

#[derive(Clone, Debug)]
pub struct Difference {
    pub kind: Kind,
    pub detail: String,
}

fn require(holds: bool, kind: Kind, detail: impl FnOnce() -> String) -> Result<(), Difference> {
    if holds { Ok(()) } else { Err(Difference { kind, detail: detail() }) }
}

/// The differences, at most one of each kind. `ask` runs a visit alone against another bare origin.
pub fn judge(
    case: &Case,
    bare: &[Round],
    cached: &[Round],
    mut ask: impl FnMut(&Case, bool, &Visit) -> Outcome,
) -> Vec<Difference> {
    let mut found = Vec::new();
    let mut was_refused = false;
    for (number, visits) in script::rounds(case).iter().enumerate() {
        let (bare, cached, is_warm) = (&bare[number], &cached[number], number > 0);
        let has_copy = is_warm || visits.len() > 1;
        // A link that works once is not spent by a request that was never sent.
        if was_refused && case.state == State::Once {
            break;
        }
        was_refused = false;
        for (visit, (bare, cached)) in visits.iter().zip(bare.outcomes.iter().zip(&cached.outcomes))
        {
            if allowed::may_refuse(visit, cached) || allowed::may_spend_link(&visit.case, cached) {
                was_refused = true;
                continue;
            }
            let compare = |bare: &Outcome| compare_outcomes(&visit.case, has_copy, bare, cached);
            let user = audience(cached).find(|_| allowed::may_take_any_copy(&visit.case, is_warm));
            let visit = &Visit { user: user.or(visit.user), ..visit.clone() };
            let verdict = check_audience(visit, cached).and_then(|()| {
                compare(bare).or_else(|mut difference| {
                    for (origin, changed) in allowed::equivalent_origins(visit, is_warm, has_copy) {
                        match compare(&ask(&origin, changed, visit)) {
                            Ok(()) => return Ok(()),
                            // The nearest miss says best what is wrong.
                            Err(nearer) if nearer.kind > difference.kind => difference = nearer,
                            Err(_) => {}
                        }
                    }
                    Err(difference)
                })
            });
            let verdict = verdict.and_then(|()| compare_times(&visit.case, bare, cached));
            found.extend(verdict.err().map(|Difference { kind, detail }| {
                let user = visit.user.unwrap_or("an anonymous client");
                Difference { kind, detail: format!("{user} in round {}: {detail}", number + 1) }
            }));
        }
        // After a wrong answer the clients act otherwise, so the origin is bound to see otherwise.
        if found.iter().any(|it| it.kind < Kind::Redirect) {
            break;
        }
        let case = &visits[0].case;
        let checks = [
            if was_refused { Ok(()) } else { check_asked(visits, is_warm, bare, cached) },
            match visits.iter().any(allowed::may_leave_out_login) {
                true => Ok(()),
                false => compare_counts(visits, bare, cached)
                    .and_then(|()| compare_requests(case, is_warm, bare, cached)),
            },
            compare_uploads(bare, cached),
            require(
                cached.left_open <= bare.left_open || allowed::may_leave_open(case),
                Kind::LeftOpen,
                || {
                    format!(
                        "{GRACE:?} after the last client had gone, the origin was still answering"
                    )
                },
            ),
            match is_warm || visits.iter().any(allowed::may_leave_out_login) {
                true => Ok(()),
                false => compare_uplinks(case, bare, cached),
            },
        ];
        found.extend(checks.into_iter().filter_map(Result::err));
    }
    found.sort_by_key(|it| it.kind);
    found.dedup_by_key(|it| it.kind);
    found
}

/// The users that a response was made for.
fn audience(cached: &Outcome) -> impl Iterator<Item = &'static str> {
    let fields = ["x-made-for", "set-cookie"].map(|name| cached.head.as_ref()?.get(name));
    let label = cached.body.strip_prefix(b"[").map(|body| &body[..body.len().min(14)]);
    let marks = fields.iter().flatten().map(String::as_bytes).chain(label);
    Vec::from_iter(marks.filter_map(site::user_in)).into_iter()
}

fn check_audience(visit: &Visit, cached: &Outcome) -> Result<(), Difference> {
    let other = audience(cached).find(|&user| Some(user) != visit.user);
    require(other.is_none(), Kind::Leak, || {
        format!("got what was made for {}", other.unwrap_or(""))
    })
}

fn compare_outcomes(
    case: &Case,
    has_copy: bool,
    bare: &Outcome,
    cached: &Outcome,
) -> Result<(), Difference> {
    if allowed::is_fair_error(bare, cached) {
        return Ok(());
    }
    let both = || format!("got {cached}, but with no cache {bare}");
    require(
        cached.ending != Ending::TimedOut || bare.ending == Ending::TimedOut,
        Kind::Hang,
        both,
    )?;
    require(cached.status() == bare.status(), Kind::Status, both)?;
    if bare.status().is_some_and(allowed::may_write_own_response) {
        return Ok(());
    }
    require(cached.ending == bare.ending, Kind::Ending, both)?;
    // How much of a broken body arrives is a matter of chance.
    let is_same = match bare.ending {
        Ending::Broken => {
            bare.body.starts_with(&cached.body) || cached.body.starts_with(&bare.body)
        }
        _ => bare.body == cached.body,
    };
    require(is_same, Kind::Body, both)?;
    let was_followed = cached.redirects.is_empty() && allowed::may_follow_redirect(case);
    require(cached.redirects == bare.redirects || was_followed, Kind::Redirect, both)?;
    let (Some(bare), Some(cached)) = (&bare.head, &cached.head) else { return Ok(()) };
    let changes =
        changes(bare, cached, |name| allowed::response_field(case, has_copy, name, bare, cached));
    require(changes.is_empty(), Kind::ResponseFields, || changes.join("; "))
}

/// Describes each field that differs and is not excused.
fn changes(bare: &Head, cached: &Head, is_allowed: impl Fn(&str) -> bool) -> Vec<String> {
    let names: BTreeSet<_> =
        bare.fields.iter().chain(&cached.fields).map(|(name, _)| name.to_lowercase()).collect();
    let changed =
        names.iter().filter(|name| bare.get(name) != cached.get(name) && !is_allowed(name));
    let show =
        |head: &Head, name| head.get(name).map_or("absent".into(), |it| format!("`{it:.60}`"));
    changed.map(|it| format!("{it} is {}, not {}", show(cached, it), show(bare, it))).collect()
}

fn compare_times(case: &Case, bare: &Outcome, cached: &Outcome) -> Result<(), Difference> {
    require(cached.time <= allowed::time(case, bare), Kind::Time, || {
        format!("took {:.1?}, but with no cache {:.1?}", cached.time, bare.time)
    })
}

fn check_asked(
    visits: &[Visit],
    warm: bool,
    bare: &Round,
    cached: &Round,
) -> Result<(), Difference> {
    let case = &visits[0].case;
    let count =
        |round: &Round| round.seen.iter().filter(|it| !site::is_redirected(&it.request)).count();
    let least = if warm && allowed::may_skip_origin(case) {
        0
    } else if allowed::may_collapse(case) {
        1
    } else {
        visits.len()
    };
    require(count(cached) >= least.min(count(bare)), Kind::NotAsked, || requests(bare, cached))
}

fn compare_counts(visits: &[Visit], bare: &Round, cached: &Round) -> Result<(), Difference> {
    let case = &visits[0].case;
    // aria2c opens as many connections as it finds time for.
    if case.program == Program::Aria2 && case.size == Size::Huge {
        return Ok(());
    }
    let whole: Vec<_> = cached.seen.iter().filter(|it| !allowed::is_part(it)).collect();
    let confirmations = whole.iter().filter(|it| allowed::is_confirmation(it)).count();
    let most = bare.seen.len() * allowed::askings(case) as usize;
    let holds = whole.len() <= most + confirmations.min(bare.seen.len());
    require(holds, Kind::ExtraRequests, || requests(bare, cached))
}

fn requests(bare: &Round, cached: &Round) -> String {
    let list = |round: &Round| {
        let answers = round.seen.iter().map(|it| format!("{} {}", it.request.method(), it.status));
        answers.collect::<Vec<_>>().join(", ")
    };
    format!("the origin answered [{}], but with no cache [{}]", list(cached), list(bare))
}

fn compare_requests(
    case: &Case,
    warm: bool,
    bare: &Round,
    cached: &Round,
) -> Result<(), Difference> {
    for (number, seen) in cached.seen.iter().enumerate() {
        let (request, is_redirected) = (&seen.request, site::is_redirected(&seen.request));
        let alike = bare.seen.iter().map(|it| &it.request);
        let alike: Vec<_> = alike.filter(|it| site::is_redirected(it) == is_redirected).collect();
        let Some(first) = alike.first().filter(|_| !allowed::is_last_resort(case, number)) else {
            continue;
        };
        let is_spelt = alike.iter().any(|it| it.target() == request.target());
        require(is_spelt || allowed::may_respell(case), Kind::Spelling, || {
            format!("the origin was asked for {}, not {}", request.target(), first.target())
        })?;
        let is_caches_own = allowed::is_part(seen) || allowed::is_confirmation(seen);
        if allowed::is_common(case) || (is_caches_own && (warm || number > 0)) {
            continue;
        }
        let against = |bare: &&Head| {
            let mut found = changes(bare, request, |it| allowed::request_field(it, bare, request));
            if bare.method() != request.method() {
                found.push(format!("the method is {}, not {}", request.method(), bare.method()));
            }
            found
        };
        let nearest = alike.iter().map(against).min_by_key(Vec::len).unwrap_or_default();
        require(nearest.is_empty(), Kind::RequestFields, || {
            format!("at the origin, {}", nearest.join("; "))
        })?;
    }
    Ok(())
}

fn compare_uploads(bare: &Round, cached: &Round) -> Result<(), Difference> {
    let fits = |seen: &Seen, other: &Seen| {
        // A client that does not wait for leave sends what it can before it hears the refusal.
        let waits = other.request.get("expect").is_some();
        let is_little = seen.upload.len() <= other.upload.len() + allowed::SLACK_BYTES;
        if other.refused { is_little || !waits } else { seen.upload == other.upload }
    };
    let mut uploads =
        cached.seen.iter().filter(|it| ["POST", "PUT"].contains(&it.request.method()));
    let odd = uploads.find(|seen| !bare.seen.iter().any(|other| fits(seen, other)));
    require(odd.is_none(), Kind::Upload, || {
        let most = bare.seen.iter().map(|it| it.upload.len()).max().unwrap_or(0);
        let len = odd.map_or(0, |it| it.upload.len());
        format!("the origin got an upload of {len} bytes, but with no cache another of {most}")
    })
}

fn compare_uplinks(case: &Case, bare: &Round, cached: &Round) -> Result<(), Difference> {
    let complete =
        |it: &Round| it.outcomes.iter().filter(|it| it.ending == Ending::Complete).count();
    // A download that works only through the cache has nothing to be compared with.
    if complete(cached) > complete(bare) {
        return Ok(());
    }
    let most = allowed::uplink_bytes(case, bare);
    let (bare, cached) = (bare.uplink_bytes, cached.uplink_bytes);
    require(cached <= most, Kind::Uplink, || {
        format!("{cached} bytes crossed the uplink, but with no cache {bare}; the bound is {most}")
    })
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for status in self.redirects.iter().chain(&self.status()) {
            write!(formatter, "{status} ")?;
        }
        let text = self.body.iter().take(70).take_while(|it| (b' '..=b'~').contains(it));
        let text: String = text.map(|&byte| char::from(byte)).collect();
        let text = text.split_inclusive(']').next().unwrap_or_default();
        let ending = kebab(&format!("{:?}", self.ending));
        write!(formatter, "({} bytes `{text}`, {ending})", self.body.len())
    }
}

#[cfg(test)]
mod tests;
