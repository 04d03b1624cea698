//! `purge --mesh`: withdrawing every version of a URL that the mesh has now.

use std::net::IpAddr;

use cache_core::replication::{ContentId, Instruction, Order, Report};
use cache_core::{Addr, ItemId};
use serde::{Deserialize, Serialize};

use super::locate::TOO_OFTEN;
use super::responder::ask;
use super::shares::Shares;
use crate::engine::WHOLE_MESH;
use crate::pins::context::{PinContext, id_of};
use crate::rules::url::Url;
use crate::sorted::SortedSet;

/// A flood may miss a router.
const ROUNDS: usize = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Purged {
    /// The routers that had some of it, and have dropped that.
    pub dropped: Vec<IpAddr>,
    /// Those that have not confirmed that.
    pub remaining: Vec<IpAddr>,
    /// Those that are away, and may have a copy. They get the order when they return.
    #[serde(default)]
    pub unreached: Vec<IpAddr>,
}

/// What it takes to give the order again.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Withdrawal {
    pub url: Url,
    /// The routers that have obeyed it do not do so again.
    serial: u64,
    contents: Vec<[u8; 16]>,
}

impl Withdrawal {
    pub(crate) fn is_replaced_by(&self, later: &Self) -> bool {
        self.url == later.url && self.contents.iter().all(|it| later.contents.contains(it))
    }
}

pub(in crate::pins) async fn purge(
    cx: &PinContext,
    shares: &Shares,
    url: &Url,
) -> Result<(Purged, Withdrawal), String> {
    if cx.options().signer.is_none() {
        return Err("only a trusted key can order that: run it on a router that has --sign".into());
    }
    let url = cx.proxy.resolve(url).await;
    let mut withdrawal = Withdrawal { url, serial: 0, contents: Vec::new() };
    let url = id_of(&withdrawal.url);
    let (mut contents, mut dropped, mut remaining) =
        (SortedSet::new(), SortedSet::new(), SortedSet::new());
    // The first round learns which versions there are, because the order must name them.
    for _ in 0..=ROUNDS {
        let named: Vec<_> =
            std::mem::take(&mut contents).into_iter().take(Order::MAX_PURGED).collect();
        let order = cx.order(url, Instruction::Purge(named.clone()));
        withdrawal.serial = order.serial();
        withdrawal.contents = named.iter().map(|it| it.0.0).collect();
        let order = Some(order).filter(|_| !named.is_empty());
        let reports = ask(cx, shares, url, order, WHOLE_MESH).await.ok_or(TOO_OFTEN)?;
        for (addr, report) in reports {
            match report.copy {
                Some(copy) => {
                    contents.insert(copy.content);
                    dropped.remove(&addr.ip());
                    remaining.insert(addr.ip());
                }
                None if remaining.remove(&addr.ip()) => _ = dropped.insert(addr.ip()),
                None => {}
            }
        }
        if remaining.is_empty() {
            break;
        }
        contents.extend(named);
    }
    let (dropped, remaining) = (Vec::from_iter(dropped), Vec::from_iter(remaining));
    Ok((Purged { dropped, remaining, unreached: Vec::new() }, withdrawal))
}

/// Gives the order again for `routers`, which are back. Returns those that need it no more.
pub(in crate::pins) async fn purge_returned(
    cx: &PinContext,
    shares: &Shares,
    withdrawal: &Withdrawal,
    mut routers: Vec<IpAddr>,
) -> Vec<IpAddr> {
    let url = id_of(&withdrawal.url);
    let Some(reports) = ask(cx, shares, url, None, WHOLE_MESH).await else { return Vec::new() };
    let held = |by_them: bool| {
        let theirs = reports.iter().filter(|(addr, _)| routers.contains(&addr.ip()) == by_them);
        SortedSet::from_iter(theirs.filter_map(|(_, it)| Some(it.copy.as_ref()?.content)))
    };
    // A version that others have too has been fetched since.
    let others = held(false);
    let mut named = SortedSet::from_iter(held(true).into_iter().filter(|it| !others.contains(it)));
    named.extend(withdrawal.contents.iter().map(|&it| ContentId(ItemId(it))));
    if named.is_empty() {
        return routers;
    }
    let instruction = Instruction::Purge(named.iter().copied().take(Order::MAX_PURGED).collect());
    let order = Order::new(url, withdrawal.serial, instruction, cx.options().signer.as_ref());
    let Some(after) = ask(cx, shares, url, Some(order), WHOLE_MESH).await else {
        return Vec::new();
    };
    // One that had a copy must say something. If it does not trust the key, no repeat would help.
    let has_answered = |all: &[(Addr, Report)], addr| all.iter().any(|it| it.0.ip() == addr);
    routers.retain(|&addr| has_answered(&after, addr) || !has_answered(&reports, addr));
    routers
}
