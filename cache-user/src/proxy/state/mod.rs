//! The state that all of the proxy's requests share.

pub(crate) mod admission;
pub(crate) mod claims;
pub(crate) mod digests;
pub(crate) mod tokens;
mod urls;

use std::cell::{Cell, OnceCell, RefCell};
use std::fmt;
use std::rc::Rc;
use std::time::Instant;

use anyhow::{Context, Result};
use cache_core::Addr;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Response};
use tokio::sync::Notify;

use super::options::ProxyOptions;
use crate::engine::{Cache, OriginTask};
use crate::message::payload::Payload;
use crate::net::intercept::redirect::{OWN_MARK, ROUTER_ITSELF};
use crate::rules::fields;
use crate::rules::mirrors::Mirror;
use crate::rules::url::Url;
use crate::runtime::throttle::Throttle;
use crate::upstream::client::OriginClient;
use crate::upstream::connector::Connector;
use admission::Admission;
use claims::{Claims, Deposits};
use digests::Digests;
use tokens::GuestTokens;
use urls::UrlState;

pub(crate) struct ProxyState {
    pub cache: Cache,
    pub url_state: RefCell<UrlState>,
    pub offered_mirrors: OfferedMirrors,
    pub admission: Admission,
    pub claims: Claims,
    pub deposits: Deposits,
    pub tokens: RefCell<GuestTokens>,
    pub digests: RefCell<Digests>,
    /// Names this run of this daemon, and gives away no address.
    pub via: HeaderValue,
    pub warnings: Throttle,
    pub portal: OnceCell<Rc<dyn PortalService>>,
    settings: RefCell<Rc<ProxySettings>>,
}

/// What the residents' portal is to the proxy, which carries its requests.
pub(crate) trait PortalService {
    fn page<'a>(&'a self, request: &'a Parts) -> OriginTask<'a, Response<Payload>>;

    /// Answers another router's [`Proxy::ask_router`](super::Proxy::ask_router).
    fn answer<'a>(&'a self, question: &'a str) -> OriginTask<'a, Option<Vec<u8>>>;
}

/// The gateway's mirrors, when they were last asked for, and those of published folders.
#[derive(Default)]
pub(crate) struct OfferedMirrors {
    pub list: RefCell<Rc<[Mirror]>>,
    pub asked: Cell<Option<Instant>>,
    pub of_folders: RefCell<Vec<FolderMirrors>>,
    /// The fetch of one of those has ended.
    pub learnt: Notify,
}

/// The list that `server` has announced under `host`, once it has come.
pub(crate) struct FolderMirrors {
    pub server: Addr,
    pub host: String,
    pub list: Option<Vec<Mirror>>,
    /// When its fetch ended. Until then the entry stays, which bounds the fetches.
    pub ended: Option<Instant>,
}

/// What a reload replaces. A request keeps those that it began with.
pub(crate) struct ProxySettings {
    pub options: ProxyOptions,
    pub origins: OriginClient,
}

impl ProxySettings {
    pub(crate) fn new(options: ProxyOptions) -> Result<Rc<Self>> {
        for site in &options.serve {
            let folder = site.folder.display();
            site.folder.read_dir().with_context(|| format!("cannot serve the folder {folder}"))?;
        }
        let mark = options.intercept.iter().any(|name| name == ROUTER_ITSELF).then_some(OWN_MARK);
        let connector = Connector { parents: options.parent_proxy.clone(), mark };
        let origins =
            OriginClient::new(connector, options.ca_file.as_deref(), options.origin_timeout)?;
        Ok(Rc::new(Self { origins, options }))
    }
}

impl ProxyState {
    pub(crate) fn new(cache: Cache, settings: Rc<ProxySettings>) -> Self {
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

    pub(crate) fn settings(&self) -> Rc<ProxySettings> {
        Rc::clone(&self.settings.borrow())
    }

    pub(crate) fn set_settings(&self, settings: Rc<ProxySettings>) {
        self.settings.replace(settings);
    }

    /// What `read` makes of the mirror, this node's or the gateway's, that is nearest above `url`.
    pub(crate) fn mirror_of<T>(&self, url: &Url, read: impl Fn(&Mirror) -> Option<T>) -> Option<T> {
        let (settings, offered) = (self.settings.borrow(), self.offered_mirrors.list.borrow());
        let all = settings.options.mirrors.iter().chain(offered.iter());
        read(all.filter_map(|it| Some((it.below(url)?.len(), it))).min_by_key(|it| it.0)?.1)
    }

    /// Drops every variant of `url` here, and says how many items that was. From then on a miss
    /// for it goes to the origin, past the copies that other routers still hold.
    pub(crate) fn purge(&self, url: &Url) -> usize {
        self.url_state.borrow_mut().invalidate(url);
        self.cache.purge(url.as_str())
    }

    /// Its name in Via, without the protocol.
    pub(crate) fn hop_field(&self) -> HeaderValue {
        fields::value(String::from_utf8_lossy(&self.via.as_bytes()["1.1 ".len()..]))
    }

    /// Whether `request` has been here before.
    pub(crate) fn is_loop(&self, request: &HeaderMap) -> bool {
        fields::hops(request).any(|name| self.via.as_bytes().strip_prefix(b"1.1 ") == Some(name))
    }

    pub(crate) fn name(&self) -> CacheName {
        CacheName(self.cache.address())
    }
}

/// A cache's name: its mesh address, if it has one.
#[derive(Clone, Copy)]
pub(crate) struct CacheName(pub Addr);

impl fmt::Display for CacheName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_none() { f.write_str("cache-user") } else { write!(f, "\"{}\"", self.0) }
    }
}
