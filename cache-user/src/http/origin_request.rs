//! Sends a request for a target to its origin or folder: at the URL that was asked for, through
//! redirects, and at the repository's other mirrors if that fails.

use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, Method, Response, header};
use hyper::body::Body;

use super::options::{MIRROR_LIST, Options};
use super::payload::Payload;
use super::policy::redirects::{Chain, TooMany};
use super::policy::storing::{Identity, is_failure};
use super::policy::{fields, rules};
use super::target::Target;
use super::upstream::client::{OriginError, OriginRequest};
use super::upstream::folder;
use super::upstream::guard::Reach;
use super::url::Url;

const USER_AGENT: &str = concat!("cache-user/", env!("CARGO_PKG_VERSION"));

/// In a response's extensions: where it came from, if that is not its target's URL.
#[derive(Clone)]
pub(super) struct Location(pub Url);

type Sent = Result<Response<Payload>, OriginError>;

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
            if is_anonymous && !sent.as_ref().is_ok_and(|it| !is_failure(it.status())) {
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
        let mut chain = Chain::new(start.clone(), headers);
        loop {
            let (url, headers) = (&chain.url, chain.request.clone());
            let mut response = self.send_once(url, method, headers, Payload::EMPTY).await?;
            let endless = |TooMany| OriginError::Protocol("its redirects do not end".into());
            if !self.treatment.follow
                || !chain.follow(response.status(), response.headers()).map_err(endless)?
            {
                if let Some((status, headers)) = chain.instead_of(response.status()) {
                    response = Response::new(Payload::EMPTY);
                    (*response.status_mut(), *response.headers_mut()) = (status, headers);
                    return Ok(response);
                }
                chain.annotate(self.treatment.kind, response.headers_mut());
                if chain.url != self.url {
                    response.extensions_mut().insert(Location(chain.url));
                }
                return Ok(response);
            }
        }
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
        } else if url.as_str() == MIRROR_LIST {
            let elsewhere = || OriginError::Connect(std::io::Error::other("only a gateway has it"));
            mirror_list(options).ok_or_else(elsewhere)?
        } else {
            let reach = match options.mirrors.iter().any(|mirror| mirror.covers(url)) {
                true => Reach::Anywhere,
                false => Reach::PublicAnd(&options.allow_origin),
            };
            let (reads, mut authorized) = (matches!(*method, Method::GET | Method::HEAD), false);
            for rule in [&self.url, url]
                .into_iter()
                .filter_map(|it| rules::adding_fields(&options.rules, it))
            {
                for (name, value) in rule.fields_for(url, reads) {
                    authorized |= fields::is_secret(name) && !rule.share;
                    headers.insert(name, value.clone());
                }
            }
            headers.remove(fields::STORY);
            fields::strip_internal(&mut headers);
            headers.append(header::VIA, self.shared.via.clone());
            headers.entry(header::USER_AGENT).or_insert(HeaderValue::from_static(USER_AGENT));
            let (interim, logins) = (self.interim.as_ref(), self.logins.as_ref());
            let request = OriginRequest { method, url, headers: &headers, interim, logins };
            let sent = self.settings.origins.send(request, body, reach).await;
            let mut response =
                sent.inspect_err(|error| tracing::debug!(url = ?url.as_str(), %error))?;
            fields::strip_internal(response.headers_mut());
            response.headers_mut().extend(authorized.then(|| (fields::AUTHORIZED, 1.into())));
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

fn mirror_list(options: &Options) -> Option<Response<Payload>> {
    let lines: String = options.mirrors.iter().map(|mirror| format!("{mirror}\n")).collect();
    let mut response = Response::new(Payload::Whole(lines.into()));
    let lifetime = fields::value(format!("max-age=60, stale-if-error={}", i32::MAX));
    response.headers_mut().insert(header::CACHE_CONTROL, lifetime);
    options.gateway.then_some(response)
}
