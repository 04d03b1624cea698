//! Sorts a client's request: a tunnel, something to pass on, or something to look up.

use std::rc::Rc;

use http::{HeaderMap, Method, Request, Response, StatusCode, Version, header};
use hyper::body::{Body, Incoming};

use super::client_stream::ClientControl;
use super::error::ProxyError;
use super::fill::LargeFiles;
use super::forward::{forward, tunnel};
use super::intercept::is_placeholder;
use super::interim::Interim;
use super::locate::{Entrance, locate};
use super::lookup::Lookup;
use super::payload::Payload;
use super::policy::kinds::Kind;
use super::policy::{fields, login, registries};
use super::registry::links::Links;
use super::shared::Shared;
use super::target::Target;
use super::trailers;
use super::upstream::client::Logins;
use super::{alias, cache_status, installers};
use crate::net::ConnectionPermit;

#[derive(Clone)]
pub(super) struct Router {
    pub shared: Rc<Shared>,
    pub files: LargeFiles,
}

/// The connection that a request came on.
pub(super) struct Client {
    pub permit: Rc<ConnectionPermit>,
    pub entrance: Entrance,
    pub control: ClientControl,
    pub logins: Logins,
}

impl Router {
    pub(super) async fn route(
        &self,
        request: Request<Incoming>,
        client: &Client,
    ) -> Response<Payload> {
        let (interim, is_get) = (Interim::default(), request.method() == Method::GET);
        let is_head = request.method() == Method::HEAD;
        let takes_trailers = trailers::are_accepted(request.headers());
        let for_client = (request.version() == Version::HTTP_11).then(|| interim.clone());
        let expects = request.headers().contains_key(header::EXPECT);
        client.control.drop_continue(expects);
        let send = async |status, headers| {
            if expects || status != StatusCode::CONTINUE {
                client.control.write_interim(status, headers).await;
            }
        };
        let response = interim.during(self.dispatch(request, client, for_client), send).await;
        let mut response = response.unwrap_or_else(ProxyError::into_response);
        if !takes_trailers {
            response.headers_mut().remove(header::TRAILER);
        } else if is_get {
            trailers::restore(&mut response);
        }
        login::declare_support(response.headers_mut());
        *response.version_mut() = Version::HTTP_11;
        // wget reads all of a chunked error, if that lets it keep the connection.
        if response.headers().contains_key(fields::CLOSES) {
            response.headers_mut().insert(header::CONNECTION, fields::value("close"));
        }
        if response.headers().contains_key(fields::RAW) {
            // So that hyper adds no framing, and closes the connection at the end.
            (*response.version_mut(), *response.status_mut()) = (Version::HTTP_10, StatusCode::OK);
            response.headers_mut().insert(header::CONNECTION, fields::value("close"));
            // hyper sends no body for a HEAD.
            if is_head
                && let Ok(Some(head)) = response.body_mut().next_data(&mut HeaderMap::new()).await
            {
                client.control.write(head).await;
            }
            client.control.drop_head();
        }
        fields::strip_internal(response.headers_mut());
        response.headers_mut().append(header::VIA, self.shared.via.clone());
        response
    }

    async fn dispatch(
        &self,
        request: Request<Incoming>,
        client: &Client,
        interim: Option<Interim>,
    ) -> Result<Response<Payload>, ProxyError> {
        if self.shared.is_loop(request.headers()) {
            return Err(ProxyError::Loop);
        }
        if let (Entrance::Portal, Some(portal)) = (client.entrance, self.shared.portal.get()) {
            return Ok(portal.page(&request.into_parts().0).await);
        }
        // The rare paths are boxed, so that a hit moves a small future.
        if request.method() == Method::CONNECT && matches!(client.entrance, Entrance::Port(_)) {
            return Box::pin(tunnel(&self.shared, request, Rc::clone(&client.permit))).await;
        }
        let (mut parts, body) = request.into_parts();
        let (url, mirror) = locate(&self.shared, &self.files, &parts, client.entrance).await?;
        let mut target = Target { interim, for_client: true, ..Target::new(&self.shared, url) };
        let is_read = matches!(parts.method, Method::GET | Method::HEAD) && body.is_end_stream();
        let mut links = None;
        if let Some(mirror) = mirror {
            if is_read && registries::is_ping(&target.url, &mirror) {
                return Ok(installers::pong());
            }
            target = Target { by_path: true, ..installers::sort(target, &parts.headers) };
            links = Some(Links::new(
                &self.shared,
                (target.as_asked(), mirror),
                &parts.headers,
                target.resource,
            ));
        }
        if let Entrance::Intercepted(address) = client.entrance {
            target.dialled = Some(address).filter(|&it| !is_placeholder(it));
        }
        let takes_trailers = trailers::are_accepted(&parts.headers);
        fields::strip_hop_by_hop(&mut parts.headers);
        if takes_trailers {
            trailers::accept(&mut parts.headers);
        }

        // Once logged in, a client sends no credential, yet every response is for it alone.
        let is_logged_in =
            login::binds_connection(&parts.headers) || client.logins.has(target.as_asked());
        target.logins = is_logged_in.then(|| client.logins.clone());

        let (method, request) = (&parts.method, parts.headers);
        let is_private = !is_read || registries::has_credential(&request);
        let mut response = if !is_read || is_logged_in || target.treatment.kind == Kind::Direct {
            Box::pin(forward(&target, method, request, Payload::Relayed(body))).await
        } else if target.by_path && target.resource.is_some() {
            Box::pin(installers::answer(self, &mut target, method, request)).await
        } else {
            self.look_up(&mut target, method.clone(), request).await
        };
        if is_private && target.by_path {
            response = response.map_err(ProxyError::for_private_request);
        }
        let mut response = cache_status::count(&self.shared.cache, &target.url, response)?;
        if let Some(links) = links {
            links.rewrite(method, &mut response).await;
        }
        Ok(response)
    }

    pub(super) async fn look_up(
        &self,
        target: &mut Target,
        method: Method,
        request: HeaderMap,
    ) -> Result<Response<Payload>, ProxyError> {
        // Only a GET's answer is stored, and that of a pointer costs the origin a HEAD.
        let first = if target.is_pointer() { Method::GET } else { method.clone() };
        let mut lookup = Lookup::new(target, &self.files, first, request);
        let mut response = lookup.answer().await?;
        let Some(url) = alias::read(response.headers()) else { return Ok(response) };
        if method == Method::HEAD && alias::to_head(&mut response).is_some() {
            return Ok(response);
        }
        let request = lookup.into_request();
        *target = target.clone().stored_as(url);
        Box::pin(Lookup::new(target, &self.files, method, request).answer()).await
    }
}
