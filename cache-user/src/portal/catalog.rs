//! What this router offers to residents: its published folders, and the pins that it was told to list.

use std::rc::Rc;
use std::time::Instant;

use cache_core::replication::{Bulletin, ReplicationMessage, Topic};
use cache_core::sources::Condition;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::engine::Cache;
use crate::files::{Entry, Listing, PAGE, Words, folders};
use crate::pins::Pins;
use crate::proxy::Proxy;
use crate::rules::mirrors::Site;
use crate::rules::url::{Url, decode};
use crate::runtime::task;
use crate::timers::{PORTAL_SEARCH_TIME, UPLINK_CHECK_POLL};

/// The most that one router offers.
pub(super) const MAX_COLLECTIONS: usize = 64;

/// The most names that one router finds.
const MAX_FOUND: usize = 50;

/// The most bytes of links in one answer.
pub(super) const MAX_LINKS: usize = 160 << 10;

/// One line of the front page.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Collection {
    pub url: Url,
    pub kind: CollectionKind,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub title: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum CollectionKind {
    Folder,
    Site,
    Index,
    #[serde(other)]
    File,
}

/// One bulletin. A router sends as many as it needs.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct News {
    pub collections: Vec<Collection>,
    /// A gateway's word on whether its uplink works. It says "checking" first, if it does not know.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uplink: Option<UplinkNews>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum UplinkNews {
    Down,
    Checking,
    Up,
}

/// Each is answered with a [`Listing`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Question {
    /// A page of a folder, or of the files of a pin.
    List {
        url: Url,
        after: String,
    },
    Search(String),
    /// Whether a listed pin has this file. The one entry is what it is stored under.
    Find(Url),
}

pub(super) struct Catalog {
    pub cache: Cache,
    pub proxy: Proxy,
    pins: Pins,
    /// Held while a folder is read, so that residents keep only one thread busy.
    disk: Mutex<()>,
}

fn url_of(site: &Site) -> Option<Url> {
    format!("http://{}/", site.name()).parse().ok()
}

impl Catalog {
    pub(super) fn start(cache: Cache, proxy: Proxy, pins: Pins) -> Rc<Self> {
        let mut queries = cache.subscribe(
            |it| matches!(it, ReplicationMessage::Query(it) if it.is_for(Topic::Portal)),
        );
        let catalog = Rc::new(Self { cache, proxy, pins, disk: Mutex::new(()) });
        let own = Rc::clone(&catalog);
        task::spawn(async move {
            while let Some(query) = queries.recv().await {
                let own = Rc::clone(&own);
                task::spawn(async move {
                    let send = |news| {
                        own.cache
                            .send_bulletin(&query, serde_json::to_vec(&news).unwrap_or_default())
                    };
                    own.tell(send).await;
                });
            }
        });
        catalog
    }

    fn collections(&self) -> impl Iterator<Item = Collection> {
        let folders = self.proxy.sites().into_iter().filter_map(|site| {
            let (url, title) = (url_of(&site)?, String::new());
            Some(Collection { url, kind: CollectionKind::Folder, title, bytes: None })
        });
        let listed = self.pins.listed().map(|pin| {
            let kind = match () {
                _ if pin.spec.site.is_some() => CollectionKind::Site,
                _ if pin.spec.is_index => CollectionKind::Index,
                _ => CollectionKind::File,
            };
            let (url, bytes) = (Url::clone(&pin.url()), Some(pin.files().map(|it| it.1).sum()));
            Collection { url, kind, title: pin.spec.listed.as_deref().unwrap_or("").into(), bytes }
        });
        folders.chain(listed).take(MAX_COLLECTIONS)
    }

