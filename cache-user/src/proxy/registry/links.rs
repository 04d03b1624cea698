//! Rewrites the links in an index that lead to a mirror's target, so that the client stays on the
//! mirrors. It is done for each client, under the name by which that knows the router. What is stored
//! and shared is the origin's text.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use cache_core::pieces::MAX_WHOLE_BODY;
use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::learn::ListedDigest;
use super::scan::{ScanToken, Scanner};
use crate::message::payload::{Chunks, Payload};
use crate::proxy::state::ProxyState;
use crate::rules::fields;
use crate::rules::mirrors::Mirror;
use crate::rules::packages::registries::{self, Nature, Registry, Resource};
use crate::rules::storing::{has_type, is_page};
use crate::rules::url::Url;

/// A name and a port.
const MAX_HOST: usize = 260;

/// Whose index a response with these fields may be. Other documents may be signed, and are left alone.
pub(crate) fn index_of(
    (url, mirror): (&Url, &Mirror),
    resource: Option<Resource>,
    response: &HeaderMap,
) -> Option<Registry> {
    use Registry::{Cargo, Models, Npm, Python};
    let (below, is_json) = (mirror.below(url)?, has_type(response, &["application/json"]));
    match resource.map(|it| (it.registry, it.nature)) {
        Some((_, nature)) if nature != Nature::Metadata => None,
        Some((Models, _)) => Some(Models).filter(|_| is_json && below.contains("/tree/")),
        Some((Python, _)) if is_page(response) => Some(Python),
        Some((Npm, _)) if is_json => Some(Npm),
        Some((Cargo, _)) if below.ends_with("/config.json") => Some(Cargo),
        _ if has_type(response, &["application/vnd.pypi.simple"]) => Some(Python),
        _ if has_type(response, &["application/vnd.npm."]) => Some(Npm),
        _ if below == "/config.json" => Some(Cargo),
        _ if is_json && registries::is_package_name(below) && !below.ends_with(".json") => {
            Some(Npm)
        }
        _ => None,
    }
}

/// What an index's links are relative to, if that is not the URL that was asked for.
pub(crate) fn base_of(response: &HeaderMap) -> Option<Url> {
    response.get(fields::BASE)?.to_str().ok()?.parse().ok()
}

/// The mirrors, as the client of one response sees them.
pub(crate) struct Links {
    state: Rc<ProxyState>,
    /// Of the response, and the mirror that it was asked for under.
    url: Url,
    mirror: Mirror,
    /// Such as `http://router:3128`.
    router: String,
    resource: Option<Resource>,
    /// The client would send it to any host that is put under this router's name.
    has_credential: bool,
    base: Option<Url>,
}

impl Links {
    pub(crate) fn new(
        state: &Rc<ProxyState>,
        (url, mirror): (&Url, Mirror),
        request: &HeaderMap,
        resource: Option<Resource>,
    ) -> Self {
        let host = request.get(header::HOST).map_or(&[][..], |it| it.as_bytes());
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-:[]".contains(byte);
        let router = match (1..=MAX_HOST).contains(&host.len()) && host.iter().all(is_plain) {
            true => format!("http://{}", String::from_utf8_lossy(host)),
            false => String::new(),
        };
        let has_credential = registries::has_credential(request);
        Self {
            state: Rc::clone(state),
            url: url.clone(),
            mirror,
            router,
            resource,
            has_credential,
            base: None,
        }
    }

    /// The path on this router that stands for `url`.
    fn local_path(&self, url: &Url) -> Option<String> {
        let may_lead_there = !self.has_credential || url.origin() == self.url.origin();
        let other =
            || self.state.mirror_of(url, |it| it.local_path(url)).filter(|_| may_lead_there);
        self.mirror.local_path(url).or_else(other)
    }

    /// What the client must be given in place of `link`, unless that is right as it stands.
    fn translate(&self, link: &str) -> Option<String> {
        let is_absolute =
            link.starts_with("http") && link.contains("://") || link.starts_with("//");
        if !is_absolute && !link.starts_with('/') && !link.starts_with("../") && self.base.is_none()
        {
            return None;
        }
        // What follows the path is kept to the letter. Cargo's templates have braces.
        let mut end = link.find(['?', '#', '{']).unwrap_or(link.len());
        end -= usize::from(link[end..].starts_with('{') && link[..end].ends_with('/'));
        let url = self.base.as_ref().unwrap_or(&self.url).join(&link[..end]).ok()?;
        match self.local_path(&url) {
            Some(path) => {
                let path =
                    if link[..end].ends_with('/') { &path } else { path.trim_end_matches('/') };
                Some([&self.router, path, &link[end..]].concat())
            }
            None if self.resource.is_none() => None,
            None => {
                if !self.has_credential && self.state.warnings.permits() {
                    let (index, files) = (self.url.host(), url.origin());
                    log::warn!(
                        "{index} links to {files}, which no --mirror covers: clients fetch from there themselves"
                    );
                }
                (!is_absolute).then(|| [&url.as_spelt(), &link[end..]].concat())
            }
        }
    }

