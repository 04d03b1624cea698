//! `purge --mesh`: withdrawing every version of a URL that the mesh has now.

use std::collections::BTreeSet;
use std::net::IpAddr;

use cache_core::stock::{Instruction, Order};
use serde::{Deserialize, Serialize};

use super::context::{Context, id_of};
use super::responder::ask;
use super::shares::Shares;
use super::whereabouts::TOO_OFTEN;
use crate::engine::WHOLE_MESH;
use crate::http::Url;

/// A flood may miss a router.
const ROUNDS: usize = 3;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Purged {
    /// The routers that had some of it, and have dropped that.
    pub dropped: Vec<IpAddr>,
    /// Those that have not confirmed that.
    pub remaining: Vec<IpAddr>,
}

pub(super) async fn purge(cx: &Context, shares: &Shares, url: &Url) -> Result<Purged, String> {
    if cx.options().signer.is_none() {
        return Err("only a trusted key can order that: run it on a router that has --sign".into());
    }
    let url = id_of(&cx.proxy.resolve(url).await);
    let (mut contents, mut dropped, mut remaining) =
        (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    // The first round learns which versions there are, because the order must name them.
    for _ in 0..=ROUNDS {
        let named: Vec<_> =
            std::mem::take(&mut contents).into_iter().take(Order::MAX_PURGED).collect();
        let order = (!named.is_empty()).then(|| cx.order(url, Instruction::Purge(named.clone())));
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
    Ok(Purged { dropped: Vec::from_iter(dropped), remaining: Vec::from_iter(remaining) })
}
