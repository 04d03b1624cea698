//! Spreading a file over the routers nearby, and making up for those that die.
//!
//! Any router that has the order can run a round: it asks who keeps what and who has room, and
//! tells those whose share should change. So a spread outlasts the router that ordered it.

use std::time::Duration;

use cache_core::pieces::{SEGMENT_LEN, SegmentRanges};
use cache_core::quantity::Size;
use cache_core::replication::{
    Assignment, COPIES, ContentId, Instruction, Member, Order, ReplicationMessage, Report, assign,
};
use cache_core::{Addr, Hops, ItemId};
use tokio::time::{Instant, sleep};

use super::responder::ask;
use super::shares::{MAX_SPREAD, Shares};
use crate::engine::WHOLE_MESH;
use crate::pins::context::{PinContext, id_of};
use crate::pins::error::PinError;
use crate::pins::pinned_url::PinnedUrl;
use crate::sorted::SortedMap;
use crate::timers::{SPREAD_PATIENCE, SPREAD_POLL};

/// How far a share may be from the router that assigns it.
const RADIUS: Hops = Hops(8);

type Members = SortedMap<Addr, Report>;

fn order_for(cx: &PinContext, pinned_url: &PinnedUrl) -> Result<Order, PinError> {
    let (url, len) = (&pinned_url.record.url, pinned_url.len());
    let fault = if url.as_str().len() > Order::MAX_URL {
        "its URL has over 1,024 bytes"
    } else if len > Order::MAX_SPREAD {
        "it has over 16 GiB"
    } else if !pinned_url.has_known_len(cx) {
        "its origin does not say how long it is"
    } else if !pinned_url.record.in_pieces && len > SEGMENT_LEN {
        "its gateway does not send it in pieces"
    } else {
        let spread =
            Instruction::Spread { content: pinned_url.content(), len, url: url.to_string() };
        return Ok(cx.order(id_of(url), spread));
    };
    Err(PinError::Unfit(format!("it cannot be spread, because {fault}")).at(url))
}

/// Adds to `members` the routers that take shares under `order`.
async fn survey(cx: &PinContext, shares: &Shares, order: &Order, members: &mut Members) {
    let reports = loop {
        match ask(cx, shares, order.url(), Some(order.clone()), RADIUS).await {
            Some(reports) => break reports,
            None => sleep(SPREAD_POLL.0).await,
        }
    };
    members.extend(reports.into_iter().filter(|(_, report)| report.obeyed));
}

/// Whether the routers nearby have room for two copies of `total` more bytes, of which `first` is a
/// part.
pub(in crate::pins) async fn check_room(
    cx: &PinContext,
    shares: &Shares,
    first: &PinnedUrl,
    (files, total): (usize, u64),
) -> Result<(), PinError> {
    let kept = shares.files.borrow().values().filter(|file| file.is_kept()).count();
    if kept + files > MAX_SPREAD {
        return Err(PinError::Unfit(format!("at most {MAX_SPREAD} files can be spread")));
    }
    let (order, mut members) = (order_for(cx, first)?, Members::new());
    let cost = Member::segment_cost(first.len());
    let offered = |members: &Members| -> u64 {
        members.values().map(|it| (it.room + u64::from(it.share.len()) * cost).min(total)).sum()
    };
    // A report may have been lost.
    for _ in 0..2 {
        survey(cx, shares, &order, &mut members).await;
        if offered(&members) >= total * u64::from(COPIES) {
            return Ok(());
        }
    }
    Err(no_room(total, offered(&members), members.len()))
}

fn no_room(total: u64, offered: u64, routers: usize) -> PinError {
    PinError::NoRoomInMesh {
        needed: Size(total * u64::from(COPIES)),
        offered: Size(offered),
        routers,
    }
}

/// The bytes of routers' room that one copy of a file of `len` takes.
pub(in crate::pins) fn cost_of(len: u64) -> u64 {
    u64::from(SegmentRanges::all_of(len).len()) * Member::segment_cost(len)
}

