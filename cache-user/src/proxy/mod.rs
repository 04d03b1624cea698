//! The HTTP proxy: the papers' Cooperative Cache Agent. `docs/internals/http.md` says how it
//! behaves, and [`Proxy`] is what the rest of the daemon sees.
//!
//! A request goes down this table, and each module imports only from those below it.
//!
//! | Modules | Job |
//! |---|---|
//! | `gateway`, `pinning` | Take requests from other routers, and from the pins |
//! | `clients` | Accept a client's request, and work out its URL |
//! | `lookup` | Answer from the store, the mesh or the origin |
//! | `via_gateway` | Carry the request to the gateway, and back a response that is not shared |
//! | `fill` | Ask the origin, and make items and pieces of its answer |
//! | `registry` | Rewrite links, get guest tokens and learn digests |
//! | `exchange` | Hand one request to `upstream` |
//! | `cache_status`, `error` | Tell the client who answered, or why nobody did |
//! | `target` | A URL under this node's settings |
//! | `state` | What all requests share |
//! | `items` | The kinds of item, and the response that is made of one |
//! | `options` | The operator's settings |

mod cache_status;
pub(crate) mod clients;
mod error;
mod exchange;
mod fill;
mod gateway;
pub(crate) mod items;
mod lookup;
pub(crate) mod options;
pub(crate) mod pinning;
mod registry;
pub(crate) mod state;
mod target;
mod via_gateway;

use std::rc::Rc;

use anyhow::Result;
#[cfg(feature = "portal")]
use cache_core::Addr;
use cache_core::replication::{ContentId, StoredCopy};
#[cfg(feature = "portal")]
use cache_core::transfer::{Pass, PassPart};
use cache_core::{ItemId, Key};
#[cfg(feature = "portal")]
use http::{HeaderMap, Method, Response};
use tokio::net::TcpListener;

use crate::engine::{Cache, Origin};
#[cfg(feature = "portal")]
use crate::message::payload::Payload;
use crate::rules::mirrors::Site;
use crate::rules::treatment;
use crate::rules::url::Url;
use clients::Dispatcher;
use clients::fast_path::FastPath;
use fill::pieces::LargeFiles;
use gateway::Gateway;
#[cfg(feature = "portal")]
use lookup::Lookup;
use options::ProxyOptions;
use pinning::{ItemSummary, ObtainError};
use state::{PortalService, ProxySettings, ProxyState};
use target::Target;

#[derive(Clone)]
pub(crate) struct Proxy {
    dispatcher: Dispatcher,
    fast_path: Rc<FastPath>,
}

impl Proxy {
    pub(crate) fn new(cache: Cache, options: ProxyOptions) -> Result<Self> {
        let state = Rc::new(ProxyState::new(cache, ProxySettings::new(options)?));
        let dispatcher = Dispatcher { state, files: LargeFiles::default() };
        Ok(Self { fast_path: Rc::new(FastPath::new(dispatcher.clone())), dispatcher })
    }

    /// Tries the folders and files that `options` name.
    pub(crate) fn check(options: ProxyOptions) -> Result<()> {
        ProxySettings::new(options).map(drop)
    }

    /// Serves clients for ever.
    pub(crate) async fn serve(&self, listener: TcpListener) {
        clients::listener::serve(listener, &self.dispatcher, Some(&self.fast_path)).await;
    }

    pub(crate) fn set_portal(&self, portal: Rc<dyn PortalService>) {
        _ = self.dispatcher.state.portal.set(portal);
    }

    /// Serves residents for ever.
    pub(crate) async fn serve_portal(&self, listener: TcpListener) {
        clients::listener::serve(listener, &self.dispatcher, None).await;
    }

    /// The folders that this router publishes.
    pub(crate) fn sites(&self) -> Vec<Site> {
        self.dispatcher.state.settings().options.serve.clone()
    }

    /// Answers a resident's request for `url`. With a `holder`, it is the copy that is pinned there.
    #[cfg(feature = "portal")]
    pub(crate) async fn read_for_resident(
        &self,
        url: &Url,
        (method, request): (Method, HeaderMap),
        holder: Option<Addr>,
    ) -> Option<Response<Payload>> {
        let Dispatcher { state, files } = &self.dispatcher;
        let mut target = Target { for_client: true, ..Target::new(state, url.clone()) };
        let response = match holder {
            Some(holder) => Lookup::new(&target, files, method, request).pinned_at(holder).await,
            None => self.dispatcher.look_up(&mut target, method, request).await,
        };
        cache_status::count(&state.cache, url, response).ok()
    }

