//! Sends a request for a target to its origin or folder: at the URL that was asked for, through
//! redirects, and at the repository's other mirrors if that fails.

use std::net::IpAddr;
use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use hyper::body::Body;

use super::mirror_list;
use super::payload::Payload;
use super::policy::kinds::Kind;
use super::policy::redirects::{Chain, Follow, TooMany};
use super::policy::storing::{Identity, is_failure};
use super::policy::{fields, rules};
use super::target::Target;
use super::upstream::client::{OriginError, OriginRequest};
use super::upstream::connector::Dialled;
use super::upstream::folder;
use super::upstream::guard::Reach;
use super::url::Url;

const USER_AGENT: &str = concat!("cache-user/", env!("CARGO_PKG_VERSION"));

/// In a response's extensions: where it came from, if that is not its target's URL.
#[derive(Clone)]
pub(super) struct Location(pub Url);

type Sent = Result<Response<Payload>, OriginError>;

/// Whether a response speaks of trouble on the way to the resource, and not of the resource.
pub(super) fn has_failed(response: &Response<Payload>) -> bool {
    is_failure(response.status())
        || [fields::UNFOLLOWED, fields::RAW, fields::IMPOSTOR]
            .iter()
            .any(|it| response.headers().contains_key(it))
}

impl Target {
    pub(super) async fn send(&self, method: &Method, headers: HeaderMap, body: Payload) -> Sent {
        let is_read = matches!(*method, Method::GET | Method::HEAD) && body.is_end_stream();
        if !is_read || self.logins.is_some() {
            return self.send_once(self.as_asked(), method, headers, body).await;
        }
        // A credential goes only to the host that the client meant it for.
        let is_anonymous = Identity::of(&headers) == Identity::Anonymous;
        let first = self.as_asked();
        let mut sent = self.send_from(first, method, headers.clone()).await;
        for other in rules::on_mirrors(&self.options().rules, first).filter(|it| it != first) {
            if is_anonymous && !sent.as_ref().is_ok_and(|it| !has_failed(it)) {
                sent = self.send_from(&other, method, headers.clone()).await;
            }
        }
        sent
    }

    /// Asks for more of a file where its first response came from. Other mirrors may have other
    /// validators for it. But a signed URL expires, and then the file's own is asked.
    pub(super) async fn send_again(&self, at: Option<&Location>, headers: HeaderMap) -> Sent {
        if let Some(Location(url)) = at {
            let sent = self.send_once(url, &Method::GET, headers.clone(), Payload::EMPTY);
            if let Some(response) = sent.await.ok().filter(|it| it.status().is_success()) {
                return Ok(response);
            }
        }
        self.send(&Method::GET, headers, Payload::EMPTY).await
    }

    async fn send_from(&self, start: &Url, method: &Method, headers: HeaderMap) -> Sent {
        let follow = self.treatment.follow;
        let mut chain = Chain::new(start.clone(), headers, follow);
        loop {
            let (url, headers) = (&chain.url, chain.request.clone());
            let mut response = match self.send_once(url, method, headers, Payload::EMPTY).await {
                Ok(response) => response,
                // An intercepted client can go where the guard does not let the proxy.
                Err(error @ OriginError::Forbidden(_))
                    if self.dialled.is_none() && follow != Follow::SameFile =>
                {
                    return Err(error);
                }
                // The client may have a right clock, other certificates or another route.
                Err(error) => return chain.unfollowed().map(redirect).ok_or(error),
            };
            let endless = |TooMany| OriginError::Protocol("its redirects do not end".into());
            let (status, headers) = (response.status(), response.headers());
            let followed = match chain.follow(status, headers) {
                Err(TooMany) if follow == Follow::SameFile => false,
                followed => followed.map_err(endless)?,
            };
            if !followed {
                if let Some(earlier) = chain.instead_of(status, headers) {
                    return Ok(redirect(earlier));
                }
                chain.annotate(self.treatment.kind, response.headers_mut());
                if chain.url != self.url || chain.url.is_respelt() {
                    response.extensions_mut().insert(Location(chain.url));
                }
                return Ok(response);
            }
        }
    }

