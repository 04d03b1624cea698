//! Variants that a request needs although the origin's Vary does not say so.

use cache_core::Key;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::Lookup;
use crate::engine::Item;
use crate::message::payload::Payload;
use crate::proxy::items::manifest;
use crate::rules::treatment::Follow;
use crate::rules::unkeyed::ASKED_WITH;
use crate::rules::vary::Selecting;
use crate::rules::{fields, redirects};

impl Lookup<'_> {
    /// If `item` was fetched without something that this request needs, the fields that select a
    /// variant which has that. They are always more than the item's own.
    pub(super) fn narrower(&self, item: &Item) -> Option<Selecting> {
        let (key, origin) = (item.head().key(), self.other_site());
        // The gateway may not know that this router has a mirror or a rule for the URL.
        let may_follow = redirects::is_redirect(item.head().status())
            && self.target.follows_for_client() >= Follow::Shareable
            && !manifest::names(key, &fields::FOLLOW);
        // Object stores send the fields for CORS, Vary too, only to a request that has Origin.
        let origin = origin.filter(|_| !manifest::names(key, &header::ORIGIN));
        let stored = (may_follow || origin.is_some()).then(|| self.target.read(item));
        let stored = stored.filter(|stored| !stored.headers.contains_key(fields::ALIAS))?;

        let allowed = stored.headers.get(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        let follow = may_follow && self.leads_on(stored.status, &stored.headers);
        // With a digest, it is used only for the Origin that it was fetched with.
        let cors = !stored.headers.contains_key(ASKED_WITH)
            && origin.is_some_and(|own| allowed.is_none_or(|it| it != "*" && it != own));
        if cors && stored.status == StatusCode::OK {
            self.target.state.url_state.borrow_mut().set_wants_origin(&self.target.url, true);
        }
        (follow || cors).then(|| extended(key.variant(), follow, cors))
    }

    /// The fields to begin with at an origin whose other files needed Origin. Fetching the file
    /// without it first would bring it across the mesh twice.
    pub(super) fn expected_variant(&self) -> Option<Selecting> {
        let wanted = || self.target.state.url_state.borrow().wants_origin(&self.target.url);
        (self.other_site().is_some() && wanted()).then(|| extended("", false, true))
    }

    /// The request's Origin, unless that is the very site that it is sent to.
    fn other_site(&self) -> Option<&HeaderValue> {
        let host = || self.request.get(header::HOST).map(HeaderValue::as_bytes);
        let is_own =
            |site: &[u8]| site.strip_prefix(b"http://").is_some_and(|it| Some(it) == host());
        self.request.get(header::ORIGIN).filter(|site| !is_own(site.as_bytes()))
    }

    /// The key to ask for next, if this node's own fetch gave a redirect that only this client
    /// wants followed.
    pub(super) fn followed_key(&self, response: &Response<Payload>) -> Option<Key> {
        let key = self.key.as_ref().filter(|key| !manifest::names(key, &fields::FOLLOW))?;
        let wanted = redirects::is_redirect(response.status().as_u16())
            && self.target.follows_for_client() >= Follow::Shareable
            && self.target.follows_for_client() > self.target.treatment.follow
            && !response.headers().contains_key(fields::UNFOLLOWED)
            && !response.headers().contains_key(fields::ALIAS)
            && self.leads_on(response.status(), response.headers());
        let variant =
            wanted.then(|| extended(key.variant(), true, false).variant(&self.request))?;
        Some(self.target.key(&variant?))
    }

    fn leads_on(&self, status: StatusCode, response: &HeaderMap) -> bool {
        let mut chain = redirects::Chain::new(
            self.target.url.clone(),
            HeaderMap::new(),
            self.target.follows_for_client(),
        );
        chain.follow(status, response) == Ok(true)
    }
}

fn extended(variant: &str, follow: bool, cors: bool) -> Selecting {
    let mut selecting = Selecting::of_variant(variant);
    // No marker will say what the response varies on, or whether it is a large file.
    selecting.add(header::ACCEPT_ENCODING);
    selecting.add(manifest::PIECES);
    if follow {
        selecting.add(fields::FOLLOW);
    }
    if cors {
        selecting.add(header::ORIGIN);
        selecting.add(header::ACCESS_CONTROL_REQUEST_HEADERS);
        selecting.add(header::ACCESS_CONTROL_REQUEST_METHOD);
    }
    selecting
}
