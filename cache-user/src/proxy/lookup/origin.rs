//! Asking the origin from this node.

use cache_core::{Key, Refusal};
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::sync::oneshot;

use super::miss::{MissError, WayOutcome, unless_failed};
use super::{Lookup, uncached};
use crate::engine::WritePermit;
use crate::message::payload::Payload;
use crate::proxy::cache_status::{self, Forwarded};
use crate::proxy::fill::item::{self, FillOutcome, ItemFill};
use crate::proxy::target::Target;
use crate::rules::packages::impostors;
use crate::rules::storing::{self, Identity};
use crate::rules::{fields, vary};
use crate::runtime::task;

impl Lookup<'_> {
    /// Others may be waiting for what comes of `permit`.
    pub(super) async fn ask_origin(&mut self, permit: Option<WritePermit>) -> WayOutcome {
        let Target { state, url, treatment, by_alias, .. } = self.target;
        let follows_alone = self.target.follows_for_client() > treatment.follow
            && (state.url_state.borrow().is_unshareable(url)
                || Identity::of(&self.request) != Identity::Anonymous);
        // What comes from one URL is not stored under another on a third party's word.
        if *by_alias || permit.is_none() && (self.method == Method::HEAD || follows_alone) {
            permit.into_iter().for_each(|permit| permit.refuse(Refusal::NotShareable));
            return self.forward().await;
        }
        let Some(outcome) = self.fill(self.request.clone(), permit).await else {
            return self.forward().await;
        };
        match outcome {
            FillOutcome::Shared(item, withheld) => {
                let Ok(mut response) = self.deliver(item, self.fetched()).await else {
                    return self.forward().await;
                };
                response.headers_mut().extend(withheld);
                Ok(response)
            }
            FillOutcome::Unshared(response) => Ok(self.passed(response)),
            FillOutcome::Failing(response) => Err(MissError::Failing(self.passed(response))),
            FillOutcome::Unreached(error) => Err(MissError::Unreached(error)),
        }
    }

    /// For a file that is probably the same without the client's credential, and can then be shared.
    pub(super) async fn ask_origin_without_secrets(&mut self, permit: WritePermit) -> WayOutcome {
        if !self.target.is_asked_neutrally() || self.target.by_alias || self.method == Method::HEAD
        {
            return self.ask_origin(Some(permit)).await;
        }
        let variant = self.key.as_ref().map_or("", Key::variant);
        let request = vary::conform(self.for_anybody(), variant).ok_or(MissError::Unfit)?;
        match self.fill(request, Some(permit)).await {
            Some(FillOutcome::Shared(item, _))
                if self.key.as_ref() == Some(item.head().key())
                    && self.fits_client(&self.target.read(&item)) =>
            {
                self.deliver(item, self.fetched()).await.or(Err(MissError::Unfit))
            }
            Some(FillOutcome::Unreached(error)) => Err(MissError::Unreached(error)),
            _ => {
                self.note_personal();
                self.find_held();
                Err(MissError::Unfit)
            }
        }
    }

    /// `None` if no item can be for this request.
    async fn fill(
        &mut self,
        mut request: HeaderMap,
        permit: Option<WritePermit>,
    ) -> Option<FillOutcome> {
        if self.method == Method::HEAD {
            request = vary::whole_request(&request);
        }
        let stale = permit.as_ref().map_or_else(|| self.held.clone(), WritePermit::stale);
        let (key, is_awaited) = (self.key.clone()?, permit.is_some());
        let mut fill = ItemFill::new(self.target, self.files, key, stale, request, permit);
        fill.first_pieces = self.first_pieces();
        if !is_awaited {
            return Box::pin(fill.ask_origin(std::future::pending::<()>())).await;
        }
        // In a task of its own, so that it goes on for the others if this client hangs up.
        let (mut sender, outcome) = oneshot::channel();
        task::spawn(async move {
            if let Some(outcome) = fill.ask_origin(sender.closed()).await {
                _ = sender.send(outcome);
            }
        });
        outcome.await.ok()
    }

    /// Sends the request just as it came, and stores nothing.
    async fn forward(&self) -> WayOutcome {
        let forwarded =
            uncached::directly(self.target, &self.method, self.request.clone(), Payload::EMPTY);
        let response = unless_failed(forwarded.await.map_err(MissError::Unreached)?)?;
        if self.method == Method::HEAD
            && response.status() == StatusCode::OK
            && !self.target.by_alias
            && !response.headers().contains_key(fields::UNSHARED)
            && !(storing::is_page(response.headers()) && impostors::is_never_page(&self.target.url))
            && let Some(held) = &self.held
        {
            let request = vary::whole_request(&self.request);
            item::update_from_head(
                self.target,
                self.files,
                held,
                request,
                response.headers(),
                self.began,
            );
        }
        Ok(response)
    }

    fn passed(&self, mut response: Response<Payload>) -> Response<Payload> {
        // No part that was fetched with a credential could have been kept.
        let is_bypass = response.status() == StatusCode::PARTIAL_CONTENT
            && Identity::of(&self.request) != Identity::Anonymous;
        let why = if is_bypass { Forwarded::Bypass } else { self.why() };
        cache_status::passed(self.target.state.name(), why, &mut response);
        response
    }
}