    /// The address that the client chose, if `url` is at the host that it chose that for.
    fn dialled_for(&self, url: &Url, reach: Reach<'_>) -> Option<Dialled> {
        let is_own = url.origin() == self.as_asked().origin() && !url.is_tls();
        let is_direct = self.options().parent_proxy.is_none();
        let address = self.dialled.filter(|&it| is_own && is_direct && reach.permits(it))?;
        // A CDN gives each resolver other addresses, and a repository's files are the same at all.
        let is_anywhere = self.treatment.is_static()
            || self.treatment.kind == Kind::Index && self.treatment.same_for_all;
        Some(Dialled { address, exactly: !is_anywhere && url.host().parse::<IpAddr>().is_err() })
    }

    /// One exchange, under the address guard for `url` itself.
    async fn send_once(
        &self,
        url: &Url,
        method: &Method,
        mut headers: HeaderMap,
        body: Payload,
    ) -> Sent {
        let options = self.options();
        let mut response = if let Some(site) = options.site(url) {
            folder::respond(site, method, url, &headers).await
        } else if mirror_list::is_list(url) {
            let elsewhere =
                || OriginError::Connect(std::io::Error::other("only its server has it"));
            mirror_list::respond(options, url).ok_or_else(elsewhere)?
        } else {
            let is_mirrored = options.mirrors.iter().any(|mirror| mirror.covers(url));
            let reach =
                if is_mirrored { Reach::Anywhere } else { Reach::PublicAnd(&options.allow_origin) };
            let reads = matches!(*method, Method::GET | Method::HEAD);
            let (mut has_added, mut authorized) = (false, false);
            for rule in [&self.url, url]
                .into_iter()
                .filter_map(|it| rules::adding_fields(&options.rules, it))
            {
                for (name, value) in rule.fields_for(url, reads) {
                    authorized |= fields::is_secret(name) && !rule.share;
                    has_added |= !rules::is_harmless(name);
                    headers.insert(name, value.clone());
                }
            }
            headers.remove(fields::STORY);
            fields::strip_internal(&mut headers);
            // Released daemons, which may be the parent, look for loops in Via alone.
            if headers.contains_key(header::ACCEPT_ENCODING) && options.parent_proxy.is_none() {
                headers.append(fields::CDN_LOOP, self.shared.hop_field());
            } else {
                headers.append(header::VIA, self.shared.via.clone());
            }
            if !self.for_client {
                headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
            }
            // What the operator has named, or lent a field to, is reached only by its normal URL.
            let is_named = is_mirrored || has_added;
            let url = &if is_named { url.clone().without_dot_segments() } else { url.clone() };
            let dialled = self.dialled_for(url, reach).filter(|_| !is_named);
            let (interim, logins) = (self.interim.as_ref(), self.logins.as_ref());
            let (cache, is_patient) = (&self.shared.cache, self.is_patient);
            let request = OriginRequest {
                method,
                url,
                headers: &headers,
                interim,
                logins,
                dialled,
                cache,
                is_patient,
            };
            let sent = self.settings.origins.send(request, body, reach).await;
            let mut response =
                sent.inspect_err(|error| tracing::debug!(url = ?url.as_str(), %error))?;
            response.headers_mut().extend(authorized.then(|| (fields::AUTHORIZED, 1.into())));
            response
        };
        if !response.headers().contains_key(header::DATE) {
            let now = fields::date_value(SystemTime::now());
            response.headers_mut().extend(now.map(|date| (header::DATE, date)));
        }
        Ok(response)
    }
}

fn redirect((status, headers): (StatusCode, HeaderMap)) -> Response<Payload> {
    let mut response = Response::new(Payload::EMPTY);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
