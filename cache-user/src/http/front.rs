//! The front's shared state, and what the rest of the daemon may ask of it.

use std::cell::RefCell;
use std::rc::Rc;

use anyhow::{Context, Result};
use cache_core::Refusal;
use http::{HeaderMap, HeaderValue};
use tracing::warn;

use super::express::Heads;
use super::options::Options;
use super::origin::Origins;
use super::policy::rules::Kind;
use super::policy::{fields, vary};
use super::pull::Pulled;
use super::recall::Recall;
use super::report::Name;
use super::target::Target;
use super::url::Url;
use crate::engine::{Engine, Permit};
use crate::throttle::Throttle;

/// Opens this program's name in Via fields.
pub const VIA_NAME: &str = "cache-user-";

#[derive(Clone)]
pub struct Front(Rc<State>);

pub struct State {
    pub(super) engine: Engine,
    pub(super) recall: RefCell<Recall>,
    pub(super) heads: RefCell<Heads>,
    /// Names this run of this daemon, and gives away no address.
    pub(super) via: HeaderValue,
    settings: RefCell<Rc<Settings>>,
    warnings: Throttle,
}

/// What a reload replaces. A request keeps those that it began with.
pub struct Settings {
    pub options: Options,
    pub origins: Origins,
}

impl Settings {
    fn new(options: Options) -> Result<Rc<Self>> {
        for site in &options.serve {
            let folder = site.folder.display();
            site.folder.read_dir().with_context(|| format!("cannot serve the folder {folder}"))?;
        }
        Ok(Rc::new(Self { origins: Origins::new(options.ca_file.as_deref())?, options }))
    }
}

impl Options {
    /// Tries the folders and files that they name.
    pub fn check(&self) -> Result<()> {
        Settings::new(self.clone()).map(drop)
    }
}

impl Front {
    pub fn new(engine: Engine, options: Options) -> Result<Self> {
        let via = fields::value(format!("1.1 {VIA_NAME}{:08x}", rand::random::<u32>()));
        let settings = Settings::new(options)?.into();
        let (recall, heads, warnings) = Default::default();
        Ok(Self(Rc::new(State { engine, recall, heads, via, settings, warnings })))
    }

    /// Keeps the old options if the new cannot be used.
    pub fn reload(&self, options: Options) -> Result<()> {
        self.0.settings.replace(Settings::new(options)?);
        self.heads.take();
        Ok(())
    }

    /// Drops every variant of `url` here, and says how many items that was. From then on a miss
    /// for it goes to the origin, past the copies that other routers still hold.
    pub fn purge(&self, url: &Url) -> usize {
        self.recall.borrow_mut().invalidate(url);
        self.engine.purge(url.as_str())
    }

    /// Answers another router as a gateway, or as the server of a folder.
    pub async fn serve_mesh(&self, permit: Permit) {
        let key = permit.key().clone();
        match self.admit(&permit) {
            Ok((target, request)) => {
                let why = match target.pull(key, permit.stale(), request, Some(permit)).await {
                    Pulled::Unreached(error) => error.to_string(),
                    Pulled::Failing(response) => format!("it answered {}", response.status()),
                    Pulled::Shared(..) | Pulled::Unshared(_) => return,
                };
                // The router that asked is told only that it failed.
                if self.warnings.permits() {
                    warn!("cannot fetch from {} for the mesh: {why}", target.url.host());
                }
            }
            Err(refusal) => permit.refuse(refusal),
        }
    }

    fn admit(&self, permit: &Permit) -> Result<(Target, HeaderMap), Refusal> {
        let key = permit.key();
        let url = key.url().parse::<Url>().ok().filter(|url| url.as_str() == key.url());
        let target = Target::new(self, url.ok_or(Refusal::Forbidden)?);
        if !target.options().gateway && target.site().is_none() && !permit.is_for_reader() {
            return Err(Refusal::Forbidden);
        }
        let request =
            vary::request_of(key.variant()).filter(|_| target.treatment.kind != Kind::Direct);
        Ok((target, request.ok_or(Refusal::NotShareable)?))
    }

    pub(super) fn name(&self) -> Name {
        Name(self.engine.address())
    }

    pub(super) fn settings(&self) -> Rc<Settings> {
        Rc::clone(&self.0.settings.borrow())
    }
}

impl std::ops::Deref for Front {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}
