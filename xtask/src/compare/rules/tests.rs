use std::net::Ipv4Addr;
use std::time::Duration;

use super::*;
use crate::compare::site::{Handshake, Site};

/// One request and its answer, with no network between them.
fn exchange(case: &Case, changed: bool, visit: &Visit) -> (Seen, Outcome) {
    let mut request = Head::new(format!("{} {} HTTP/1.1", visit.method(), site::entry(case)));
    visit.fields().iter().for_each(|(name, value)| request.add(name, value));
    let mut site = Site::new(*case, Ipv4Addr::LOCALHOST, changed);
    let reply = site.answer(&request, &mut Handshake::default());
    let seen = Seen { request, status: reply.head.status(), ..Seen::default() };
    (seen, Outcome { head: Some(reply.head), body: reply.body.to_vec(), ..Outcome::default() })
}

/// What is found in a run that is the bare one, but for what `cache` does to it.
fn kinds(case: &str, cache: impl Fn(&mut [Round])) -> Vec<Kind> {
    let case: Case = case.parse().unwrap();
    let round = |(number, visits): (usize, &Vec<Visit>)| {
        let (seen, outcomes) = visits.iter().map(|it| exchange(&case, number > 0, it)).unzip();
        Round { seen, outcomes, uplink_bytes: 100_000, left_open: 0 }
    };
    let bare: Vec<_> = script::rounds(&case).iter().enumerate().map(round).collect();
    let mut cached = bare.clone();
    cache(&mut cached);
    let ask = |case: &Case, changed, visit: &Visit| exchange(case, changed, visit).1;
    judge(&case, &bare, &cached, ask).iter().map(|it| it.kind).collect()
}

fn reuse(rounds: &mut [Round]) {
    rounds[1] = Round { outcomes: rounds[0].outcomes.clone(), ..Round::default() };
}

#[test]
fn a_copy_may_hide_a_change_only_while_it_is_fresh() {
    for (case, expected) in [
        ("state=replaced,freshness=max-age", &[][..]),
        ("state=replaced,url=deb", &[]),
        ("state=replaced,validators=date", &[]),
        ("state=replaced,freshness=no-store", &[Kind::Body]),
        ("state=replaced,freshness=max-age,fields=reload", &[Kind::Body]),
        ("state=replaced,validators=date,url=playlist", &[Kind::Body]),
        ("state=appears,validators=date", &[Kind::Status]),
        ("freshness=private", &[Kind::NotAsked]),
    ] {
        assert_eq!(kinds(&format!("earlier=whole,{case}"), reuse), expected, "{case}");
    }
}

#[test]
fn what_was_made_for_another_client_is_a_leak_however_fresh() {
    let case = "earlier=whole,earlier-user=other,freshness=max-age";
    assert_eq!(kinds(case, reuse), []);
    for personal in ["login=basic", "steering=version", "steering=agent,vary=named,url=deb"] {
        assert_eq!(kinds(&format!("{case},{personal}"), reuse), [Kind::Leak], "{personal}");
    }
}

#[test]
fn only_a_common_file_may_be_asked_for_with_neutral_fields() {
    let neutral = |rounds: &mut [Round]| rounds[0].seen[0].request.fields.clear();
    assert_eq!(kinds("url=page", neutral), [Kind::RequestFields]);
    assert_eq!(kinds("url=deb", neutral), []);
    let respelt = |rounds: &mut [Round]| rounds[0].seen[0].request.line = "GET /b HTTP/1.1".into();
    assert_eq!(kinds("url=deb", respelt), [Kind::Spelling]);
}

#[test]
fn a_second_request_must_be_conditional() {
    let again = |field: &'static str| {
        move |rounds: &mut [Round]| {
            let mut seen = rounds[0].seen[0].clone();
            seen.request.add(field, "\"a\"");
            rounds[0].seen.push(seen);
        }
    };
    assert_eq!(kinds("url=page", again("Via")), [Kind::ExtraRequests]);
    assert_eq!(kinds("url=page", again("If-None-Match")), []);
}

#[test]
fn a_cache_may_add_only_its_own_fields() {
    let add = |name: &'static str| {
        move |rounds: &mut [Round]| rounds[0].outcomes[0].head.as_mut().unwrap().add(name, "1")
    };
    assert_eq!(kinds("extra=upstream-cache", add("Cache-Status")), []);
    assert_eq!(kinds("extra=upstream-cache", add("Cache-Control")), [Kind::ResponseFields]);
}

#[test]
fn costs_are_bounded() {
    let bytes = |count| move |rounds: &mut [Round]| rounds[0].uplink_bytes = count;
    assert_eq!(kinds("url=page", bytes(174_000)), []);
    assert_eq!(kinds("url=page", bytes(174_001)), [Kind::Uplink]);
    assert_eq!(kinds("range=middle", bytes(430_000)), []);
    assert_eq!(kinds("range=middle", bytes(430_001)), [Kind::Uplink]);
    assert_eq!(kinds("url=page", |rounds| rounds[0].left_open = 1), [Kind::LeftOpen]);
    let slow = |rounds: &mut [Round]| rounds[0].outcomes[0].time = Duration::from_secs(3);
    assert_eq!(kinds("url=page", slow), [Kind::Time]);
}
