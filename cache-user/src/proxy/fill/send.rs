//! Sends a request for a target to its origin or folder: at the URL that was asked for, through
//! redirects, and at the repository's other mirrors if that fails.

use std::time::SystemTime;

use http::{HeaderMap, Method, Response, StatusCode, header};
use hyper::body::Body;

use crate::message::payload::Payload;
use crate::proxy::items::url_alias;
use crate::proxy::registry::{learn, links};
use crate::proxy::state::digests::Digest;
use crate::proxy::target::Target;
use crate::rules::directives::{Directives, Role};
use crate::rules::kinds::FileKind;
use crate::rules::packages::registries::{self, LINKED_SIZE, Nature, Registry, Resource};
use crate::rules::redirects::{Chain, TooMany};
use crate::rules::storing::{Identity, Unshareable};
use crate::rules::treatment::{self, Follow, Treatment};
use crate::rules::url::Url;
use crate::rules::{fields, vary};
use crate::upstream::error::{OriginError, Sent, has_failed};

/// In a response's extensions: where it came from, if that is not its target's URL.
#[derive(Clone)]
pub(crate) struct Location(pub Url);

impl Target {
    pub(crate) async fn send(&self, method: &Method, headers: HeaderMap, body: Payload) -> Sent {
        let is_read = matches!(*method, Method::GET | Method::HEAD) && body.is_end_stream();
        if !is_read || self.logins.is_some() {
            return self.send_once(self.as_asked(), method, headers, body).await;
        }
        // A credential goes only to the host that the client meant it for.
        let is_anonymous = Identity::of(&headers) == Identity::Anonymous;
        let first = self.as_asked();
        let mut sent = self.send_from(first, method, headers.clone()).await;
        for other in treatment::on_mirrors(&self.options().rules, first).filter(|it| it != first) {
            if is_anonymous && !sent.as_ref().is_ok_and(|it| !has_failed(it)) {
                sent = self.send_from(&other, method, headers.clone()).await;
            }
        }
        sent
    }

    /// Asks for more of a file where its first response came from. Other mirrors may have other
    /// validators for it. But a signed URL expires, and then the file's own is asked.
    pub(crate) async fn send_again(&self, at: Option<&Location>, headers: HeaderMap) -> Sent {
        if let Some(Location(url)) = at {
            let resource = self.resource_for(&headers);
            let sent = self.send_as_guest(resource, url, &Method::GET, headers.clone());
            if let Some(mut response) = sent.await.ok().filter(|it| it.status().is_success()) {
                // The first response has decided that the file is shared, and this one lacks the
                // fields of the redirects.
                if resource.is_some_and(|it| it.kind() != FileKind::Index)
                    && !response.headers().contains_key(fields::AUTHORIZED)
                {
                    fields::retain(response.headers_mut(), |it| {
                        ![header::CDN_CACHE_CONTROL, header::VARY].contains(it)
                    });
                    response.headers_mut().insert(header::CACHE_CONTROL, fields::value("public"));
                }
                return Ok(response);
            }
        }
        self.send(&Method::GET, headers, Payload::EMPTY).await
    }

    /// Sends a GET whose answer is to be stored. That of a tag or a branch is an alias, so that its
    /// file is stored once under all of its names. Registries count no HEAD against a guest.
    pub(crate) async fn send_for_item(&self, headers: HeaderMap, takes_alias: bool) -> Sent {
        let is_aliased = cfg!(feature = "registries") && takes_alias && self.is_pointer();
        if let Some(resource) = self.resource.filter(|_| is_aliased)
            && Identity::of(&headers) == Identity::Anonymous
        {
            let request = vary::whole_request(&headers);
            let mut head = Box::pin(self.send(&Method::HEAD, request, Payload::EMPTY)).await?;
            let fixed = resource.fixed_url(self.as_asked(), head.headers());
            let judged = self.candidate(&headers, head.status(), head.headers());
            let is_shared =
                matches!(judged.judge(SystemTime::now()), Ok(_) | Err(Unshareable::Useless));
            if let Some(url) = fixed.filter(|_| is_shared && head.status() == StatusCode::OK) {
                return Ok(url_alias::of_head(&url, head.headers()));
            } else if has_failed(&head) {
                head.headers_mut().remove(header::CONTENT_LENGTH);
                return Ok(head);
            }
        }
        self.send(&Method::GET, headers, Payload::EMPTY).await
    }

