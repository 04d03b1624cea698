//! The proxy as the rest of the daemon sees it.

use std::rc::Rc;

use anyhow::Result;
use tokio::net::TcpListener;

use super::fast_path::FastPath;
use super::fill::LargeFiles;
use super::gateway::Gateway;
use super::listener;
use super::options::Options;
use super::route::Router;
use super::shared::{Settings, Shared};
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
        listener::serve(listener, &self.router, &self.fast_path).await;
    }

    /// The same for those that a [`Redirection`](super::Redirection) sends to `listener`.
    pub(crate) async fn serve_intercepted(&self, listener: TcpListener) {
        listener::serve_intercepted(listener, &self.router).await;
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
        shared.purge(&Target::new(shared, url.clone()).url)
    }
}
