//! Fetching for other routers, as a gateway or as the server of a folder.

use std::rc::Rc;
use std::time::Duration;

use cache_core::pieces::MAX_WHOLE_BODY;
use cache_core::sources::{self, Fault};
use cache_core::transfer::{Pass, PassPart};
use cache_core::{Key, Refusal};
use http::{HeaderMap, Method, header};
use tokio::sync::mpsc;

use super::fill::item::{FillOutcome, ItemFill};
use super::fill::pieces::LargeFiles;
use super::fill::stream::VERSION_GONE;
use super::items::{manifest, mirror_list, url_alias, vary_marker};
use super::lookup::Lookup;
use super::state::claims::Repeat;
use super::state::{ProxySettings, ProxyState};
use super::target::Target;
use super::via_gateway::attachment::{self, Attachment, Order};
use super::via_gateway::unshared;
use crate::engine::{Origin, OriginTask, PieceJob, WritePermit};
use crate::message::interim::Interim;
use crate::net::guard::Reach;
use crate::rules::kinds::FileKind;
use crate::rules::url::Url;
use crate::rules::{fields, vary};
use crate::upstream::error::OriginError;

pub(crate) struct Gateway {
    pub state: Rc<ProxyState>,
    pub files: LargeFiles,
}

impl Origin for Gateway {
    fn fetch_item(&self, permit: WritePermit) -> OriginTask<'_, ()> {
        Box::pin(async move {
            let _memory = match super::state::admission::for_other_router(&self.state.cache) {
                Ok(memory) => memory,
                Err(refusal) => return permit.refuse(refusal),
            };
            match self.admit(permit.key(), permit.is_for_reader()) {
                Ok((target, _)) if target.url.as_str() != permit.key().url() => {
                    url_alias::write(permit, &target.url)
                }
                Ok((target, request)) => Box::pin(self.fill(target, request, permit)).await,
                Err(refusal) => permit.refuse(refusal),
            }
        })
    }

    fn fetch_pieces<'a>(&'a self, job: &'a PieceJob) -> OriginTask<'a, Result<(), Refusal>> {
        Box::pin(async move {
            let (target, request) = self.admit(job.file.key(), job.for_application)?;
            if target.url.as_str() != job.file.key().url() {
                return Err(VERSION_GONE);
            }
            self.files.fetch(&target, job, request).await
        })
    }

    fn check<'a>(
        &'a self,
        origin: &'a sources::Origin,
        attempts: u32,
    ) -> OriginTask<'a, Result<Duration, Fault>> {
        Box::pin(async move {
            let ProxySettings { options, origins } = &*self.state.settings();
            origins.connector.check(origin, attempts, Reach::PublicAnd(&options.allow_origin)).await
        })
    }

    fn pass<'a>(
        &'a self,
        pass: &'a Pass,
        parts: mpsc::Sender<PassPart>,
    ) -> OriginTask<'a, Result<(), Refusal>> {
        Box::pin(async move {
            match pass.url() {
                unshared::PORTAL => unshared::serve_question(&self.state, pass, parts).await,
                url => unshared::serve(self.target(url, false)?, pass, parts).await,
            }
        })
    }
}

impl Gateway {
    /// The target for a URL from the mesh, if this node may fetch that.
    fn target(&self, text: &str, for_application: bool) -> Result<Target, Refusal> {
        let url = text.parse::<Url>().ok().filter(|url| url.as_str() == text);
        let target = Target::new(&self.state, url.ok_or(Refusal::Forbidden)?);
        let may_fetch = target.options().gateway
            || target.site().is_some()
            || mirror_list::is_of_folders(target.url.host())
            || for_application;
        may_fetch.then_some(target).ok_or(Refusal::Forbidden)
    }

    /// The target and the request that `key` stands for.
    fn admit(&self, key: &Key, for_application: bool) -> Result<(Target, HeaderMap), Refusal> {
        let mut target = self.target(key.url(), for_application)?;
        // Only what may be shared comes of this, so one client's URL can serve for another's.
        let url_state = &mut self.state.url_state.borrow_mut();
        match &target.asked {
            Some(asked) => url_state.set_asked_as(&target.url, asked.clone()),
            None => target.asked = url_state.last_asked_as(&target.url),
        }
        let target = target.for_key(key);
        let request =
            vary::request_of(key.variant()).filter(|_| target.treatment.kind != FileKind::Direct);
        Ok((target, request.ok_or(Refusal::NotShareable)?))
    }

    /// `request` is what the key stands for.
    async fn fill(&self, target: Target, request: HeaderMap, permit: WritePermit) {
        let key = permit.key().clone();
        if self.is_whole_file(&target, &key) {
            return self.fill_from_pieces(&target, request, permit).await;
        }
        let attached = Some(permit.attachment()).filter(|it| !it.is_empty());
        let attached = attached.or_else(|| self.state.deposits.take(key.url()));
        match attached.and_then(|bytes| Attachment::decode(key.url(), &bytes)) {
            Some(attachment) => self.fill_for_client(target, attachment, permit).await,
            // A pull for what has just broken off. Its client's own request is the one to repeat.
            None if self.state.url_state.borrow().has_just_broken(&target.url) => {
                permit.refuse(Refusal::OriginFailed);
            }
            None => {
                let outcome = self
                    .item_fill(&target, request, permit)
                    .ask_origin(std::future::pending::<()>());
                outcome.await.iter().for_each(|outcome| warn_if_failed(&target, outcome));
            }
        }
    }