/// One round. Returns how many segments are kept once and twice now, or why they never will be.
async fn coordinate(cx: &PinContext, shares: &Shares, order: &Order) -> Result<[u32; 2], PinError> {
    let &Instruction::Spread { content, len, .. } = order.instruction() else { return Ok([0; 2]) };
    let (segments, cost) = (SegmentRanges::all_of(len).len(), Member::segment_cost(len));
    let mut members = Members::new();
    let plan = |members: &Members| {
        let describe = |it: &Report| {
            let room = (it.room / cost).try_into().unwrap_or(u32::MAX);
            Member { hops: it.hops, room, share: it.share.clone() }
        };
        let mut planned: Vec<_> = members.values().map(describe).collect();
        let copies = assign(segments, &mut planned);
        let is_change =
            planned.iter().zip(members.values()).any(|(new, old)| new.share != old.share);
        (planned, copies, is_change)
    };
    survey(cx, shares, order, &mut members).await;
    // A lost report looks like a dead router.
    if plan(&members).2 && members.values().any(|it| !it.share.is_empty()) {
        survey(cx, shares, order, &mut members).await;
    }
    let (planned, copies, _) = plan(&members);

    let held = |report: &Report| {
        let copy = report.copy.as_ref().filter(|copy| copy.has_item && copy.pinned);
        copy.map(|copy| copy.held.intersection(&report.share)).unwrap_or_default()
    };
    let busy = members.values().zip(&planned).filter(|(old, new)| held(old) != new.share).count();
    let fetching = busy.try_into().unwrap_or(u8::MAX);
    for ((&addr, old), Member { share, .. }) in members.iter().zip(planned) {
        let assignment = Assignment { content, fetching, share };
        match addr == cx.cache.address() {
            _ if assignment.share == old.share => {}
            true => shares.assign(cx, assignment),
            false => {
                cx.cache.send_replication_message(addr, &ReplicationMessage::Assignment(assignment))
            }
        }
    }

    let add = |[once, twice]: [SegmentRanges; 2], held: SegmentRanges| {
        let twice = twice.union(&once.intersection(&held));
        [once.union(&held), twice]
    };
    let coverage = members.values().map(held).fold(Default::default(), add);
    let counts = coverage.each_ref().map(SegmentRanges::len);
    if let Some(file) = shares.files.borrow_mut().get_mut(&content) {
        file.coverage = Some(coverage);
    }
    let offered = members
        .values()
        .map(|it| (it.room / cost + u64::from(it.share.len())).min(segments.into()) * cost);
    (copies == COPIES)
        .then_some(counts)
        .ok_or_else(|| no_room(cost_of(len), offered.sum(), members.len()))
}

/// Returns once every segment is kept twice.
pub(in crate::pins) async fn spread(
    cx: &PinContext,
    shares: &Shares,
    pinned_url: &PinnedUrl,
) -> Result<(), PinError> {
    let (mut pause, mut best, mut progressed) = (SPREAD_POLL.0, 0, Instant::now());
    let mut failed = false;
    loop {
        let order = order_for(cx, pinned_url)?;
        if let Some(content) = shares.admit(cx, &order) {
            let mut files = shares.files.borrow_mut();
            if files.get_mut(&content).is_some_and(|it| !std::mem::replace(&mut it.is_own, true)) {
                cx.note_change();
            }
        }
        match coordinate(cx, shares, &order).await {
            Ok([_, twice]) if twice == SegmentRanges::all_of(pinned_url.len()).len() => {
                return Ok(());
            }
            Ok([once, twice]) if once + twice > best => {
                (best, progressed) = (once + twice, Instant::now())
            }
            Ok(_) if progressed.elapsed() > SPREAD_PATIENCE => return Err(PinError::Stalled),
            Err(error) if std::mem::replace(&mut failed, true) => return Err(error),
            _ => {}
        }
        sleep(pause).await;
        pause = pause.mul_f32(1.25).min(SPREAD_POLL.1);
    }
}

/// Tells the mesh to keep its shares of `content` no longer. Returns whether the order went out.
pub(in crate::pins) fn drop_shares(
    cx: &PinContext,
    shares: &Shares,
    url: ItemId,
    content: ContentId,
) -> bool {
    let order = cx.order(url, Instruction::Release(content));
    let sent = cx.cache.survey(url, Some(order.clone()), WHOLE_MESH).was_sent;
    let is_done = sent || cx.cache.address().is_none();
    if is_done {
        shares.release(cx, content, &order);
    }
    is_done
}

/// Runs a round for each file that nobody else has surveyed for a while.
pub(in crate::pins) async fn repair_forever(cx: &PinContext, shares: &Shares) {
    let mut next_dispute = Instant::now();
    loop {
        let first = {
            let mut files = shares.files.borrow_mut();
            // Anybody can dispute a share, and each survey is a flood.
            if Instant::now() >= next_dispute
                && let Some(file) = files.values_mut().find(|file| file.is_disputed)
            {
                (file.is_disputed, file.survey_at) = (false, Instant::now());
                next_dispute = Instant::now() + SPREAD_POLL.1;
            }
            let kept = files.iter().filter(|(_, file)| file.is_kept());
            kept.map(|(content, file)| (file.survey_at, *content)).min()
        };
        let due = first.filter(|(at, _)| *at <= Instant::now());
        let Some((_, content)) = due else {
            let next = first.map(|(at, _)| at - Instant::now());
            sleep(next.unwrap_or(Duration::MAX).min(Duration::from_secs(2))).await;
            continue;
        };
        shares.postpone_survey(cx, &content);
        let order = shares.files.borrow()[&content].order.clone();
        _ = Box::pin(coordinate(cx, shares, &order)).await;
    }
}
