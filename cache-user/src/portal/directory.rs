//! What the routers within reach offer. They are asked only while residents use the portal.

use std::cell::{Cell, RefCell};
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::time::Duration;

use cache_core::replication::Topic;
use cache_core::sources::Condition;
use cache_core::{Addr, Hops};
use lru::LruCache;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::catalog::{
    self, Catalog, Collection, CollectionKind, MAX_LINKS, News, Question, UplinkNews,
};
use crate::files::Listing;
use crate::rules::url::Url;
use crate::runtime::budget::{BUDGET, Use};
use crate::runtime::task;
use crate::timers::{self, PORTAL_FRESH, PORTAL_LISTEN, PORTAL_PATIENCE, PORTAL_WAIT};

const MAX_OFFERS: usize = 512;

/// The most routers that one question goes to, and how many at once.
const MAX_ASKED: usize = 64;
const AT_ONCE: usize = 8;

const KNOWN_FILES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A collection, and who has it.
#[derive(Clone)]
pub(super) struct RouterOffer {
    pub collection: Collection,
    /// `None` for this router.
    pub router: Option<Addr>,
    hops: Hops,
    round: u32,
}

#[derive(Default)]
struct Heard {
    offers: Vec<RouterOffer>,
    /// The last word of each gateway, in this round.
    uplinks: Vec<(Option<Addr>, UplinkNews)>,
    round: u32,
}

impl Heard {
    fn take(&mut self, router: Option<Addr>, hops: Hops, news: News) {
        self.uplinks.retain(|it| news.uplink.is_none() || it.0 != router);
        self.uplinks.extend(news.uplink.map(|it| (router, it)));
        for collection in news.collections {
            self.offers.retain(|it| it.router != router || it.collection.url != collection.url);
            let count = self.offers.iter().filter(|it| it.router == router).count();
            if count < catalog::MAX_COLLECTIONS && self.offers.len() < MAX_OFFERS {
                self.offers.push(RouterOffer { collection, router, hops, round: self.round });
            }
        }
    }
}

pub(super) struct Directory {
    catalog: Rc<Catalog>,
    heard: Rc<RefCell<Heard>>,
    asked: Cell<Option<Instant>>,
    /// The files that a router has lately said to be of a listed pin, and to be stored as such.
    files: RefCell<LruCache<blake3::Hash, (Option<Addr>, Instant)>>,
}

impl Directory {
    pub(super) fn new(catalog: Rc<Catalog>) -> Self {
        let files = LruCache::new(KNOWN_FILES).into();
        Self { catalog, heard: Rc::default(), asked: None.into(), files }
    }

    /// Asks the mesh, unless that was done within `age`.
    pub(super) async fn refresh(&self, age: Duration) {
        let began = self.asked.get().filter(|at| at.elapsed() < age).unwrap_or_else(|| {
            self.ask_mesh();
            Instant::now()
        });
        self.asked.set(Some(began));
        sleep_until(began + PORTAL_WAIT).await;
    }

    fn ask_mesh(&self) {
        let heard = &mut *self.heard.borrow_mut();
        // A flood or its answer may be lost once.
        heard.offers.retain(|it| it.round == heard.round && it.router.is_some());
        (heard.round, heard.uplinks) = (heard.round + 1, Vec::new());
        let (catalog, heard) = (Rc::clone(&self.catalog), Rc::clone(&self.heard));
        task::spawn(async move {
            let mut survey = catalog.cache.survey_topic(Topic::Portal, PORTAL_LISTEN);
            let others = async {
                while let Some((from, bulletin)) = survey.next().await {
                    let news = crate::json::from_slice(&bulletin.json).unwrap_or_default();
                    heard.borrow_mut().take(Some(from), bulletin.hops, news);
                }
            };
            tokio::join!(catalog.tell(|news| heard.borrow_mut().take(None, Hops(0), news)), others);
        });
    }

