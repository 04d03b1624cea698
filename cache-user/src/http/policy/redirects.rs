//! Following redirects, so that the result can be kept under the URL that was asked for.

use http::StatusCode;
use http::header::{self, HeaderMap};

use super::directives::{Directives, Role};
use super::fields;
use super::kinds::Kind;
use super::storing::{Identity, UNKNOWN_LIFETIME};
use crate::http::url::Url;

pub(crate) const MAX_HOPS: usize = 10;

/// The redirects that one request has followed so far.
pub(crate) struct Chain {
    start: Url,
    /// Where it has got to.
    pub url: Url,
    pub request: HeaderMap,
    hops: usize,
    /// Seconds for which all of them can be trusted to lead here.
    lifetime: Option<u32>,
    had_credentials: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct TooMany;

pub(crate) fn is_redirect(status: u16) -> bool {
    matches!(status, 301..=303 | 307 | 308)
}

impl Chain {
    pub(crate) fn new(url: Url, request: HeaderMap) -> Self {
        let had_credentials = Identity::of(&request) != Identity::Anonymous;
        Self { start: url.clone(), url, request, hops: 0, lifetime: None, had_credentials }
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
        // The links in a folder's page are relative to its final slash, so the client must see that.
        let adds_slash = next.without_query().strip_suffix('/') == Some(self.url.without_query());
        if self.hops == 0 && adds_slash || self.url.is_tls() && !next.is_tls() {
            return Ok(false);
        }
        if self.hops == MAX_HOPS || next == self.url {
            return Err(TooMany);
        }
        if next.origin() != self.url.origin() {
            fields::retain(&mut self.request, |name| !fields::is_secret(name));
        }
        let said = Directives::of_response(response, Role::Proxy);
        let is_permanent = matches!(status.as_u16(), 301 | 308) && !said.no_cache && !said.no_store;
        let lifetime = said.s_maxage.or(said.max_age).or((!is_permanent).then_some(0));
        self.lifetime = self.lifetime.into_iter().chain(lifetime).min();
        (self.url, self.hops) = (next, self.hops + 1);
        Ok(true)
    }

    /// Adds to the last response what the redirects mean for storing it as a file of `kind`.
    pub(crate) fn annotate(&self, kind: Kind, response: &mut HeaderMap) {
        if self.hops == 0 {
            return;
        }
        if self.had_credentials {
            // The credential may be all that led to a file which is itself open to anybody.
            response.remove(header::CDN_CACHE_CONTROL);
            response.append(header::CACHE_CONTROL, fields::value("private"));
        }
        // A name such as `latest` will lead to another file, however long this one stays the same.
        let is_renamed = self.url.file_name() != self.start.file_name();
        if is_renamed {
            response.insert(fields::SOURCE, fields::value(self.url.file_name()));
        }
        if is_renamed || matches!(kind, Kind::Plain | Kind::Firmware) {
            let age = fields::count(response, header::AGE).unwrap_or(0);
            let limit = self.lifetime.map(|it| it.max(UNKNOWN_LIFETIME).saturating_add(age));
            response.extend(limit.map(|limit| (fields::MAX_LIFETIME, limit.into())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::fixtures::{headers, url};

    fn follow(chain: &mut Chain, status: u16, location: &str) -> Result<bool, TooMany> {
        chain.follow(status.try_into().unwrap(), &headers(&format!("location: {location}")))
    }

    #[test]
    fn credentials_stay_with_their_origin_and_make_the_result_private() {
        let request = headers("authorization: a | cookie: b | x-api-key: c | range: bytes=1-");
        let mut chain = Chain::new(url("http://a/x"), request.clone());
        assert_eq!((follow(&mut chain, 302, "/y"), &chain.request), (Ok(true), &request));
        follow(&mut chain, 302, "http://a:81/x").unwrap();
        assert_eq!(chain.request, headers("range: bytes=1-"));
        let mut response = headers("cache-control: public");
        chain.annotate(Kind::Package, &mut response);
        assert!(Directives::of_response(&response, Role::Proxy).private);
    }

    #[test]
    fn some_redirects_are_left_to_the_client_and_loops_end() {
        let mut chain = Chain::new(url("https://a/x"), HeaderMap::new());
        for (status, location) in
            [(302, "http://a/y"), (301, "/x/"), (302, "ftp://a/"), (201, "/y")]
        {
            assert_eq!(follow(&mut chain, status, location), Ok(false), "{location}");
        }
        let hops = (0..).take_while(|hop| follow(&mut chain, 302, &format!("/{hop}")).is_ok());
        assert_eq!(hops.count(), MAX_HOPS);
    }

    #[test]
    fn a_redirect_that_may_change_limits_the_lifetime() {
        for (kind, status, location, limit) in [
            (Kind::Package, 302, "http://b/pub/x?sig=1", None),
            (Kind::Package, 302, "/x-1.2", Some(60)),
            (Kind::Plain, 307, "/1.2/x", Some(60)),
            (Kind::Plain, 302, "/y | cache-control: max-age=600", Some(600)),
            (Kind::Plain, 301, "/y", None),
        ] {
            let (mut chain, mut response) =
                (Chain::new(url("http://a/x"), HeaderMap::new()), HeaderMap::new());
            follow(&mut chain, status, location).unwrap();
            chain.annotate(kind, &mut response);
            assert_eq!(fields::count(&response, fields::MAX_LIFETIME), limit, "{location}");
        }
    }
}
