//! Carrying out other routers' orders, and answering their queries.

use cache_core::replication::{
    Instruction, MeshQuery, Order, ReplicationMessage, Report, StoredCopy,
};
use cache_core::{Addr, Hops, ItemId};
use log::info;

use super::shares::Shares;
use crate::pins::context::PinContext;

/// The most reports in answer to one query.
const MAX_COPIES: usize = 4;

pub(in crate::pins) async fn answer_forever(cx: &PinContext, shares: &Shares) {
    let mut messages = cx.cache.subscribe(|_| true);
    while let Some(envelope) = messages.recv().await {
        match envelope.message {
            ReplicationMessage::Query(query) => {
                for report in answer(cx, shares, &query, envelope.hops) {
                    cx.cache.send_replication_message(
                        envelope.from,
                        &ReplicationMessage::Report(report),
                    );
                }
            }
            ReplicationMessage::Assignment(assignment) => shares.extend(cx, assignment),
            _ => {}
        }
    }
}

/// The reports on a query that has come `hops`. A router with nothing to say sends none.
fn answer(cx: &PinContext, shares: &Shares, query: &MeshQuery, hops: Hops) -> Vec<Report> {
    let mut report = Report { token: query.token, hops, ..Report::default() };
    if let Some(order) = query.order.as_ref().filter(|it| hops == Hops(0) || is_authorised(cx, it))
    {
        carry_out(cx, shares, order, &mut report);
    }
    let mut copies = cx.proxy.copies(query.url);
    copies.retain(|copy| copy.pinned || !query.only_pinned);
    match query.order.as_ref().map(Order::instruction) {
        Some(Instruction::Spread { content, .. }) => {
            copies.retain(|copy| copy.content == *content && !report.share.is_empty());
            report.obeyed &= report.room > 0 || !report.share.is_empty();
        }
        Some(Instruction::Release(_)) => return Vec::new(),
        _ => {}
    }
    copies.sort_by_key(|copy| !copy.pinned);
    let report_on = |copy: StoredCopy| {
        // Of a spread file, only the share is pinned.
        let share = match query.order {
            None => cx.cache.pinned_segments(copy.content.as_file()),
            Some(_) => report.share.clone(),
        };
        Report { copy: Some(copy), share, ..report.clone() }
    };
    let mut reports: Vec<_> = copies.into_iter().take(MAX_COPIES).map(report_on).collect();
    reports.extend((reports.is_empty() && report.obeyed).then_some(report));
    reports
}

/// Only a key can order a purge. An owner who offers room and trusts no key offers it to anybody.
fn is_authorised(cx: &PinContext, order: &Order) -> bool {
    let options = cx.options();
    let is_open = options.trust.0.is_empty() && options.spread_size.is_some();
    let is_signed = order.is_signed_by(&options.authorities());
    if is_signed {
        cx.serial.set(cx.serial.get().max(order.serial()));
    }
    is_signed || is_open && !matches!(order.instruction(), Instruction::Purge(_))
}

fn carry_out(cx: &PinContext, shares: &Shares, order: &Order, report: &mut Report) {
    match order.instruction() {
        Instruction::Spread { .. } => {
            let Some(content) = shares.admit(cx, order) else {
                // The sender has missed the release. Its neighbours are enough to tell it.
                let release = shares.release_of(order).filter(|_| report.hops == Hops(1));
                return release
                    .into_iter()
                    .for_each(|it| _ = cx.cache.survey(it.url(), Some(it), Hops(1)));
            };
            shares.postpone_survey(cx, &content);
            let share = shares.files.borrow().get(&content).map(|file| file.share.clone());
            (report.share, report.room) = (share.unwrap_or_default(), shares.room(cx));
        }
        Instruction::Release(content) => shares.release(cx, *content, order),
        Instruction::Purge(contents) => {
            let new: Vec<_> =
                contents.iter().copied().filter(|&it| cx.note_purge(it, order.serial())).collect();
            new.iter().for_each(|content| shares.drop_share(cx, content, order.serial()));
            if let Some(url) = cx.proxy.withdraw(order.url(), &new) {
                info!("dropped {url}, as a trusted key has ordered");
            }
        }
        _ => return,
    }
    report.obeyed = true;
}

/// The reports of this router and of those within `radius`, or `None` if it is asking too often.
pub(in crate::pins) async fn ask(
    cx: &PinContext,
    shares: &Shares,
    url: ItemId,
    order: Option<Order>,
    radius: Hops,
) -> Option<Vec<(Addr, Report)>> {
    let mut survey = cx.cache.survey(url, order.clone(), radius);
    let own = cx.cache.address();
    let mut reports = Vec::new();
    let query = MeshQuery { token: 0, url, only_pinned: false, order };
    reports.extend(answer(cx, shares, &query, Hops(0)).into_iter().map(|report| (own, report)));
    while let Some(report) = survey.next().await {
        reports.push(report);
    }
    (survey.was_sent || own.is_none()).then_some(reports)
}
