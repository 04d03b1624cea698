//! Sends a request for a target to its origin or folder: at the URL that was asked for, through
//! redirects, and at the repository's other mirrors if that fails.

use std::net::IpAddr;
use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Body;

use super::payload::Payload;
use super::policy::directives::{Directives, Role};
use super::policy::kinds::Kind;
use super::policy::redirects::{Chain, Follow, TooMany};
use super::policy::registries::{self, LINKED_SIZE, Nature, Registry, Resource};
use super::policy::rules::Treatment;
use super::policy::storing::{Identity, Unshareable, is_failure};
use super::policy::{fields, rules, vary};
use super::registry::digests::{self, Digest};
use super::registry::guest::{self, Token};
use super::registry::links;
use super::target::Target;
use super::upstream::client::{OriginError, OriginRequest};
use super::upstream::connector::Dialled;
use super::upstream::folder;
use super::upstream::guard::Reach;
use super::url::Url;
use super::{alias, mirror_list};

/// The most that is read of a demand for a token.
const MAX_DEMAND: usize = 16 << 10;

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
            let resource = self.resource_for(&headers);
            let sent = self.send_as_guest(resource, url, &Method::GET, headers.clone());
            if let Some(mut response) = sent.await.ok().filter(|it| it.status().is_success()) {
                // The first response has decided that the file is shared, and this one lacks the
                // fields of the redirects.
                if resource.is_some_and(|it| it.kind() != Kind::Index)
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
    pub(super) async fn send_for_item(&self, headers: HeaderMap, takes_alias: bool) -> Sent {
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
                return Ok(alias::of_head(&url, head.headers()));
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
                return digests::learn(
                    &self.shared,
                    &links::base_of(response.headers()).unwrap_or(url.clone()),
                    response,
                );
            }
            Nature::Listed => self.shared.digests.borrow().get(registry, url),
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

    /// One exchange with no body. A container registry that demands a token is given a guest's.
    async fn send_as_guest(
        &self,
        resource: Option<Resource>,
        url: &Url,
        method: &Method,
        mut headers: HeaderMap,
    ) -> Sent {
        let is_guest = cfg!(feature = "registries")
            && resource.is_some_and(|it| it.registry == Registry::Oci)
            && url.origin() == self.as_asked().origin()
            && !headers.contains_key(header::AUTHORIZATION);
        if !is_guest {
            return self.send_once(url, method, headers, Payload::EMPTY).await;
        }
        let (tokens, mut is_new) = (&self.shared.tokens, false);
        headers.extend(tokens.borrow_mut().get(url).map(|it| (header::AUTHORIZATION, it)));
        loop {
            let response =
                Box::pin(self.send_once(url, method, headers.clone(), Payload::EMPTY)).await?;
            let is_demand = response.status() == StatusCode::UNAUTHORIZED && !is_new;
            let Some(realm) = guest::realm(url, response.headers()).filter(|_| is_demand) else {
                return Ok(response);
            };
            // So that its connection is free for the second try.
            let (head, body) = response.into_parts();
            let body = Limited::new(body, MAX_DEMAND).collect().await;
            let body = Payload::Whole(body.map(|it| it.to_bytes()).unwrap_or_default());
            // It is a target of its own, under the guard, and gets nothing of the client's.
            let realm = Target::new(&self.shared, realm);
            let sent =
                realm.send_once(realm.as_asked(), &Method::GET, HeaderMap::new(), Payload::EMPTY);
            let answer = Box::pin(sent).await?;
            if has_failed(&answer) {
                return Err(OriginError::Protocol(format!(
                    "its token server answered {}",
                    answer.status()
                )));
            }
            let is_open =
                answer.status().is_success() && !answer.headers().contains_key(fields::AUTHORIZED);
            let Some(token) = Token::read(answer.into_body()).await.filter(|_| is_open) else {
                return Ok(Response::from_parts(head, body));
            };
            headers.insert(header::AUTHORIZATION, token.field.clone());
            tokens.borrow_mut().put(url, token);
            is_new = true;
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
                headers
                    .entry(header::USER_AGENT)
                    .or_insert(HeaderValue::from_static(fields::USER_AGENT));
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
                sent.inspect_err(|error| log::debug!("{:?}: {error}", url.as_str()))?;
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
