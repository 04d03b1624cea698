//! `purge --mesh`, until it has reached the routers that were away.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Monitor, Parts};
use crate::http::Url;
use crate::stock::purge::{Purged, Withdrawal};

const MAX_PENDING: usize = 64;

/// The least and the most time between two tries at a router that is away.
const RETRY: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(20));

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pending {
    withdrawal: Withdrawal,
    routers: Vec<IpAddr>,
}

impl fmt::Display for Pending {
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
        let (purged, view) = tokio::join!(self.0.stock.purge_mesh(url), self.mesh());
        let (mut purged, withdrawal) = purged?;
        let away = view.routers.iter().filter(|it| !it.reachable).filter_map(|it| it.address);
        purged.unreached = away.filter(|it| !purged.dropped.contains(it)).collect();
        let has_changed = {
            let all = &mut *self.0.purges.borrow_mut();
            let had = all.extract_if(.., |it| it.withdrawal.is_replaced_by(&withdrawal)).count();
            if !purged.unreached.is_empty() {
                all.drain(..all.len().saturating_sub(MAX_PENDING - 1));
                all.push(Pending { withdrawal, routers: purged.unreached.clone() });
            }
            had > 0 || !purged.unreached.is_empty()
        };
        if has_changed {
            _ = tokio::time::timeout(super::LAST_WRITE, self.0.saver.save(&self.0)).await;
        }
        Ok(purged)
    }
}

/// It sends nothing while no purge waits.
pub(super) async fn retry_forever(parts: &Parts) {
    let mut pause = RETRY.0;
    loop {
        tokio::time::sleep(pause).await;
        let all = parts.purges.borrow().clone();
        pause = if all.is_empty() { RETRY.0 } else { (pause * 9 / 8).min(RETRY.1) };
        let mut away = Vec::from_iter(all.iter().flat_map(|it| &it.routers).copied());
        away.sort();
        away.dedup();
        let back = super::mesh::alive(parts, away).await;
        for Pending { withdrawal, routers } in all {
            let back = Vec::from_iter(back.iter().copied().filter(|it| routers.contains(it)));
            let mut done = match back.is_empty() {
                true => Vec::new(),
                false => parts.stock.purge_returned(&withdrawal, back).await,
            };
            done.extend(
                routers.iter().filter(|it| !parts.roster.borrow().routers.contains_key(it)),
            );
            if !done.is_empty() {
                parts.purges.borrow_mut().retain_mut(|it| {
                    it.routers.retain(|addr| it.withdrawal != withdrawal || !done.contains(addr));
                    !it.routers.is_empty()
                });
                parts.saver.save(parts).await;
            }
        }
    }
}
