//! A URL as this node's settings see it: its rule, who may be connected to for it, and who answers it.

use std::fmt::Display;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use cache_core::Key;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use tracing::warn;

use super::manifest;
use super::options::{Options, Site};
use super::payload::Payload;
use super::policy::directives::Role;
use super::policy::fields;
use super::policy::reuse::Stored;
use super::policy::rules::Treatment;
use super::policy::storing::{self, Candidate};
use super::shared::{Settings, Shared};
use super::upstream::client::OriginError;
use super::upstream::folder;
use super::upstream::guard::Reach;
use super::url::Url;
use crate::engine::Item;

const USER_AGENT: &str = concat!("cache-user/", env!("CARGO_PKG_VERSION"));

#[derive(Clone)]
pub(super) struct Target {
    pub shared: Rc<Shared>,
    pub url: Url,
    pub treatment: Treatment,
    /// It depends on the URL, so that an item is the same by proxy and by mirror.
    pub role: Role,
    settings: Rc<Settings>,
}

impl Target {
    pub(super) fn new(shared: &Rc<Shared>, url: Url) -> Self {
        let settings = shared.settings();
        let mirrored = settings.options.mirrors.iter().any(|mirror| mirror.covers(&url));
        Self {
            shared: Rc::clone(shared),
            treatment: Treatment::of(&url, &settings.options.rules),
            role: if mirrored { Role::Mirror } else { Role::Proxy },
            url,
            settings,
        }
    }

    pub(super) fn options(&self) -> &Options {
        &self.settings.options
    }

    pub(super) fn key(&self, variant: &str) -> Key {
        Key::new(self.url.as_str(), variant)
    }

    /// The folder that this node publishes the URL from, if it does.
    pub(super) fn site(&self) -> Option<&Site> {
        let sites = &self.options().serve;
        sites.iter().find(|site| self.url.port() == 80 && site.host == self.url.host())
    }

    /// An item's head, under this node's rules.
    pub(super) fn read(&self, item: &Item) -> Stored {
        let head = item.head();
        let mut status =
            StatusCode::from_u16(head.status()).ok().filter(|status| !status.is_informational());
        let mut headers = fields::decode(&head.fields());
        if manifest::is_manifest(item) {
            status = Some(StatusCode::OK);
            manifest::restore_fields(head.key(), &mut headers);
        }
        let pinned = self.treatment.pinned.filter(|_| status == Some(StatusCode::OK));
        let (mut lifetime, mut grace) = (pinned.unwrap_or(head.lifetime().0), head.grace().0);
        // The first release, as a gateway or in this store, gave the whole guess as the lifetime.
        if pinned.is_none() && storing::is_long_guess(self.treatment.kind, &headers, lifetime) {
            (lifetime, grace) = (storing::UNKNOWN_LIFETIME, lifetime - storing::UNKNOWN_LIFETIME);
        }
        Stored {
            grace: Duration::from_secs(grace.into()),
            status: status.unwrap_or(StatusCode::BAD_GATEWAY),
            headers,
            lifetime: Duration::from_secs(lifetime.into()),
            age: head.lifetime().age(item.remaining()),
            role: self.role,
        }
    }

    /// A response to a GET of the URL, to be judged.
    pub(super) fn candidate<'a>(
        &self,
        request: &'a HeaderMap,
        status: StatusCode,
        response: &'a HeaderMap,
    ) -> Candidate<'a> {
        Candidate { request, status, response, treatment: self.treatment, role: self.role }
    }

    /// Logs why the origin failed another router, which is told only that it did.
    pub(super) fn warn_of_failure(&self, why: &dyn Display) {
        if self.shared.warnings.permits() {
            warn!("cannot fetch from {} for the mesh: {why}", self.url.host());
        }
    }

    /// Asks the folder or the origin.
    pub(super) async fn send(
        &self,
        method: &Method,
        mut headers: HeaderMap,
        body: Payload,
    ) -> Result<Response<Payload>, OriginError> {
        let mut response = if let Some(site) = self.site() {
            folder::respond(&site.folder, method, &self.url, &headers).await
        } else {
            let reach = match self.role {
                Role::Mirror => Reach::Anywhere,
                Role::Proxy => Reach::PublicAnd(&self.options().allow_origin),
            };
            headers.remove(fields::STORY);
            fields::strip_internal(&mut headers);
            headers.append(header::VIA, self.shared.via.clone());
            headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
            let sent = self.settings.origins.send(method, &self.url, &headers, body, reach).await;
            let mut response =
                sent.inspect_err(|error| tracing::debug!(url = ?self.url.as_str(), %error))?;
            fields::strip_internal(response.headers_mut());
            self.shared.url_state.borrow_mut().set_silent(&self.url, false);
            response
        };
        if !response.headers().contains_key(header::DATE) {
            let now = fields::date_value(SystemTime::now());
            response.headers_mut().extend(now.map(|date| (header::DATE, date)));
        }
        Ok(response)
    }
}