    fn replace(&self, index: Registry, token: &ScanToken<'_>) -> Option<String> {
        let link = match (index, token) {
            (Registry::Python, ScanToken::Value { field: "href", text, .. })
            | (Registry::Python, ScanToken::Value { object: "files", field: "url", text })
            | (Registry::Npm, ScanToken::Value { object: "dist", field: "tarball", text })
            | (Registry::Cargo, ScanToken::Value { object: "", field: "dl", text }) => text,
            // With it, the client would fetch the file from another service.
            (Registry::Models, ScanToken::Field("xetHash")) => return Some("unusedHash".into()),
            _ => return None,
        };
        let link = link.replace("\\/", "/");
        // Nothing that could end the string may come of it.
        let quotes = |text: &str| text.matches(['"', '\'', '\\']).count();
        self.translate(&link).filter(|new| quotes(new) == quotes(&link))
    }

    pub(crate) async fn rewrite(mut self, method: &Method, response: &mut Response<Payload>) {
        self.base = base_of(response.headers());
        self.rewrite_fields(response.headers_mut());
        match index_of((&self.url, &self.mirror), self.resource, response.headers()) {
            Some(index) if method == Method::GET => {
                Box::pin(self.rewrite_body(index, response)).await
            }
            Some(_) if method == Method::HEAD && self.resource.is_some() => {
                response.headers_mut().remove(header::CONTENT_LENGTH);
                *response.body_mut() = Payload::generated(Broken(None), None);
            }
            _ => {}
        }
    }

    /// `Location`, and the `Link` to a next page.
    fn rewrite_fields(&self, response: &mut HeaderMap) {
        let text = |name| response.get(name).and_then(|it: &http::HeaderValue| it.to_str().ok());
        // A relative path is right as it stands.
        let location =
            text(header::LOCATION).filter(|it| it.starts_with('/') || it.contains("://"));
        let location = location.and_then(|it| self.local_path(&self.url.join(it).ok()?));
        let next = registries::next_page(response).filter(|_| self.resource.is_some());
        let next = next.and_then(|(link, rest)| Some(format!("<{}>{rest}", self.translate(link)?)));
        for (name, text) in [(header::LOCATION, location), (header::LINK, next)] {
            if let Some(text) = text {
                response.insert(name, fields::value(text));
            }
        }
    }

    async fn rewrite_body(self, index: Registry, response: &mut Response<Payload>) {
        if response.status() != StatusCode::OK || response.headers().contains_key(fields::RAW) {
            return;
        }
        let len = response.body().size_hint().exact();
        let is_short = len.is_some_and(|it| it <= MAX_WHOLE_BODY);
        if self.resource.is_none() && is_short && !self.would_change(index, response).await {
            return;
        }
        let Some(scanner) = Scanner::new(response.headers()) else { return };
        let head = response.headers_mut();
        let of_bytes = [header::ACCEPT_RANGES, header::CONTENT_ENCODING, header::CONTENT_LENGTH];
        fields::retain(head, |it| !of_bytes.contains(it) && !it.as_str().ends_with("digest"));
        let strong = head.get(header::ETAG).and_then(|it| it.to_str().ok());
        if let Some(weak) = strong.filter(|it| it.starts_with('"')).map(|it| format!("W/{it}")) {
            head.insert(header::ETAG, fields::value(weak));
        }
        let body = std::mem::replace(response.body_mut(), Payload::EMPTY);
        let entry = ListedDigest::new(&self.state, self.base.as_ref().unwrap_or(&self.url));
        let rewritten = Rewritten { links: self, index, scanner, body, entry };
        *response.body_mut() = Payload::generated(rewritten, None);
    }

    /// So that a short page with no such link reaches its client just as it came.
    async fn would_change(&self, index: Registry, response: &mut Response<Payload>) -> bool {
        let input = match response.body_mut().collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) => {
                *response.body_mut() = Payload::generated(Broken(Some(error)), None);
                return false;
            }
        };
        *response.body_mut() = Payload::Whole(input.clone());
        let Some(mut scanner) = Scanner::new(response.headers()) else { return false };
        let changed = std::cell::Cell::new(false);
        let mut visit =
            |token: ScanToken<'_>| self.replace(index, &token).inspect(|_| changed.set(true));
        for chunk in [Some(input), None] {
            scanner.feed(chunk);
            while !changed.get() && matches!(scanner.step(&mut visit), Ok(Some(_))) {
                tokio::task::consume_budget().await;
            }
        }
        changed.get()
    }
}

/// A body of unknown length that has nothing, or only an error.
struct Broken(Option<io::Error>);

impl Chunks for Broken {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        self.0.take().map_or(Ok(None), Err)
    }
}

struct Rewritten {
    links: Links,
    index: Registry,
    scanner: Scanner,
    body: Payload,
    /// By its digest, this router tells a file that has been replaced.
    entry: ListedDigest,
}

impl Chunks for Rewritten {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let mut visit = |token: ScanToken<'_>| {
            self.entry.take(token);
            self.links.replace(self.index, &token)
        };
        loop {
            tokio::task::consume_budget().await;
            match self.scanner.step(&mut visit)? {
                Some(output) if output.is_empty() => {}
                Some(output) => return Ok(Some(output.into())),
                None if self.scanner.has_ended() => return Ok(None),
                None => self.scanner.feed(self.body.next_data(&mut HeaderMap::new()).await?),
            }
        }
    }
}