    async fn send_from(&self, start: &Url, method: &Method, mut headers: HeaderMap) -> Sent {
        let (follow, resource) = (self.treatment.follow, self.resource_for(&headers));
        resource.iter().for_each(|it| it.complete(start, &mut headers));
        let (mut surviving, mut is_marked_private) = (HeaderMap::new(), false);
        let mut chain = Chain::new(start.clone(), headers, follow);
        loop {
            let (url, headers) = (&chain.url, chain.request.clone());
            let mut response = match self.send_as_guest(resource, url, method, headers).await {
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
            if resource.is_some() {
                let said = Directives::of_response(response.headers(), Role::Proxy);
                is_marked_private |=
                    response.status().is_redirection() && (said.private || said.no_store);
                keep_fields(method, &mut surviving, &mut response);
            }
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
                if let Some(resource) = resource {
                    response.headers_mut().extend(surviving);
                    resource.hide_detours(response.headers_mut());
                    if resource.nature == Nature::Metadata && chain.url != *start {
                        response
                            .headers_mut()
                            .insert(fields::BASE, fields::value(chain.url.without_query()));
                    }
                    // A package's signed URL is marked too, and its digest is public.
                    let is_open = resource.nature == Nature::Listed
                        || resource.is_vouched_for(response.headers());
                    if is_marked_private && !is_open && !self.is_shared_by_rule() {
                        response
                            .headers_mut()
                            .append(header::CACHE_CONTROL, fields::value("private"));
                    } else if !chain.is_private {
                        self.adapt(resource, &mut response);
                        self.note_digests(resource, &mut response);
                    }
                }
                if chain.url != self.url || chain.url.is_respelt() {
                    response.extensions_mut().insert(Location(chain.url));
                }
                return Ok(response);
            }
        }
    }

    fn is_shared_by_rule(&self) -> bool {
        Treatment::of(&self.url, &self.options().rules, false).follow == Follow::ByRule
    }

    fn adapt(&self, resource: Resource, response: &mut Response<Payload>) {
        if !response.headers().contains_key(fields::AUTHORIZED) {
            resource.adapt(self.as_asked(), response.status(), response.headers_mut());
        }
    }

    /// Learns the digests in an index, and gives a file's response its own as an extension.
    fn note_digests(&self, resource: Resource, response: &mut Response<Payload>) {
        let (url, registry) = (self.as_asked(), resource.registry);
        let digest = match resource.nature {
            _ if !cfg!(feature = "registries") || !response.status().is_success() => None,
            Nature::Metadata if !matches!(registry, Registry::Oci | Registry::Models) => {
                return learn::learn(
                    &self.state,
                    &links::base_of(response.headers()).unwrap_or(url.clone()),
                    response,
                );
            }
            Nature::Listed => self.state.digests.borrow().get(registry, url),
            Nature::Fixed => resource.digest(url, response.headers()).and_then(Digest::of_hex),
            _ => None,
        };
        if let Some(digest) =
            digest.filter(|_| !response.headers().contains_key(header::CONTENT_ENCODING))
        {
            response.headers_mut().insert(fields::DIGEST, digest.to_field());
            response.extensions_mut().insert(digest);
        }
    }
}

/// Notes the fields that must survive a redirect. One that gives the file's size is answer enough
/// to a HEAD, which a signed URL may refuse.
fn keep_fields(method: &Method, surviving: &mut HeaderMap, response: &mut Response<Payload>) {
    if !response.status().is_redirection() {
        return;
    }
    let said = response.headers_mut();
    for name in registries::SURVIVING {
        if let Some(value) = said.get(&name) {
            surviving.entry(name).or_insert(value.clone());
        }
    }
    if let Some(size) = said.get(LINKED_SIZE).cloned().filter(|_| method == Method::HEAD) {
        fields::retain(said, |it| {
            ![header::CONTENT_TYPE, header::ETAG, header::LOCATION].contains(it)
        });
        said.insert(header::CONTENT_LENGTH, size);
        *response.status_mut() = StatusCode::OK;
    }
}

fn redirect((status, headers): (StatusCode, HeaderMap)) -> Response<Payload> {
    let mut response = Response::new(Payload::EMPTY);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}
