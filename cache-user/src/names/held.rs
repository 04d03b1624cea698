//! The hosts whose content is at this router. The store has no index of URLs, so items are read.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use tokio::time::Instant;

use super::MAX_HOSTS;
use super::host_name::HostName;
use crate::engine::Cache;
use crate::pins::Pins;
use crate::proxy::Proxy;
use crate::rules::url::Url;
use crate::timers::{HOSTS_READ_REST, HOSTS_READ_TIME};

/// The most pinned items that are read, and the most others.
const MAX_ITEMS: usize = 2048;

/// Other routers can ask at any time, so reading takes at most this part of it.
const DUTY: u32 = 100;

pub(super) struct HeldHosts {
    cache: Cache,
    proxy: Proxy,
    pins: Pins,
    names: Vec<HostName>,
    /// What the store had when `names` were read, and when they may be read again.
    read: Option<((usize, u64, u64), Instant)>,
}

impl HeldHosts {
    pub(super) fn new(cache: Cache, proxy: Proxy, pins: Pins) -> Self {
        Self { cache, proxy, pins, names: Vec::new(), read: None }
    }

    /// Those of pins first, and then those that were used last.
    pub(super) async fn get(&mut self) -> &[HostName] {
        let (began, contents) = (Instant::now(), self.cache.contents());
        if self.read.is_none_or(|(then, next)| then != contents && began >= next) {
            self.read_names().await;
            self.read = Some((contents, began + HOSTS_READ_REST.max(DUTY * began.elapsed())));
        }
        &self.names
    }

    async fn read_names(&mut self) {
        self.names.clear();
        for pin in self.pins.clone().statuses().filter(|pin| pin.held_bytes > 0) {
            self.add(&pin.url);
            tokio::task::consume_budget().await;
        }
        // Apart, because a large pin must leave room for the rest.
        let mut latest = [BinaryHeap::new(), BinaryHeap::new()];
        self.cache.for_each_item(|id, is_pinned, last_used| {
            let items = &mut latest[usize::from(is_pinned)];
            items.push(Reverse((last_used, id)));
            if items.len() > MAX_ITEMS {
                items.pop();
            }
        });
        for items in latest.map(BinaryHeap::into_sorted_vec).iter().rev() {
            let deadline = Instant::now() + HOSTS_READ_TIME;
            for Reverse((_, id)) in items.iter().take_while(|_| Instant::now() < deadline) {
                if let Some(key) = self.cache.key_of(id) {
                    self.add(key.url());
                }
                tokio::task::yield_now().await;
            }
        }
    }

    /// Only what an intercepted client can ask for counts.
    fn add(&mut self, url: &str) {
        let Ok(url) = url.parse::<Url>() else { return };
        for url in self.proxy.on_mirrors(&url).iter().chain([&url]).filter(|it| !it.is_tls()) {
            let name = HostName::new(url.authority()).filter(|it| !self.names.contains(it));
            self.names.extend(name.filter(|_| self.names.len() < MAX_HOSTS));
        }
    }
}