    /// Says what it offers, and as a gateway whether its uplink works.
    pub(super) async fn tell(&self, send: impl Fn(News)) {
        const ROOM: usize = Bulletin::MAX_LEN - r#"{"collections":[]}"#.len();
        let (mut collections, mut len) = (Vec::new(), 0);
        for collection in self.collections() {
            let more = serde_json::to_vec(&collection).map_or(usize::MAX, |it| it.len() + 1);
            if more <= ROOM {
                if len + more > ROOM {
                    send(News { collections: std::mem::take(&mut collections), uplink: None });
                    len = 0;
                }
                collections.push(collection);
                len += more;
            }
        }
        if !collections.is_empty() {
            send(News { collections, uplink: None });
        }
        let say = |uplink| send(News { collections: Vec::new(), uplink: Some(uplink) });
        for round in (0..UPLINK_CHECK_POLL.1).take_while(|_| self.cache.serves().gateway) {
            match self.cache.verify_uplink() {
                Condition::Up => return say(UplinkNews::Up),
                Condition::Down => return say(UplinkNews::Down),
                Condition::Suspect if round == 0 => say(UplinkNews::Checking),
                Condition::Suspect => {}
                _ => return,
            }
            tokio::time::sleep(UPLINK_CHECK_POLL.0).await;
        }
    }

    /// `None` if it is about nothing that this router offers.
    pub(super) async fn answer(&self, question: &Question) -> Option<Listing> {
        let entry =
            |(url, bytes): (Rc<Url>, u64)| Entry { link: url.to_string(), bytes: Some(bytes) };
        match question {
            Question::Find(url) => {
                let found = self.pins.listed().find_map(|pin| pin.find(url))?;
                Some(Listing { entries: vec![entry(found)], ..Listing::default() })
            }
            Question::List { url, after } => {
                let sites = self.proxy.sites().into_iter();
                let paths = sites.filter_map(|site| Some((site.path_of(url)?, site.folder)));
                if let Some((path, folder)) = paths.min_by_key(|it| it.0.len()) {
                    let (after, _turn) = (after.clone(), self.disk.lock().await);
                    let list = move || folders::list(&folder, &path, &after).ok();
                    return task::blocking(list).await.ok()?;
                }
                let pin = self.pins.listed().find(|pin| *pin.url() == *url)?;
                let from = after.parse::<usize>().unwrap_or(0);
                let entries = within_bounds(pin.files().skip(from).map(entry), PAGE);
                let end = from.saturating_add(entries.len());
                let next = pin.files().nth(end).map(|_| end.to_string());
                Some(Listing { entries, next, has_index: false })
            }
            Question::Search(text) => {
                let (until, words) = (Instant::now() + PORTAL_SEARCH_TIME, Words::of(text));
                let mut found = Vec::new();
                for pin in self.pins.listed() {
                    let fitting = pin.files().filter(|(url, _)| words.fit(&decode(url.path())));
                    found.extend(fitting.take(MAX_FOUND + 1 - found.len()).map(entry));
                }
                let (_turn, mut is_all) = (self.disk.lock().await, true);
                for site in self.proxy.sites() {
                    let (base, words) = (url_of(&site)?, Words::of(text));
                    let most = MAX_FOUND.saturating_sub(found.len());
                    let search = move || folders::search(&site.folder, &words, most, until);
                    let (more, is_whole) = task::blocking(search).await.ok()?;
                    let whole_url = |it: Entry| Entry { link: format!("{base}{}", it.link), ..it };
                    found.extend(more.into_iter().map(whole_url));
                    is_all &= is_whole;
                }
                let (count, entries) = (found.len(), within_bounds(found.into_iter(), MAX_FOUND));
                let next = (!is_all || entries.len() < count).then(String::new);
                Some(Listing { entries, next, has_index: false })
            }
        }
    }
}

fn within_bounds(entries: impl Iterator<Item = Entry>, most: usize) -> Vec<Entry> {
    let mut bytes = 0;
    let fits = |it: &Entry| {
        bytes += it.link.len();
        bytes <= MAX_LINKS
    };
    entries.take(most).take_while(fits).collect()
}
