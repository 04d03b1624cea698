//! Following redirects, so that the result can be kept under the URL that was asked for.

use std::time::SystemTime;

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderValue};

use super::directives::{Directives, Role};
use super::fields;
use super::kinds::FileKind;
use super::storing::{self, Identity, UNKNOWN_LIFETIME};
use super::treatment::Follow;
use super::url::Url;

pub(crate) const MAX_HOPS: usize = 10;

/// The redirects that one request has followed so far.
pub(crate) struct Chain {
    start: Url,
    follow: Follow,
    /// Where it has got to.
    pub url: Url,
    pub request: HeaderMap,
    hops: usize,
    /// Seconds for which all of them say that they lead here.
    lifetime: Option<u32>,
    /// One of them is temporary, and does not say for how long.
    may_change: bool,
    pub is_private: bool,
    /// The Vary fields of all of them.
    vary: Vec<HeaderValue>,
    /// The one that first led to another origin, or else the first.
    departure: Option<(StatusCode, HeaderMap)>,
    has_departed: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooMany;

pub(crate) fn is_redirect(status: u16) -> bool {
    matches!(status, 301..=303 | 307 | 308)
}

impl Chain {
    pub(crate) fn new(url: Url, request: HeaderMap, follow: Follow) -> Self {
        Self {
            start: url.clone(),
            follow,
            url,
            hops: 0,
            lifetime: None,
            may_change: false,
            is_private: Identity::of(&request) != Identity::Anonymous,
            request,
            vary: Vec::new(),
            departure: None,
            has_departed: false,
        }
    }

    /// Moves on if the response is a redirect that may be followed, and says whether it did.
    pub(crate) fn follow(
        &mut self,
        status: StatusCode,
        response: &HeaderMap,
    ) -> Result<bool, TooMany> {
        let location = response.get(header::LOCATION).filter(|_| is_redirect(status.as_u16()));
        let Some(next) = location.and_then(|it| self.url.join(it.to_str().ok()?).ok()) else {
            return Ok(false);
        };
        let said = Directives::of_response(response, Role::Proxy);
        let is_private = said.private || said.no_store;
        if !self.may_go_to(&next, is_private, response) {
            return Ok(false);
        }
        if self.hops == MAX_HOPS || next.as_spelt() == self.url.as_spelt() {
            return Err(TooMany);
        }
        let departs = next.origin() != self.url.origin();
        if departs {
            fields::retain(&mut self.request, |name| !fields::is_secret(name));
        }
        if self.hops == 0 || departs && !self.has_departed {
            let mut redirect = response.clone();
            redirect.remove(header::CONTENT_LENGTH);
            self.annotate(FileKind::Plain, &mut redirect);
            (self.departure, self.has_departed) = (Some((status, redirect)), departs);
        }
        self.is_private |= response.contains_key(fields::AUTHORIZED)
            || is_private && self.follow != Follow::ByRule;
        self.vary.extend(response.get_all(header::VARY).iter().cloned());

        let stated = storing::origin_lifetime(response, &said, SystemTime::UNIX_EPOCH);
        let left = |it: u32| it.saturating_sub(fields::count(response, header::AGE).unwrap_or(0));
        match if said.no_cache || said.no_store { Some(0) } else { stated.map(left) } {
            Some(0) if self.follow == Follow::ByRule => self.may_change = true,
            None => self.may_change |= !matches!(status.as_u16(), 301 | 308),
            stated => self.lifetime = self.lifetime.into_iter().chain(stated).min(),
        }
        (self.url, self.hops) = (next, self.hops + 1);
        Ok(true)
    }

    fn may_go_to(&self, next: &Url, is_private: bool, redirect: &HeaderMap) -> bool {
        // The links in a folder's page are relative to its final slash, so the client must see that.
        let adds_slash = next.without_query().strip_suffix('/') == Some(self.url.without_query());
        // The client may need a cookie that comes with it.
        let is_for_anybody = !is_private && !redirect.contains_key(header::SET_COOKIE);
        let wanted = match self.follow {
            Follow::None => false,
            Follow::SameFile => {
                // A client that is sent to the same host's HTTPS is meant to stay there.
                let is_upgrade = next.is_tls() && next.host() == self.start.host();
                let is_same = next.file_name() == self.start.file_name();
                is_for_anybody && is_same && !is_upgrade && !self.is_private
            }
            Follow::Shareable => is_for_anybody,
            Follow::All | Follow::ByRule => true,
        };
        wanted
            && !redirect.contains_key(fields::UNSHARED)
            && !(self.hops == 0 && adds_slash)
            && (next.is_tls() || !self.url.is_tls())
    }

    /// The redirect that the client gets in place of the last response, if it must see that itself.
    pub(crate) fn instead_of(
        &mut self,
        status: StatusCode,
        response: &HeaderMap,
    ) -> Option<(StatusCode, HeaderMap)> {
        // It would take another origin's demand for a password for the first origin's.
        let wants_password = status == StatusCode::UNAUTHORIZED && self.has_departed;
        // The client may have a cookie or a password for that server.
        let is_no_file = matches!(status.as_u16(), 300..=303 | 307 | 308 | 401 | 403)
            || status.is_success() && storing::is_page(response);
        // A relative Location and a cookie mean something only at the URL that they came from.
        let is_absolute =
            response.get(header::LOCATION).is_some_and(|it| it.as_bytes().starts_with(b"http"));
        let leads_on = is_redirect(status.as_u16())
            && self.follow < Follow::All
            && (!is_absolute || response.contains_key(header::SET_COOKIE));
        let is_off_course = self.follow == Follow::SameFile && is_no_file;
        self.departure.take_if(|_| wants_password || leads_on || is_off_course)
    }