    /// Puts a `question` to the portal of the router at `addr`. The answer has at most `limit` bytes.
    #[cfg(feature = "portal")]
    pub(crate) async fn ask_router(
        &self,
        addr: Addr,
        question: &str,
        limit: usize,
    ) -> Option<Vec<u8>> {
        let pass = Pass::new(via_gateway::unshared::PORTAL, "ASK", question, rand::random())?;
        let mut reader = self.dispatcher.state.cache.ask_router(addr, pass).await.ok()?;
        let mut answer = Vec::new();
        while let PassPart::Data(data) = reader.next().await.ok()? {
            answer.extend_from_slice(Some(&data).filter(|it| answer.len() + it.len() <= limit)?);
        }
        Some(answer)
    }

    /// The same for those that `--intercept` sends to `listener`.
    pub(crate) async fn serve_intercepted(
        &self,
        listener: TcpListener,
        open: crate::net::intercept::connections::Connections,
    ) {
        clients::listener::serve_intercepted(listener, &self.dispatcher, open).await;
    }

    /// What fetches from origins for the engine.
    pub(crate) fn origin(&self) -> Rc<dyn Origin> {
        let Dispatcher { state, files } = self.dispatcher.clone();
        Rc::new(Gateway { state, files })
    }

    /// Keeps the old options if the new cannot be used.
    pub(crate) fn reload(&self, options: ProxyOptions) -> Result<()> {
        self.dispatcher.state.set_settings(ProxySettings::new(options)?);
        self.fast_path.forget_heads();
        Ok(())
    }

    /// Drops every variant of `url` here, and says how many items that was.
    pub(crate) fn purge(&self, url: &Url) -> usize {
        let state = &self.dispatcher.state;
        let url = Target::new(state, url.clone()).url;
        let bare = Key::new(url.as_str(), "").id();
        // Anything else that purges a pinned item only sets it aside.
        let pinned = self.copies(bare).into_iter().filter(|copy| copy.pinned);
        let withdrawn = pinned.filter(|copy| state.cache.withdraw(bare, copy.content)).count();
        withdrawn + state.purge(&url)
    }

    /// Drops these versions of the URL whose id is `bare`. Its next fetch goes past other caches.
    /// Returns the URL if it was here.
    pub(crate) fn withdraw(&self, bare: ItemId, contents: &[ContentId]) -> Option<Url> {
        let state = &self.dispatcher.state;
        let found = state.cache.ids_of(bare).iter().find_map(|id| self.stored(id)).map(|it| it.url);
        let had = contents.iter().filter(|&&content| state.cache.withdraw(bare, content)).count();
        let url = found.filter(|_| had > 0)?;
        state.url_state.borrow_mut().set_superseded(&url, true);
        Some(url)
    }

    /// Gets the item of `url`, and those that lead to it, after calling `pin` for each.
    pub(crate) async fn obtain<E: From<ObtainError>>(
        &self,
        url: &Url,
        reload: bool,
        pin: impl FnMut(ItemId) -> Result<(), E>,
    ) -> Result<ItemSummary, E> {
        pinning::obtain((&self.dispatcher.state, &self.dispatcher.files), url, reload, pin).await
    }

    /// The stored item `id`, if it is a 200 or a 404.
    pub(crate) fn stored(&self, id: &ItemId) -> Option<ItemSummary> {
        pinning::stored(&self.dispatcher.state, id)
    }

    /// What is here of the URL whose id is `bare`.
    pub(crate) fn copies(&self, bare: ItemId) -> Vec<StoredCopy> {
        pinning::copies(&self.dispatcher.state, bare)
    }

    /// The origin's URL, if `url` is one of a mirror's.
    pub(crate) async fn behind_mirror(&self, url: &Url) -> Url {
        Box::pin(pinning::behind_mirror((&self.dispatcher.state, &self.dispatcher.files), url))
            .await
    }

    /// The URL that `url` is stored under.
    pub(crate) async fn resolve(&self, url: &Url) -> Url {
        pinning::resolve(&self.dispatcher.state, &self.behind_mirror(url).await)
    }

    /// The same file on each mirror that a rule names.
    pub(crate) fn on_mirrors(&self, url: &Url) -> Vec<Url> {
        treatment::on_mirrors(&self.dispatcher.state.settings().options.rules, url).collect()
    }
}
