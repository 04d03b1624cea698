//! The queues that 32-bit machines have in place of rings.

use std::time::Duration;

use aya::maps::{Map, MapData, MapInfo, Queue};
use cache_common::maps::{Features, Policy, Punt};
use cache_common::{Outcome, Score};
use cache_lab::{patience, require_lab};
use cache_user::kernel::TC_ETHERNET;
use zerocopy::IntoBytes;

use crate::rig::{self, Fate, Rig, request_frame};

const QUIET: Duration = Duration::from_millis(40);

fn duties(duties: Features) -> Policy {
    Policy { duties, ..rig::policy() }
}

fn join() -> Policy {
    Policy { score: Score(1), ..rig::policy() }
}

fn ask(rig: &mut Rig, policy: Policy, times: usize) {
    rig.kernel.set_policy(&policy).unwrap();
    let request = request_frame(0);
    for _ in 0..times {
        rig.tc(&request);
    }
}

async fn is_woken(rig: &Rig, within: Duration) -> bool {
    tokio::time::timeout(within, rig.rings.readable()).await.is_ok()
}

#[test]
fn queues_bring_the_same_records_as_rings() {
    require_lab!();
    let records = |mut rig: Rig| {
        rig.hold(1, 100_000);
        assert_eq!(rig.xdp(&request_frame(1)).0, Fate::Returned);
        for policy in [join(), duties(Features::WATCH_REQUESTS), duties(Features::PUNT_MISSES)] {
            ask(&mut rig, policy, 2);
        }
        let (notes, hand_ups) = rig.drain();
        let notes = notes.iter().map(|it| (it.arrival, it.fixed.as_bytes()));
        let hand_ups =
            hand_ups.iter().map(|it| (it.arrival, &it.datagram[..it.arrival.len.into()]));
        let all = notes.chain(hand_ups);
        all.map(|(at, bytes)| (at.outcome, at.source, bytes.to_vec())).collect::<Vec<_>>()
    };
    let queued = records(Rig::with_queues());
    assert_eq!(queued.len(), 7);
    assert_eq!(queued, records(Rig::new()));
}

#[test]
fn a_full_queue_lets_requests_pass_and_misses_leave_room_to_join() {
    require_lab!();
    let mut rig = Rig::with_queues();
    ask(&mut rig, duties(Features::WATCH_REQUESTS), 300);
    ask(&mut rig, join(), 1);
    assert_eq!(rig.count(Outcome::Join), 1);
    let request = request_frame(0);
    for policy in [join(), duties(Features::PUNT_MISSES)] {
        ask(&mut rig, policy, 100);
        assert_eq!(rig.tc(&request), (Fate::Passed, request.clone()));
    }
    let (notes, hand_ups) = rig.drain();
    let joins = notes.iter().filter(|it| it.arrival.outcome == Outcome::Join as u8).count();
    assert_eq!(joins as u64, rig.count(Outcome::Join));
    assert_eq!(hand_ups.len() as u64, rig.count(Outcome::HandUp));
    ask(&mut rig, duties(Features::WATCH_REQUESTS), 1);
    assert_eq!(rig.drain().0.len(), 1);
}

#[tokio::test]
async fn the_bell_rings_for_misses_hand_ups_and_many_joins() {
    require_lab!();
    let mut rig = Rig::with_queues();
    let [hand_up, watch] = [Features::PUNT_MISSES, Features::WATCH_REQUESTS].map(duties);
    for (policy, requests) in [(watch, 1), (hand_up, 1), (join(), 120), (watch, 1)] {
        ask(&mut rig, join(), 1);
        assert!(!is_woken(&rig, QUIET).await);
        ask(&mut rig, policy, requests);
        assert!(is_woken(&rig, patience()).await);
        let (notes, hand_ups) = rig.drain();
        assert_eq!(notes.len() + hand_ups.len(), 1 + requests);
    }
}

/// A ring whose position has wrapped takes no record, and nor does one that is full.
#[tokio::test]
async fn records_arrive_while_the_bell_takes_nothing() {
    require_lab!();
    let mut rig = Rig::with_queues();
    let hand_up = duties(Features::PUNT_MISSES);
    ask(&mut rig, hand_up, 1);
    let request = request_frame(0);
    // Reading the queue behind the daemon's back leaves the bell unheard, until it is full.
    let mut queue = punt_queue(&rig);
    for _ in 0..2100 {
        queue.pop(0).unwrap();
        rig.tc(&request);
    }
    assert!(is_woken(&rig, patience()).await);
    assert_eq!(rig.drain().1.len(), 1);
    assert!(is_woken(&rig, patience()).await, "it does not poll");

    ask(&mut rig, hand_up, 1);
    assert_eq!(rig.drain().1.len(), 1);
    assert!(!is_woken(&rig, QUIET).await, "it polls although the bell has rung");
}

fn punt_queue(rig: &Rig) -> Queue<MapData, [u8; size_of::<Punt>()]> {
    let program = rig.kernel.programs().program(TC_ETHERNET).unwrap().info().unwrap();
    let mut ids = program.map_ids().unwrap().unwrap().into_iter();
    let id = ids.find(|&id| MapInfo::from_id(id).unwrap().name() == b"PUNT_QUEUE").unwrap();
    Map::Queue(MapData::from_id(id).unwrap()).try_into().unwrap()
}