    fn item_fill(&self, target: &Target, request: HeaderMap, permit: WritePermit) -> ItemFill {
        let (key, stale, first_pieces) =
            (permit.key().clone(), permit.stale(), permit.first_pieces());
        let mut fill = ItemFill::new(target, &self.files, key, stale, request, Some(permit));
        fill.first_pieces = first_pieces;
        fill
    }

    /// Sends the request of another router's client, and holds for it what may not be shared.
    async fn fill_for_client(&self, target: Target, attachment: Attachment, permit: WritePermit) {
        let (Attachment { order, ticket, request }, key) = (attachment, permit.key().clone());
        let ProxyState { claims, cache, .. } = &*self.state;
        let request = vary::conform(request, key.variant());
        let Some(request) = request.filter(|it| order != Order::Refuse && !self.state.is_loop(it))
        else {
            return permit.refuse(Refusal::NotShareable);
        };
        let known = match claims.repeat(ticket, &key) {
            Repeat::Unshared => return permit.refuse(Refusal::NotShareable),
            Repeat::Stored(item) => item.for_client(true).await.ok().filter(|it| it.is_whole()),
            Repeat::New => permit.stale().filter(|item| match vary_marker::read(item) {
                // The variant can be validated, and the bare URL cannot.
                Some(selecting) => selecting.variant(&request).is_some_and(|variant| {
                    key.variant().is_empty() && cache.stored(&target.key(&variant).id()).is_some()
                }),
                None => manifest::read(item).is_some_and(|file| {
                    order == Order::Confirm && self.files.can_complete(cache, &cache.measure(&file))
                }),
            }),
        };
        if let Some(item) = known {
            permit.serve_stale(item);
            return;
        }

        let mut target = attachment::adopt(Target { asked: None, ..target }, &request);
        if let Some(asked) = &target.asked {
            self.state.url_state.borrow_mut().set_asked_as(&target.url, asked.clone());
        }
        let mut held = claims.open(ticket, target.interim.insert(Interim::default()).clone());
        let mut fill = self.item_fill(&target, request, permit);
        fill.ticket = Some(ticket);
        let Some(outcome) = fill.ask_origin(held.closed()).await else {
            return claims.close(ticket);
        };
        warn_if_failed(&target, &outcome);
        let unshared = match outcome {
            FillOutcome::Shared(item, withheld) => {
                let comes_back = claims.expects_claim(ticket) || *item.head().key() != key;
                if !comes_back && withheld.is_empty() {
                    return claims.close(ticket);
                }
                // To hold a longer one would stall it for its other readers.
                let is_short = item.body_len().is_some_and(|len| len <= MAX_WHOLE_BODY);
                return claims.stored(ticket, (comes_back && is_short).then_some(item), withheld);
            }
            FillOutcome::Unshared(response) | FillOutcome::Failing(response) => Ok(response),
            FillOutcome::Unreached(error) => Err(unshared::refusal(&error)),
        };
        claims.expect_claim(ticket);
        _ = held.send(unshared);
    }

    /// Puts a large file together for a router that knows no pieces.
    async fn fill_from_pieces(&self, target: &Target, request: HeaderMap, permit: WritePermit) {
        let reload = permit.is_reload();
        let from_pieces = async |mut request: HeaderMap, _| {
            request.extend(reload.then(|| (header::CACHE_CONTROL, fields::value("no-cache"))));
            let mut lookup = Lookup::new(target, &self.files, Method::GET, request);
            let answered = Box::pin(lookup.answer()).await;
            let mut response =
                answered.map_err(|error| OriginError::Protocol(error.to_string()))?;
            response.headers_mut().remove(header::CACHE_STATUS);
            Ok(response)
        };
        let outcome = self.item_fill(target, request, permit.dispensable()).run(from_pieces).await;
        warn_if_failed(target, &outcome);
    }

    /// Whether `key` is the one by which a router that knows no pieces asks for a large file.
    fn is_whole_file(&self, target: &Target, key: &Key) -> bool {
        let marked =
            || self.state.cache.stored(&target.key("").id()).as_ref().and_then(vary_marker::read);
        manifest::names(key, &manifest::WHOLE)
            || !manifest::may_be_under(key) && marked().is_some_and(|it| it.has(&manifest::PIECES))
    }
}

fn warn_if_failed(target: &Target, outcome: &FillOutcome) {
    match outcome {
        FillOutcome::Unreached(error) => target.warn_of_failure(error),
        FillOutcome::Failing(response) => {
            target.warn_of_failure(&format!("it answered {}", response.status()));
        }
        FillOutcome::Shared(..) | FillOutcome::Unshared(_) => {}
    }
}
