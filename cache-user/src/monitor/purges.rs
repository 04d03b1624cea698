//! `purge --mesh`, until it has reached the routers that were away.

use std::fmt;

use super::{Monitor, MonitorState, PendingPurge};
use crate::pins::replication::purge::Purged;
use crate::rules::url::Url;
use crate::timers::PURGE_RETRY;

const MAX_PENDING: usize = 64;

impl fmt::Display for PendingPurge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routers = Vec::from_iter(self.routers.iter().map(ToString::to_string)).join(", ");
        let url = self.withdrawal.url.as_str();
        write!(
            f,
            "the purge of {url:.200} has yet to reach {routers:.400}: it is sent when they return"
        )
    }
}

impl Monitor {
    pub(crate) async fn purge(&self, url: &Url) -> Result<Purged, String> {
        let (purged, view) = tokio::join!(self.0.pins.purge_mesh(url), self.mesh());
        let (mut purged, withdrawal) = purged?;
        let away = view.routers.iter().filter(|it| !it.reachable).filter_map(|it| it.address);
        purged.unreached = away.filter(|it| !purged.dropped.contains(it)).collect();
        let has_changed = {
            let all = &mut *self.0.purges.borrow_mut();
            let had = all.extract_if(.., |it| it.withdrawal.is_replaced_by(&withdrawal)).count();
            if !purged.unreached.is_empty() {
                all.drain(..all.len().saturating_sub(MAX_PENDING - 1));
                all.push(PendingPurge { withdrawal, routers: purged.unreached.clone() });
            }
            had > 0 || !purged.unreached.is_empty()
        };
        if has_changed {
            _ = tokio::time::timeout(crate::timers::LAST_WRITE, self.0.saver.save(&self.0)).await;
        }
        Ok(purged)
    }
}

/// It sends nothing while no purge waits.
pub(super) async fn retry_forever(state: &MonitorState) {
    let mut pause = PURGE_RETRY.0;
    loop {
        tokio::time::sleep(pause).await;
        let all = state.purges.borrow().clone();
        pause = if all.is_empty() { PURGE_RETRY.0 } else { (pause * 9 / 8).min(PURGE_RETRY.1) };
        let mut away = Vec::from_iter(all.iter().flat_map(|it| &it.routers).copied());
        away.sort();
        away.dedup();
        let back = super::mesh::alive(state, away).await;
        for PendingPurge { withdrawal, routers } in all {
            let back = Vec::from_iter(back.iter().copied().filter(|it| routers.contains(it)));
            let mut done = match back.is_empty() {
                true => Vec::new(),
                false => state.pins.purge_returned(&withdrawal, back).await,
            };
            done.extend(
                routers.iter().filter(|it| !state.roster.borrow().routers.contains_key(it)),
            );
            if !done.is_empty() {
                state.purges.borrow_mut().retain_mut(|it| {
                    it.routers.retain(|addr| it.withdrawal != withdrawal || !done.contains(addr));
                    !it.routers.is_empty()
                });
                state.saver.save(state).await;
            }
        }
    }
}
