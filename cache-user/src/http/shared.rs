//! The state that all of the proxy's requests share.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context, Result};
use cache_core::Addr;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response};
use tokio::sync::Notify;

use super::admission::Admission;
use super::attachment::Deposits;
use super::cache_status::CacheName;
use super::claims::Claims;
use super::options::{Mirror, Options};
use super::payload::Payload;
use super::policy::fields;
use super::registry::digests::Digests;
use super::registry::guest::Tokens;
use super::upstream::client::OriginClient;
use super::url::Url;
use super::url_state::UrlState;
use crate::engine::{Cache, OriginTask};
use crate::throttle::Throttle;

pub(super) struct Shared {
    pub cache: Cache,
    pub url_state: RefCell<UrlState>,
    pub offered_mirrors: OfferedMirrors,
    pub admission: Admission,
    pub claims: Claims,
    pub deposits: Deposits,
    pub tokens: RefCell<Tokens>,
    pub digests: RefCell<Digests>,
    /// Names this run of this daemon, and gives away no address.
    pub via: HeaderValue,
    pub warnings: Throttle,
    pub portal: OnceCell<Rc<dyn Portal>>,
    settings: RefCell<Rc<Settings>>,
}

/// What the residents' portal is to the proxy, which carries its requests.
pub(crate) trait Portal {
    fn page<'a>(&'a self, request: &'a Parts) -> OriginTask<'a, Response<Payload>>;

    /// Answers another router's [`Proxy::ask_router`](super::Proxy::ask_router).
    fn answer<'a>(&'a self, question: &'a str) -> OriginTask<'a, Option<Vec<u8>>>;
}

/// The gateway's mirrors, when they were last asked for, and those of published folders.
#[derive(Default)]
pub(super) struct OfferedMirrors {
    pub list: RefCell<Rc<[Mirror]>>,
    pub asked: Cell<Option<Instant>>,
    pub of_folders: RefCell<Vec<FolderMirrors>>,
    /// The fetch of one of those has ended.
    pub learnt: Notify,
}

/// The list that `server` has announced under `host`, once it has come.
pub(super) struct FolderMirrors {
    pub server: Addr,
    pub host: String,
    pub list: Option<Vec<Mirror>>,
    /// When its fetch ended. Until then the entry stays, which bounds the fetches.
    pub ended: Option<Instant>,
}

/// What a reload replaces. A request keeps those that it began with.
pub(super) struct Settings {
    pub options: Options,
    pub origins: OriginClient,
}

impl Settings {
    pub(super) fn new(options: Options) -> Result<Rc<Self>> {
        for site in &options.serve {
            let folder = site.folder.display();
            site.folder.read_dir().with_context(|| format!("cannot serve the folder {folder}"))?;
        }
        Ok(Rc::new(Self { origins: OriginClient::new(&options)?, options }))
    }
}

impl Shared {
    pub(super) fn new(cache: Cache, settings: Rc<Settings>) -> Self {
        let via = fields::value(format!("1.1 {}{:08x}", fields::INTERNAL, rand::random::<u32>()));
        let (url_state, offered_mirrors, claims, deposits, warnings) = Default::default();
        Self {
            cache,
            url_state,
            offered_mirrors,
            admission: Admission::default(),
            claims,
            deposits,
            tokens: RefCell::default(),
            digests: RefCell::default(),
            via,
            warnings,
            portal: OnceCell::new(),
            settings: settings.into(),
        }
    }

    pub(super) fn settings(&self) -> Rc<Settings> {
        Rc::clone(&self.settings.borrow())
    }

    pub(super) fn set_settings(&self, settings: Rc<Settings>) {
        self.settings.replace(settings);
    }

    /// What `read` makes of the mirror, this node's or the gateway's, that is nearest above `url`.
    pub(super) fn mirror_of<T>(&self, url: &Url, read: impl Fn(&Mirror) -> Option<T>) -> Option<T> {
        let (settings, offered) = (self.settings.borrow(), self.offered_mirrors.list.borrow());
        let all = settings.options.mirrors.iter().chain(offered.iter());
        read(all.filter_map(|it| Some((it.below(url)?.len(), it))).min_by_key(|it| it.0)?.1)
    }

    /// Drops every variant of `url` here, and says how many items that was. From then on a miss
    /// for it goes to the origin, past the copies that other routers still hold.
    pub(super) fn purge(&self, url: &Url) -> usize {
        self.url_state.borrow_mut().invalidate(url);
        self.cache.purge(url.as_str())
    }

    /// Its name in Via, without the protocol.
    pub(super) fn hop_field(&self) -> HeaderValue {
        fields::value(String::from_utf8_lossy(&self.via.as_bytes()["1.1 ".len()..]))
    }

    /// Whether `request` has been here before.
    pub(super) fn is_loop(&self, request: &HeaderMap) -> bool {
        fields::hops(request).any(|name| self.via.as_bytes().strip_prefix(b"1.1 ") == Some(name))
    }

    pub(super) fn name(&self) -> CacheName {
        CacheName(self.cache.address())
    }
}
