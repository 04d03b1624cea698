//! A URL as this node's settings see it: its rule, and what it is stored under.

use std::fmt::Display;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use cache_core::Key;
use cache_core::pieces::File;
use cache_core::sources::Outlook;
use http::{HeaderMap, StatusCode};
use log::warn;

use super::items::manifest;
use super::options::ProxyOptions;
use super::state::{ProxySettings, ProxyState};
use crate::engine::Item;
use crate::message::interim::Interim;
use crate::rules::directives::Role;
use crate::rules::fields;
use crate::rules::kinds::FileKind;
use crate::rules::mirrors::Site;
use crate::rules::packages::registries::{Nature, Resource};
use crate::rules::packages::spelling;
use crate::rules::reuse::StoredHead;
use crate::rules::storing::{self, Candidate};
use crate::rules::treatment::{self, Follow, Treatment};
use crate::rules::unkeyed::Unkeyed;
use crate::rules::url::Url;
use crate::rules::vary::Selecting;
use crate::upstream::client::Logins;
use crate::upstream::contact;

#[derive(Clone)]
pub(crate) struct Target {
    pub state: Rc<ProxyState>,
    /// What it is stored under.
    pub url: Url,
    /// What the client asked for, if a rule stores that under another URL.
    pub asked: Option<Url>,
    /// Only another router says that `asked` and `url` are the same.
    pub by_alias: bool,
    pub treatment: Treatment,
    /// Set if it is a mirrored registry's.
    pub resource: Option<Resource>,
    /// The client came by a path of the proxy, and would leave that if it were redirected.
    pub by_path: bool,
    /// It depends on the URL, so that an item is the same by proxy and by mirror.
    pub role: Role,
    pub settings: Rc<ProxySettings>,
    /// Where interim responses go, if a client takes them.
    pub interim: Option<Interim>,
    /// The client's own connections, if the request logs one in or goes on one that is.
    pub logins: Option<Logins>,
    /// The request is a client's, and not the cache's own.
    pub for_client: bool,
    /// The address that an intercepted client connected to.
    pub dialled: Option<IpAddr>,
    /// The request goes on with a download, so it is worth waiting for even in an outage.
    pub is_patient: bool,
}

impl Target {
    pub(crate) fn new(state: &Rc<ProxyState>, url: Url) -> Self {
        let settings = state.settings();
        let ProxyOptions { mirrors, rules, .. } = &settings.options;
        let mirrored = mirrors.iter().any(|mirror| mirror.covers(&url));
        // An earlier release may have pinned it under the other spelling.
        let is_pinned = || state.cache.is_pinned(&Key::new(url.as_str(), "").id());
        let url = spelling::usual(&url).filter(|_| !is_pinned()).unwrap_or(url);
        let (url, asked) = match treatment::stored_as(rules, &url) {
            Some(stored) => (stored, Some(url)),
            None => (url, None),
        };
        let target = Self {
            state: Rc::clone(state),
            treatment: Treatment::of(&url, rules, mirrored),
            resource: None,
            role: if mirrored { Role::Mirror } else { Role::Proxy },
            url,
            asked,
            settings,
            interim: None,
            logins: None,
            for_client: false,
            dialled: None,
            is_patient: false,
            by_alias: false,
            by_path: false,
        };
        target.sorted_by(&HeaderMap::new())
    }

    /// The same, as a registry's if its URL or `request` shows it to be one.
    pub(crate) fn sorted_by(mut self, request: &HeaderMap) -> Self {
        self.resource = self.resource_for(request);
        if let Some(resource) = self.resource {
            self.treatment =
                self.treatment.as_registry(resource.kind(), &self.url, &self.options().rules);
        }
        self
    }

    pub(crate) fn resource_for(&self, request: &HeaderMap) -> Option<Resource> {
        let url = self.as_asked();
        let sort = || self.state.mirror_of(url, |mirror| Resource::of(url, mirror, request));
        self.resource.or_else(sort).filter(|_| self.site().is_none())
    }

    pub(crate) fn is_pointer(&self) -> bool {
        self.resource.is_some_and(|it| it.nature == Nature::Pointer)
    }

    /// The same request, which the gateway stores under `url`.
    pub(crate) fn stored_as(self, url: Url) -> Self {
        // The origin has that file under its own URL too.
        if self.is_pointer() && url.origin() == self.url.origin() {
            let Self { state, interim, for_client, by_path, .. } = self;
            return Self { interim, for_client, by_path, ..Self::new(&state, url) };
        }
        let mut treatment = Treatment::of(&url, &self.options().rules, false);
        treatment.follow = treatment.follow.max(self.treatment.follow);
        Self { asked: self.asked.or(Some(self.url)), url, treatment, by_alias: true, ..self }
    }

    /// The URL as the client knows it.
    pub(crate) fn as_asked(&self) -> &Url {
        self.asked.as_ref().unwrap_or(&self.url)
    }