    /// The redirect that the client gets if the cache cannot go where they lead.
    pub(crate) fn unfollowed(self) -> Option<(StatusCode, HeaderMap)> {
        let (status, mut redirect) = self.departure.filter(|_| self.has_departed)?;
        redirect.insert(fields::UNFOLLOWED, 1.into());
        Some((status, redirect))
    }

    /// Adds to the last response what the redirects mean for storing it as a file of `kind`.
    pub(crate) fn annotate(&self, kind: FileKind, response: &mut HeaderMap) {
        if self.hops == 0 {
            return;
        }
        if self.url.origin() != self.start.origin() {
            response.remove(header::SET_COOKIE);
        }
        self.vary.iter().for_each(|vary| _ = response.append(header::VARY, vary.clone()));
        if self.is_private {
            // A credential may be all that led to a file which is itself open to anybody.
            response.remove(header::CDN_CACHE_CONTROL);
            response.append(header::CACHE_CONTROL, fields::value("private"));
        }
        // A name such as `latest` will lead to another file, however long this one stays the same.
        let is_renamed = self.url.file_name() != self.start.file_name();
        if is_renamed {
            response.insert(fields::SOURCE, fields::value(self.url.file_name()));
        }
        // A hash names the same bytes wherever it leads, unless that is to an error page.
        if kind == FileKind::Immutable && !storing::is_page(response) {
            return;
        }
        let is_unsure = is_renamed || matches!(kind, FileKind::Plain | FileKind::Firmware);
        let guess = (self.may_change && is_unsure).then_some(UNKNOWN_LIFETIME);
        let age = fields::count(response, header::AGE).unwrap_or(0);
        let limit = self.lifetime.into_iter().chain(guess).min().map(|it| it.saturating_add(age));
        response.extend(limit.map(|limit| (fields::MAX_LIFETIME, limit.into())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::{headers, url};

    fn follow(chain: &mut Chain, status: u16, location: &str) -> Result<bool, TooMany> {
        chain.follow(status.try_into().unwrap(), &headers(&format!("location: {location}")))
    }

    #[test]
    fn credentials_stay_with_their_origin_and_make_the_result_private() {
        let request = headers("authorization: a | cookie: b | x-api-key: c | range: bytes=1-");
        let mut chain = Chain::new(url("http://a/x"), request.clone(), Follow::All);
        assert_eq!((follow(&mut chain, 302, "/y"), &chain.request), (Ok(true), &request));
        follow(&mut chain, 302, "http://a:81/x").unwrap();
        assert_eq!(chain.request, headers("range: bytes=1-"));
        let mut response = headers("cache-control: public");
        chain.annotate(FileKind::Package, &mut response);
        assert!(Directives::of_response(&response, Role::Proxy).private);
    }

    #[test]
    fn some_redirects_are_left_to_the_client_and_loops_end() {
        let mut chain = Chain::new(url("https://a/x"), HeaderMap::new(), Follow::All);
        for (status, location) in
            [(302, "http://a/y"), (301, "/x/"), (302, "ftp://a/"), (201, "/y")]
        {
            assert_eq!(follow(&mut chain, status, location), Ok(false), "{location}");
        }
        let hops = (0..).take_while(|hop| follow(&mut chain, 302, &format!("/{hop}")).is_ok());
        assert_eq!(hops.count(), MAX_HOPS);
    }

    #[test]
    fn a_redirect_for_one_client_is_left_to_it_where_that_can_be() {
        for (mode, location, followed) in [
            (Follow::Shareable, "http://b/y | cache-control: private", false),
            (Follow::Shareable, "http://b/y | cache-control: no-store", false),
            (Follow::All, "http://b/y | cache-control: no-store", true),
            (Follow::SameFile, "http://b/pub/x.zim", true),
            (Follow::SameFile, "http://b/y.zim", false),
            (Follow::SameFile, "https://a/x.zim", false),
        ] {
            let mut chain = Chain::new(url("http://a/x.zim"), HeaderMap::new(), mode);
            assert_eq!(follow(&mut chain, 302, location), Ok(followed), "{mode:?} {location}");
            assert_eq!(chain.is_private, mode == Follow::All);
        }
    }

    #[test]
    fn a_redirect_that_may_change_limits_the_lifetime() {
        for (kind, status, location, limit) in [
            (FileKind::Package, 302, "http://b/pub/x?sig=1", None),
            (FileKind::Package, 302, "/x-1.2", Some(60)),
            (FileKind::Plain, 307, "/1.2/x", Some(60)),
            (FileKind::Plain, 302, "/y | cache-control: max-age=600", Some(600)),
            (FileKind::Plain, 301, "/y", None),
            (FileKind::Package, 301, "http://b/x | expires: 0", Some(0)),
            (FileKind::Package, 302, "http://b/x | cache-control: max-age=5", Some(5)),
            (FileKind::Immutable, 302, "/blob", None),
        ] {
            let (mut chain, mut response) =
                (Chain::new(url("http://a/x"), HeaderMap::new(), Follow::All), HeaderMap::new());
            follow(&mut chain, status, location).unwrap();
            chain.annotate(kind, &mut response);
            assert_eq!(fields::count(&response, fields::MAX_LIFETIME), limit, "{location}");
        }
    }
}
