//! `status --mesh`: one flood asks every router for its summary.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use cache_core::replication::{Bulletin, ReplicationMessage, Topic};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::roster::MAX_ROUTERS;
use super::status::Uplink;
use super::view::{GatewayView, LastView, MeshView, PinCounts, RouterView, StoreSummary, Summary};
use super::{Monitor, MonitorState};
use crate::pins::listing::PinCondition;
use crate::sorted::SortedMap;
use crate::timers::{ROUND_QUIET, ROUND_TIME, VIEW_REUSE};

/// How many routers are tried by TCP at once.
const MAX_TRIED: usize = 64;

/// A neighbour that has not been heard for so many seconds is linked no longer.
const LINK_LIFE: u64 = 35;

/// The longest text of a problem that a summary has.
const PROBLEM_LEN: usize = 200;

impl LastView {
    pub(super) fn expire(&self) {
        self.view.borrow_mut().take_if(|(_, at)| at.elapsed() >= VIEW_REUSE);
    }
}

impl Summary {
    fn of(monitor: &MonitorState) -> Self {
        let (status, gateway) = (monitor.status(), monitor.cache.serves().gateway);
        let mut pins = PinCounts { bytes: monitor.cache.bytes_for_pins(), ..PinCounts::default() };
        for pin in monitor.pins.statuses().filter(|it| it.state != PinCondition::Refused) {
            pins.count += 1;
            pins.held += usize::from(pin.state == PinCondition::Held);
        }
        monitor.roster.borrow_mut().observe(&monitor.engine);
        let roster = monitor.roster.borrow();
        let neighbours = roster.routers.iter().filter(|(_, it)| it.is_neighbour);
        let mut neighbours = Vec::from_iter(neighbours.map(|(addr, it)| (*addr, it.age)));
        neighbours.sort_by_key(|it| it.1);
        let (store, mut uplink) = (status.store, status.uplink);
        if gateway {
            uplink.state = monitor.engine.own_uplink().to_string();
        }
        Self {
            version: Some(status.version),
            uptime_s: Some(status.uptime_s),
            gateway,
            uplink,
            store: Some(StoreSummary {
                items: store.items,
                bytes: store.bytes,
                limit: store.limit,
            }),
            pins: Some(pins),
            problem_count: status.problems.len(),
            problems: status.problems,
            neighbours,
        }
    }

    /// Leaves out what does not fit a datagram. A neighbour is mostly named by others too.
    fn into_json(mut self) -> Vec<u8> {
        self.problems.iter_mut().for_each(|it| *it = it.chars().take(PROBLEM_LEN).collect());
        self.problems.truncate(4);
        self.neighbours.truncate(64);
        loop {
            let json = serde_json::to_vec(&self).unwrap_or_default();
            if json.len() <= Bulletin::MAX_LEN {
                return json;
            } else if self.problems.len() > 1 || self.neighbours.pop().is_none() {
                self.problems.pop();
            }
        }
    }
}

pub(super) async fn answer_forever(monitor: &MonitorState) {
    let mut queries = monitor
        .cache
        .subscribe(|it| matches!(it, ReplicationMessage::Query(it) if it.is_for(Topic::Status)));
    let mut last: Option<(Vec<u8>, Instant)> = None;
    while let Some(query) = queries.recv().await {
        last.take_if(|(_, at)| at.elapsed() >= VIEW_REUSE / 2);
        let (json, _) =
            last.get_or_insert_with(|| (Summary::of(monitor).into_json(), Instant::now()));
        monitor.cache.send_bulletin(&query, json.clone());
        if monitor.cache.serves().gateway {
            monitor.cache.verify_uplink();
        }
    }
}

/// Those of `routers` at which a daemon takes a connection.
pub(super) async fn alive(monitor: &MonitorState, routers: Vec<IpAddr>) -> Vec<IpAddr> {
    let mut tries = JoinSet::new();
    for addr in routers.into_iter().take(MAX_TRIED) {
        let cache = monitor.cache.clone();
        tries.spawn_local(
            async move { cache.is_alive(addr.into(), ROUND_TIME).await.then_some(addr) },
        );
    }
    tries.join_all().await.into_iter().flatten().collect()
}

type Answers = SortedMap<IpAddr, (u8, Summary)>;

async fn ask(monitor: &MonitorState, answers: &mut Answers) {
    let mut survey = monitor.cache.survey_topic(Topic::Status, ROUND_TIME);
    // The first answer may have far to come.
    let mut until = Instant::now() + if survey.was_sent { 2 * ROUND_QUIET } else { Duration::ZERO };
    while let Ok(Some((from, bulletin))) = timeout_at(until, survey.next()).await {
        until = Instant::now() + ROUND_QUIET;
        if let Ok(summary) = crate::json::from_slice(&bulletin.json)
            && answers.len() < MAX_ROUTERS
        {
            answers.insert(from.ip(), (bulletin.hops.0, summary));
        }
    }
}