    /// What the model of health calls its origin.
    pub(crate) fn origin_name(&self) -> String {
        contact::name(self.as_asked().host(), self.as_asked().port())
    }

    pub(crate) fn outlook(&self) -> Outlook {
        self.state.cache.outlook(self.url.as_str(), &self.origin_name())
    }

    /// The gateway has `reached` the origin, or has taken long to find that it cannot.
    pub(crate) fn hear_through_server(&self, reached: bool) {
        self.state.cache.hear_through_server(self.url.as_str(), &self.origin_name(), reached);
    }

    /// Whether the mesh is to be asked for a pinned version before `item` is served in an outage. A
    /// pinned index has all its files, and a pinned file all its pieces.
    pub(crate) fn may_yield_to_pin(&self, item: &Item) -> bool {
        let cache = &self.state.cache;
        let is_partial = |file: File| {
            cache.measure(&file).body_len().is_none_or(|len| !cache.is_held_nearby(&file, 0..len))
        };
        let known = self.state.url_state.borrow().pinned_elsewhere(&self.url);
        !cache.is_pinned(&item.head().key().id())
            && known.is_none_or(|pinned| pinned.is_some_and(|it| Some(it) != item.content()))
            && (self.treatment.kind == FileKind::Index
                || manifest::read(item).is_some_and(is_partial))
    }

    /// The redirects that this client wants followed, even if other clients of the URL do not.
    pub(crate) fn follows_for_client(&self) -> Follow {
        let by_path = self.by_path.then(|| Treatment::of(&self.url, &self.options().rules, true));
        self.treatment.follow.max(by_path.map_or(Follow::None, |it| it.follow))
    }

    /// The same, with at least these redirects followed.
    pub(crate) fn following(mut self, follow: Follow) -> Self {
        self.treatment.follow = self.treatment.follow.max(follow);
        self
    }

    /// The same for a request of the cache's own, which no client has spelt.
    pub(crate) fn as_own(&self) -> Self {
        let (url, asked) = (self.url.clone(), self.asked.clone());
        let (url, asked) = (url.without_dot_segments(), asked.map(Url::without_dot_segments));
        Self { url, asked, for_client: false, ..self.clone() }
    }

    /// The same, with redirects followed if the variant of `key` says so.
    pub(crate) fn for_key(self, key: &Key) -> Self {
        if manifest::names(key, &fields::FOLLOW) { self.following(Follow::All) } else { self }
    }

    pub(crate) fn options(&self) -> &ProxyOptions {
        &self.settings.options
    }

    pub(crate) fn key(&self, variant: &str) -> Key {
        Key::new(self.url.as_str(), variant)
    }

    /// The folder that this node publishes the URL from, if it does.
    pub(crate) fn site(&self) -> Option<&Site> {
        self.options().site(&self.url)
    }

    /// An item's head, under this node's rules.
    pub(crate) fn read(&self, item: &Item) -> StoredHead {
        let head = item.head();
        let mut status =
            StatusCode::from_u16(head.status()).ok().filter(|status| !status.is_informational());
        let mut headers = fields::decode(&head.fields());
        headers.remove(fields::ALIAS);
        if head.fields().starts_with(fields::ALIAS_LINE.as_bytes()) {
            headers.insert(fields::ALIAS, 1.into());
        }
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
        StoredHead {
            grace: Duration::from_secs(grace.into()),
            status: status.unwrap_or(StatusCode::BAD_GATEWAY),
            headers,
            lifetime: Duration::from_secs(lifetime.into()),
            age: head.lifetime().age(item.remaining()),
            role: self.role,
        }
    }

    /// A response to a GET of the URL, to be judged.
    pub(crate) fn candidate<'a>(
        &self,
        request: &'a HeaderMap,
        status: StatusCode,
        response: &'a HeaderMap,
    ) -> Candidate<'a> {
        let (treatment, role, trusts_vary) = (self.treatment, self.role, self.trusts_vary());
        Candidate { request, status, response, treatment, role, trusts_vary }
    }

    /// On a mirror's path, the router that defines it stands in for the origin, as a CDN does.
    pub(crate) fn trusts_vary(&self) -> bool {
        self.by_path && self.role == Role::Mirror
    }

    /// The fields of `request` that are not among the `keyed`.
    pub(crate) fn unkeyed<'a>(&self, request: &'a HeaderMap, keyed: &Selecting) -> Unkeyed<'a> {
        Unkeyed::of(request, keyed, self.trusts_vary())
    }

    /// Whether the origin is first asked without the client's own fields, so that one answer serves
    /// everybody.
    pub(crate) fn is_asked_neutrally(&self) -> bool {
        self.site().is_some()
            || self.treatment.is_static() && !self.state.url_state.borrow().is_personal(&self.url)
    }

    /// Logs why the origin failed another router, which is told only that it did.
    pub(crate) fn warn_of_failure(&self, why: &dyn Display) {
        if self.state.warnings.permits() {
            warn!("cannot fetch from {} for the mesh: {why}", self.url.host());
        }
    }
}
