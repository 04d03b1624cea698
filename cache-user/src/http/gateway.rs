//! Fetching for other routers, as a gateway or as the server of a folder.

use std::rc::Rc;
use std::time::{Duration, Instant};

use cache_core::transfer::{Pass, PassPart};
use cache_core::{Key, Refusal};
use http::{HeaderMap, Method, StatusCode, header};
use tokio::sync::mpsc;

use super::fill::{FillOutcome, ItemFill, LargeFiles, VERSION_GONE};
use super::lookup::Lookup;
use super::policy::kinds::Kind;
use super::policy::{fields, vary};
use super::shared::Shared;
use super::target::Target;
use super::upstream::client::OriginError;
use super::url::Url;
use super::{alias, manifest, marker, pass};
use crate::engine::{Origin, OriginTask, PieceJob, WritePermit};

/// An origin that answers sooner is rather asked again, with the client's own header fields.
const SLOW: Duration = Duration::from_secs(2);

pub(super) struct Gateway {
    pub shared: Rc<Shared>,
    pub files: LargeFiles,
}

impl Origin for Gateway {
    fn fetch_item(&self, permit: WritePermit) -> OriginTask<'_, ()> {
        Box::pin(async move {
            match self.admit(permit.key(), permit.is_for_reader()) {
                Ok((target, _)) if target.asked.is_some() => alias::write(permit, &target.url),
                Ok((target, request)) => self.fill(&target, request, permit).await,
                Err(refusal) => permit.refuse(refusal),
            }
        })
    }

    fn fetch_pieces<'a>(&'a self, job: &'a PieceJob) -> OriginTask<'a, Result<(), Refusal>> {
        Box::pin(async move {
            let (target, request) = self.admit(job.file.key(), job.for_application)?;
            if target.asked.is_some() {
                return Err(VERSION_GONE);
            }
            self.files.fetch(&target, job, request).await
        })
    }

    fn pass<'a>(
        &'a self,
        pass: &'a Pass,
        parts: mpsc::Sender<PassPart>,
    ) -> OriginTask<'a, Result<(), Refusal>> {
        Box::pin(async move { pass::serve(self.target(pass.url(), false)?, pass, parts).await })
    }
}

impl Gateway {
    /// The target for a URL from the mesh, if this node may fetch that.
    fn target(&self, text: &str, for_application: bool) -> Result<Target, Refusal> {
        let url = text.parse::<Url>().ok().filter(|url| url.as_str() == text);
        let target = Target::new(&self.shared, url.ok_or(Refusal::Forbidden)?);
        let may_fetch = target.options().gateway || target.site().is_some() || for_application;
        may_fetch.then_some(target).ok_or(Refusal::Forbidden)
    }

    /// The target and the request that `key` stands for.
    fn admit(&self, key: &Key, for_application: bool) -> Result<(Target, HeaderMap), Refusal> {
        let mut target = self.target(key.url(), for_application)?;
        if let Some(asked) = &target.asked {
            self.shared.url_state.borrow_mut().set_asked_as(&target.url, asked.clone());
        }
        target.treatment.follow |= manifest::names(key, &fields::FOLLOW);
        let request =
            vary::request_of(key.variant()).filter(|_| target.treatment.kind != Kind::Direct);
        Ok((target, request.ok_or(Refusal::NotShareable)?))
    }

    async fn fill(&self, target: &Target, request: HeaderMap, permit: WritePermit) {
        let (key, stale) = (permit.key().clone(), permit.stale());
        let (reload, first_pieces) = (permit.is_reload(), permit.first_pieces());
        let is_whole_file = self.is_whole_file(target, &key);
        let permit = Some(if is_whole_file { permit.dispensable() } else { permit });
        let (began, refused, is_entire) =
            (Instant::now(), &self.shared.refused, first_pieces.is_none());
        refused.remove(&target.url);
        let fill = ItemFill::new(target, &self.files, key, stale, request.clone(), permit);
        let from_pieces = async |mut request: HeaderMap| {
            request.extend(reload.then(|| (header::CACHE_CONTROL, fields::value("no-cache"))));
            let mut lookup = Lookup::new(target, &self.files, Method::GET, request);
            Box::pin(lookup.answer())
                .await
                .map_err(|error| OriginError::Protocol(error.to_string()))
        };
        let outcome = if is_whole_file {
            fill.run(from_pieces).await
        } else {
            fill.ask_origin(first_pieces).await
        };
        match outcome {
            FillOutcome::Unreached(error) => {
                target.warn_of_failure(&error);
                refused.insert(&target.url, request, None);
            }
            FillOutcome::Failing(response) => {
                target.warn_of_failure(&format!("it answered {}", response.status()));
                refused.insert(&target.url, request, Some(response));
            }
            FillOutcome::Unshared(response)
                if response.status() == StatusCode::OK && is_entire && began.elapsed() >= SLOW =>
            {
                refused.insert(&target.url, request, Some(response));
            }
            FillOutcome::Shared(..) | FillOutcome::Unshared(_) => {}
        }
    }

    /// Whether `key` is the one by which a router that knows no pieces asks for a large file.
    fn is_whole_file(&self, target: &Target, key: &Key) -> bool {
        let marked =
            || self.shared.cache.stored(&target.key("").id()).as_ref().and_then(marker::read);
        manifest::names(key, &manifest::WHOLE)
            || !manifest::may_be_under(key) && marked().is_some_and(|it| it.has(&manifest::PIECES))
    }
}