/// Enters the `answers` in the roster, and returns who else is in that, the latest seen first.
fn missing(monitor: &MonitorState, answers: &Answers) -> Vec<IpAddr> {
    let roster = &mut *monitor.roster.borrow_mut();
    for (addr, (_, summary)) in answers {
        if let Some(seen) = roster.see(*addr, 0) {
            let version = summary.version.iter().flat_map(|it| it.chars()).take(32);
            (seen.version, seen.is_gateway) = (version.collect(), summary.gateway);
        }
        summary.neighbours.iter().for_each(|&(addr, age)| _ = roster.see(addr, age));
    }
    roster.observe(&monitor.engine);
    let mut missing =
        Vec::from_iter(roster.routers.iter().filter(|it| !answers.contains_key(it.0)));
    missing.sort_by_key(|(_, it)| it.age);
    missing.into_iter().map(|it| *it.0).collect()
}

async fn survey(monitor: &MonitorState) -> MeshView {
    let mut answers = Answers::new();
    if monitor.cache.serves().gateway {
        monitor.cache.verify_uplink();
    }
    ask(monitor, &mut answers).await;
    let (silent, mut living) = (missing(monitor, &answers), Vec::new());
    if !silent.is_empty() {
        living = tokio::join!(alive(monitor, silent), ask(monitor, &mut answers)).0;
    }
    let (own, silent) = (Summary::of(monitor), missing(monitor, &answers));
    let hops_to = |addr: &IpAddr| {
        let all = answers.values().map(|(hops, it)| (*hops, it)).chain([(0, &own)]);
        let is_linked = |it: &(IpAddr, u64)| it.0 == *addr && it.1 < LINK_LIFE;
        let beside = all.filter(|(_, it)| it.neighbours.iter().any(is_linked));
        beside.map(|(hops, _)| hops.saturating_add(1)).min()
    };
    let mut routers = Vec::from_iter(silent.iter().filter_map(|addr| {
        let (reachable, roster) = (living.contains(addr), &mut *monitor.roster.borrow_mut());
        let seen = roster.see(*addr, if reachable { 0 } else { u64::MAX }).cloned();
        let seen = seen.or_else(|| roster.routers.get(addr).cloned())?;
        let version = Some(String::from(seen.version)).filter(|it| !it.is_empty());
        let state = monitor.engine.view(|it| it.node.uplink_of(&(*addr).into(), crate::os::now()));
        let uplink = Uplink { state: state.to_string(), saved_bytes: None };
        Some(RouterView {
            address: Some(*addr),
            reachable,
            older: reachable && version.is_none(),
            hops: hops_to(addr).filter(|_| reachable),
            last_seen_s: seen.age,
            summary: Summary {
                version,
                gateway: seen.is_gateway,
                uplink: if reachable { uplink } else { Uplink::default() },
                ..Summary::default()
            },
        })
    }));
    let answered = answers.into_iter().map(|(addr, (hops, it))| (Some(addr), hops, it));
    let own = (monitor.cache.address().some().map(|it| it.ip()), 0, own);
    routers.extend(answered.chain([own]).map(|(address, hops, summary)| RouterView {
        address,
        reachable: true,
        hops: Some(hops),
        summary,
        ..RouterView::default()
    }));
    routers.sort_by_key(|it| (!it.reachable, it.hops.is_none(), it.hops, it.address));
    let gateways = routers.iter().filter(|it| it.summary.gateway).map(|it| GatewayView {
        address: it.address,
        reachable: it.reachable,
        uplink: it.summary.uplink.clone(),
    });
    let saved = routers.iter().filter_map(|it| it.summary.uplink.saved_bytes);
    let saved_bytes = Some(saved.fold(0, i64::saturating_add));
    let uplink = Uplink { state: monitor.engine.uplink().to_string(), saved_bytes };
    MeshView { gateways: gateways.collect(), uplink, routers }
}

impl Monitor {
    pub(crate) async fn mesh(&self) -> Rc<MeshView> {
        let last = &self.0.view;
        let _turn = last.asking.lock().await;
        last.expire();
        if let Some((view, _)) = &*last.view.borrow() {
            return Rc::clone(view);
        }
        let view = Rc::new(survey(&self.0).await);
        last.view.replace(Some((Rc::clone(&view), Instant::now())));
        view
    }
}

#[cfg(test)]
mod tests {
    use cache_core::{Addr, Hops};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::rules::fixtures::seeded())]

        #[test]
        fn any_summary_fits_a_datagram(problems: Vec<String>, neighbours: Vec<(IpAddr, u64)>) {
            let json = Summary { problems, neighbours, ..Summary::default() }.into_json();
            prop_assert!(crate::json::from_slice::<Summary>(&json).is_ok());
            let json = [&json[..], &vec![b' '; Bulletin::MAX_LEN - json.len()]].concat().into();
            let message = ReplicationMessage::Bulletin(Bulletin { token: 1, hops: Hops(1), json });
            prop_assert!(message.emit(Addr::NONE, 1, Hops(0)).len() <= cache_common::wire::MAX_DATAGRAM);
        }
    }
}