    /// The nearest first.
    pub(super) fn offers(&self) -> Vec<RouterOffer> {
        let (mut offers, announced) =
            (self.heard.borrow().offers.clone(), self.catalog.cache.announced_hosts());
        // Or any router could have the portal fetch a web site.
        let is_published = |url: &Url| {
            announced.iter().any(|(_, hosts)| hosts.iter().any(|it| it == url.authority()))
        };
        offers.retain(|RouterOffer { collection: it, router, .. }| {
            it.kind != CollectionKind::Folder || router.is_none() || is_published(&it.url)
        });
        // A router of an earlier release only announces its hosts.
        for (router, hosts) in &announced {
            let is_silent = offers.iter().all(|it| it.router != Some(*router));
            let hosts = hosts.iter().filter(|it| is_silent && !it.ends_with(".invalid"));
            offers.extend(hosts.filter_map(|it| format!("http://{it}/").parse().ok()).map(|url| {
                let collection = Collection {
                    url,
                    kind: CollectionKind::Folder,
                    title: String::new(),
                    bytes: None,
                };
                RouterOffer { collection, router: Some(*router), hops: Hops::UNKNOWN, round: 0 }
            }));
        }
        offers.sort_by_key(|it| it.hops);
        offers
    }

    /// `None` if nobody knows.
    pub(super) fn uplink(&self) -> Option<UplinkNews> {
        let said = self.heard.borrow().uplinks.iter().map(|it| it.1).max();
        match self.catalog.cache.uplink() {
            _ if said == Some(UplinkNews::Up) => said,
            Condition::Down => Some(UplinkNews::Down),
            Condition::Up if said.is_none() => Some(UplinkNews::Up),
            _ => said,
        }
    }

    pub(super) async fn ask(&self, router: Option<Addr>, question: &Question) -> Option<Listing> {
        ask(&self.catalog, router, question).await
    }

    /// Gives `take` each router's answer, until that returns true. Returns how many gave none.
    pub(super) async fn ask_all(
        &self,
        offers: &[RouterOffer],
        question: Question,
        mut take: impl FnMut(Option<Addr>, Listing) -> bool,
    ) -> usize {
        let mut routers = Vec::new();
        for offer in offers {
            routers.extend(Some(offer.router).filter(|it| !routers.contains(it)));
        }
        let (question, mut asking) = (Rc::new(question), JoinSet::new());
        let (mut silent, mut routers) = (routers.len(), routers.into_iter().take(MAX_ASKED));
        loop {
            for router in routers.by_ref().take(AT_ONCE - asking.len()) {
                let (catalog, question) = (Rc::clone(&self.catalog), Rc::clone(&question));
                asking.spawn_local(async move { (router, ask(&catalog, router, &question).await) });
            }
            match asking.join_next().await {
                Some(Ok((router, Some(listing)))) => {
                    silent -= 1;
                    if take(router, listing) {
                        return silent;
                    }
                }
                Some(_) => {}
                None => return silent,
            }
        }
    }

    /// Who has listed a pin with this file, and what that is stored under.
    pub(super) async fn find(
        &self,
        mut offers: Vec<RouterOffer>,
        url: &Url,
    ) -> Option<(Option<Addr>, Url)> {
        let known = self.files.borrow_mut().get(&url.hash()).copied();
        if let Some((router, _)) = known.filter(|(_, at)| at.elapsed() < PORTAL_FRESH) {
            return Some((router, url.clone()));
        }
        offers.retain(|it| it.collection.kind != CollectionKind::Folder);
        offers.retain(|it| it.collection.kind != CollectionKind::File || it.collection.url == *url);
        offers.sort_by_key(|it| it.collection.url.origin() != url.origin());
        let mut found = None;
        let take = |router, listing: Listing| {
            found = listing.entries.first().and_then(|it| Some((router, it.link.parse().ok()?)));
            found.is_some()
        };
        self.ask_all(&offers, Question::Find(url.clone()), take).await;
        found.inspect(|(router, stored): &(_, Url)| {
            self.files.borrow_mut().put(stored.hash(), (*router, Instant::now()));
        })
    }
}

async fn ask(catalog: &Catalog, router: Option<Addr>, question: &Question) -> Option<Listing> {
    let Some(router) = router else { return catalog.answer(question).await };
    let (time, limit) = match question {
        Question::Find(_) => (PORTAL_PATIENCE, 16 << 10),
        _ => (PORTAL_PATIENCE + timers::PORTAL_SEARCH_TIME, MAX_LINKS + (16 << 10)),
    };
    // Most answers are a tenth of the limit.
    let _memory = BUDGET.charge(Use::Transfers, limit / 4);
    let question = serde_json::to_string(question).ok()?;
    let answer = timeout(time, catalog.proxy.ask_router(router, &question, limit)).await.ok()??;
    crate::json::from_slice(&answer).ok()
}
