//! Which hosts the mesh holds: asking the other routers, and answering them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use cache_core::Hops;
use cache_core::replication::{Envelope, Hosts, MeshQuery, ReplicationMessage};
use cache_core::sources::Condition;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::MAX_HOSTS;
use super::held::HeldHosts;
use super::host_name::HostName;
use crate::engine::{Cache, WHOLE_MESH};
use crate::pins::Pins;
use crate::proxy::Proxy;
use crate::runtime::task;
use crate::timers::HOSTS_ANSWER_WAIT;

/// Every router asks in an outage, so from farther away only servers and routers with pins answer.
const NEAR: Hops = Hops(3);

pub(crate) struct MeshHosts {
    cache: Cache,
    own: Mutex<HeldHosts>,
    /// The token of the last query, and until when it is good.
    asked: Cell<Option<(u32, Instant)>>,
    heard: RefCell<Ranking>,
}

impl MeshHosts {
    pub(crate) fn start(cache: Cache, proxy: Proxy, pins: Pins) -> Rc<Self> {
        let mut inbox = cache.subscribe(|message| match message {
            ReplicationMessage::Query(query) => query.is_for_hosts(),
            other => matches!(other, ReplicationMessage::Hosts(_)),
        });
        let own = HeldHosts::new(cache.clone(), proxy, pins).into();
        let hosts = Rc::new(Self { cache, own, asked: None.into(), heard: RefCell::default() });
        let handler = Rc::clone(&hosts);
        task::spawn(async move {
            while let Some(envelope) = inbox.recv().await {
                handler.handle(envelope).await;
            }
        });
        hosts
    }

    async fn handle(&self, envelope: Envelope) {
        match envelope.message {
            ReplicationMessage::Query(MeshQuery { token, .. })
                if envelope.hops <= NEAR
                    || self.cache.serves().anything()
                    || self.cache.bytes_for_pins() > 0 =>
            {
                let mut own = self.own.lock().await;
                let names: Vec<_> = own.get().await.iter().map(|it| it.as_str().into()).collect();
                if !names.is_empty() {
                    let answer = ReplicationMessage::Hosts(Hosts { token, names });
                    self.cache.send_replication_message(envelope.from, &answer);
                }
            }
            ReplicationMessage::Hosts(Hosts { token, names })
                if self
                    .asked
                    .get()
                    .is_some_and(|(its, end)| its == token && Instant::now() < end) =>
            {
                self.heard.borrow_mut().merge(names.iter().filter_map(|it| HostName::new(it)));
            }
            _ => {}
        }
    }

    /// Returns whether the query went out.
    pub(super) fn ask(&self) -> bool {
        let token = rand::random();
        self.asked.set(Some((token, Instant::now() + HOSTS_ANSWER_WAIT)));
        self.cache.flood_query(MeshQuery::for_hosts(token), WHOLE_MESH)
    }

    /// This router's hosts, those that servers publish, and those that others have answered with.
    pub(super) async fn known(&self) -> Vec<HostName> {
        let mut all = Ranking::default();
        all.merge(self.own.lock().await.get().await.iter().cloned());
        let own = all.0.len().min(MAX_HOSTS / 2);
        // No other router can crowd these out.
        let mut names: Vec<_> = all.0.drain(..own).map(|(_, name)| name).collect();
        let announced = self.cache.announced_hosts().into_iter().map(|(_, hosts)| hosts);
        for hosts in announced.chain([self.cache.serves().hosts]) {
            all.merge(hosts.iter().filter_map(|it| HostName::new(it)));
        }
        all.merge(self.heard.borrow().0.iter().map(|(_, name)| name.clone()));
        for (_, name) in all.0 {
            names.extend((names.len() < MAX_HOSTS && !names.contains(&name)).then_some(name));
        }
        names
    }

    pub(super) fn is_uplink_down(&self) -> bool {
        self.cache.uplink() == Condition::Down
    }

    pub(super) fn forget(&self) {
        self.asked.set(None);
        self.heard.take();
    }
}

/// Names by their best place in any list, so that each list's first come before any list's last.
#[derive(Default)]
struct Ranking(Vec<(usize, HostName)>);

impl Ranking {
    fn merge(&mut self, list: impl Iterator<Item = HostName>) {
        for (place, name) in list.take(MAX_HOSTS).enumerate() {
            match self.0.iter().position(|(_, known)| *known == name) {
                Some(at) if self.0[at].0 <= place => continue,
                Some(at) => _ = self.0.remove(at),
                None => {}
            }
            self.0.insert(self.0.partition_point(|(other, _)| *other <= place), (place, name));
            self.0.truncate(MAX_HOSTS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_does_not_crowd_out_a_short_one() {
        let list = |of: &'static str, len| {
            (0..len).map(move |it| HostName::new(&format!("{it}.{of}")).unwrap())
        };
        let mut ranking = Ranking::default();
        ranking.merge(list("org", 500));
        ranking.merge(list("net", 2));
        ranking.merge(list("org", 500).skip(9).take(1));
        let names: Vec<_> = ranking.0.iter().map(|(_, name)| name.as_str()).collect();
        assert_eq!(names[..6], ["0.org", "0.net", "9.org", "1.org", "1.net", "2.org"]);
        assert_eq!(names.len(), MAX_HOSTS);
    }
}
