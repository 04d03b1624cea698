//! The front's shared state, and what the rest of the daemon may ask of it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use anyhow::{Context, Result};
use cache_core::{Key, Refusal};
use http::{HeaderMap, HeaderValue, Method, header};

use super::express::Heads;
use super::lookup::Lookup;
use super::options::Options;
use super::origin::{OriginError, Origins};
use super::origin_pieces::OriginFiles;
use super::policy::rules::Kind;
use super::policy::{fields, vary};
use super::pull::{Pull, Pulled};
use super::recall::Recall;
use super::report::Name;
use super::target::Target;
use super::url::Url;
use super::{manifest, marker};
use crate::engine::{Engine, OriginJob, Permit};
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
    pub(super) warnings: Throttle,
    pub(super) origin_files: RefCell<OriginFiles>,
    /// Bytes of bodies of unknown length that have been read ahead.
    pub(super) probing: Cell<usize>,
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
        let (recall, heads, warnings, origin_files, probing) = Default::default();
        Ok(Self(Rc::new(State {
            engine,
            recall,
            heads,
            via,
            settings,
            warnings,
            origin_files,
            probing,
        })))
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
    pub async fn serve_mesh(&self, job: OriginJob) {
        match job {
            OriginJob::Item(permit) => self.fetch_item(permit).await,
            OriginJob::Pieces(job) => {
                let fetched = match self.admit(job.file.key(), job.for_application) {
                    Ok((target, request)) => target.fetch_pieces(&job, request).await,
                    Err(refusal) => Err(refusal),
                };
                fetched.unwrap_or_else(|refusal| job.refuse(refusal));
            }
        }
    }

    async fn fetch_item(&self, permit: Permit) {
        let key = permit.key().clone();
        let (target, request) = match self.admit(&key, permit.is_for_reader()) {
            Ok(admitted) => admitted,
            Err(refusal) => return permit.refuse(refusal),
        };
        let (stale, reload, first_pieces) =
            (permit.stale(), permit.is_reload(), permit.first_pieces());
        let pulled = if self.is_whole_file(&target, &key) {
            let from_pieces = async |mut request: HeaderMap| {
                request.extend(reload.then(|| (header::CACHE_CONTROL, fields::value("no-cache"))));
                let answered = Box::pin(Lookup::new(&target, Method::GET, request).answer()).await;
                answered.map_err(|problem| OriginError::Protocol(problem.to_string()))
            };
            Pull::new(&target, key, stale, request, Some(permit.dispensable()))
                .run(from_pieces)
                .await
        } else {
            Pull::new(&target, key, stale, request, Some(permit)).ask_origin(first_pieces).await
        };
        match pulled {
            Pulled::Unreached(error) => target.warn_of_failure(&error),
            Pulled::Failing(response) => {
                target.warn_of_failure(&format!("it answered {}", response.status()))
            }
            Pulled::Shared(..) | Pulled::Unshared(_) => {}
        }
    }

    /// Whether `key` is the one by which a router that knows no pieces asks for a large file.
    fn is_whole_file(&self, target: &Target, key: &Key) -> bool {
        let marked = || self.engine.held(&target.key("").id()).as_ref().and_then(marker::read);
        manifest::names(key, &manifest::WHOLE)
            || !manifest::may_be_under(key) && marked().is_some_and(|it| it.has(&manifest::PIECES))
    }

    fn admit(&self, key: &Key, for_application: bool) -> Result<(Target, HeaderMap), Refusal> {
        let url = key.url().parse::<Url>().ok().filter(|url| url.as_str() == key.url());
        let target = Target::new(self, url.ok_or(Refusal::Forbidden)?);
        if !target.options().gateway && target.site().is_none() && !for_application {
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
