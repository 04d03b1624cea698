//! The proxy as the rest of the daemon sees it.

use std::rc::Rc;

use anyhow::Result;
use cache_core::replication::{ContentId, StoredCopy};
use cache_core::{ItemId, Key};
use tokio::net::TcpListener;
#[cfg(feature = "portal")]
use {
    super::{cache_status, lookup::Lookup, pass, payload::Payload},
    cache_core::Addr,
    cache_core::transfer::{Pass, PassPart},
    http::{HeaderMap, Method, Response},
};

use super::fast_path::FastPath;
use super::fill::LargeFiles;
use super::gateway::Gateway;
use super::listener;
use super::options::{Options, Site};
use super::policy::rules;
use super::route::Router;
use super::shared::{Portal, Settings, Shared};
use super::stocking::{self, ObtainError, Obtained};
use super::target::Target;
use super::url::Url;
use crate::engine::{Cache, Origin};

#[derive(Clone)]
pub(crate) struct Proxy {
    router: Router,
    fast_path: Rc<FastPath>,
}

impl Proxy {
    pub(crate) fn new(cache: Cache, options: Options) -> Result<Self> {
        let shared = Rc::new(Shared::new(cache, Settings::new(options)?));
        let router = Router { shared, files: LargeFiles::default() };
        Ok(Self { fast_path: Rc::new(FastPath::new(router.clone())), router })
    }

    /// Tries the folders and files that `options` name.
    pub(crate) fn check(options: Options) -> Result<()> {
        Settings::new(options).map(drop)
    }

    /// Serves clients for ever.
    pub(crate) async fn serve(&self, listener: TcpListener) {
        listener::serve(listener, &self.router, Some(&self.fast_path)).await;
    }

    pub(crate) fn set_portal(&self, portal: Rc<dyn Portal>) {
        _ = self.router.shared.portal.set(portal);
    }

    /// Serves residents for ever.
    pub(crate) async fn serve_portal(&self, listener: TcpListener) {
        listener::serve(listener, &self.router, None).await;
    }

    /// The folders that this router publishes.
    pub(crate) fn sites(&self) -> Vec<Site> {
        self.router.shared.settings().options.serve.clone()
    }

    /// Answers a resident's request for `url`. With a `holder`, it is the copy that is pinned there.
    #[cfg(feature = "portal")]
    pub(crate) async fn read_for_resident(
        &self,
        url: &Url,
        (method, request): (Method, HeaderMap),
        holder: Option<Addr>,
    ) -> Option<Response<Payload>> {
        let Router { shared, files } = &self.router;
        let mut target = Target { for_client: true, ..Target::new(shared, url.clone()) };
        let response = match holder {
            Some(holder) => Lookup::new(&target, files, method, request).pinned_at(holder).await,
            None => self.router.look_up(&mut target, method, request).await,
        };
        cache_status::count(&shared.cache, url, response).ok()
    }

    /// Puts a `question` to the portal of the router at `addr`. The answer has at most `limit` bytes.
    #[cfg(feature = "portal")]
    pub(crate) async fn ask_router(
        &self,
        addr: Addr,
        question: &str,
        limit: usize,
    ) -> Option<Vec<u8>> {
        let pass = Pass::new(pass::PORTAL, "ASK", question, rand::random())?;
        let mut reader = self.router.shared.cache.ask_router(addr, pass).await.ok()?;
        let mut answer = Vec::new();
        while let PassPart::Data(data) = reader.next().await.ok()? {
            answer.extend_from_slice(Some(&data).filter(|it| answer.len() + it.len() <= limit)?);
        }
        Some(answer)
    }

    /// The same for those that a [`Redirection`](super::Redirection) sends to `listener`.
    pub(crate) async fn serve_intercepted(&self, listener: TcpListener, open: super::Connections) {
        listener::serve_intercepted(listener, &self.router, open).await;
    }

    /// What fetches from origins for the engine.
    pub(crate) fn origin(&self) -> Rc<dyn Origin> {
        let Router { shared, files } = self.router.clone();
        Rc::new(Gateway { shared, files })
    }

    /// Keeps the old options if the new cannot be used.
    pub(crate) fn reload(&self, options: Options) -> Result<()> {
        self.router.shared.set_settings(Settings::new(options)?);
        self.fast_path.forget_heads();
        Ok(())
    }

    /// Drops every variant of `url` here, and says how many items that was.
    pub(crate) fn purge(&self, url: &Url) -> usize {
        let shared = &self.router.shared;
        let url = Target::new(shared, url.clone()).url;
        let bare = Key::new(url.as_str(), "").id();
        // Anything else that purges a pinned item only sets it aside.
        let pinned = self.copies(bare).into_iter().filter(|copy| copy.pinned);
        let withdrawn = pinned.filter(|copy| shared.cache.withdraw(bare, copy.content)).count();
        withdrawn + shared.purge(&url)
    }

    /// Drops these versions of the URL whose id is `bare`. Its next fetch goes past other caches.
    /// Returns the URL if it was here.
    pub(crate) fn withdraw(&self, bare: ItemId, contents: &[ContentId]) -> Option<Url> {
        let shared = &self.router.shared;
        let found =
            shared.cache.ids_of(bare).iter().find_map(|id| self.stored(id)).map(|it| it.url);
        let had = contents.iter().filter(|&&content| shared.cache.withdraw(bare, content)).count();
        let url = found.filter(|_| had > 0)?;
        shared.url_state.borrow_mut().set_superseded(&url, true);
        Some(url)
    }

    /// Gets the item of `url`, and those that lead to it, after calling `pin` for each.
    pub(crate) async fn obtain<E: From<ObtainError>>(
        &self,
        url: &Url,
        reload: bool,
        pin: impl FnMut(ItemId) -> Result<(), E>,
    ) -> Result<Obtained, E> {
        stocking::obtain((&self.router.shared, &self.router.files), url, reload, pin).await
    }

    /// The stored item `id`, if it is a 200 or a 404.
    pub(crate) fn stored(&self, id: &ItemId) -> Option<Obtained> {
        stocking::stored(&self.router.shared, id)
    }

    /// What is here of the URL whose id is `bare`.
    pub(crate) fn copies(&self, bare: ItemId) -> Vec<StoredCopy> {
        stocking::copies(&self.router.shared, bare)
    }

    /// The origin's URL, if `url` is one of a mirror's.
    pub(crate) async fn behind_mirror(&self, url: &Url) -> Url {
        Box::pin(stocking::behind_mirror((&self.router.shared, &self.router.files), url)).await
    }

    /// The URL that `url` is stored under.
    pub(crate) async fn resolve(&self, url: &Url) -> Url {
        stocking::resolve(&self.router.shared, &self.behind_mirror(url).await)
    }

    /// The same file on each mirror that a rule names.
    pub(crate) fn on_mirrors(&self, url: &Url) -> Vec<Url> {
        rules::on_mirrors(&self.router.shared.settings().options.rules, url).collect()
    }
}
