//! Sorts a client's request: a tunnel, something to pass on, or something to look up.

use std::rc::Rc;

use http::{HeaderMap, Method, Request, Response, StatusCode, Version, header};
use hyper::body::{Body, Incoming};

use super::connect::tunnel;
use super::locate::{Entrance, locate};
use super::stream::ClientControl;
use super::{Dispatcher, installers};
use crate::message::interim::Interim;
use crate::message::payload::Payload;
use crate::message::trailers;
use crate::net::ConnectionPermit;
use crate::net::intercept::redirect::is_placeholder;
use crate::proxy::cache_status;
use crate::proxy::error::ProxyError;
use crate::proxy::lookup::uncached::forward;
use crate::proxy::registry::links::Links;
use crate::proxy::target::Target;
use crate::rules::kinds::FileKind;
use crate::rules::packages::registries;
use crate::rules::{fields, login};
use crate::upstream::client::Logins;

/// The connection that a request came on.
pub(crate) struct Client {
    pub permit: Rc<ConnectionPermit>,
    pub entrance: Entrance,
    pub control: ClientControl,
    pub logins: Logins,
}

impl Dispatcher {
    pub(crate) async fn route(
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
        response.headers_mut().append(header::VIA, self.state.via.clone());
        response
    }

    async fn dispatch(
        &self,
        request: Request<Incoming>,
        client: &Client,
        interim: Option<Interim>,
    ) -> Result<Response<Payload>, ProxyError> {
        if self.state.is_loop(request.headers()) {
            return Err(ProxyError::Loop);
        }
        if let (Entrance::Portal, Some(portal)) = (client.entrance, self.state.portal.get()) {
            return Ok(portal.page(&request.into_parts().0).await);
        }
        // The rare paths are boxed, so that a hit moves a small future.
        if request.method() == Method::CONNECT && matches!(client.entrance, Entrance::Port(_)) {
            return Box::pin(tunnel(&self.state, request, Rc::clone(&client.permit))).await;
        }
        let (mut parts, body) = request.into_parts();
        let (url, mirror) = locate(&self.state, &self.files, &parts, client.entrance).await?;
        let mut target = Target { interim, for_client: true, ..Target::new(&self.state, url) };
        let is_read = matches!(parts.method, Method::GET | Method::HEAD) && body.is_end_stream();
        let mut links = None;
        if let Some(mirror) = mirror {
            if is_read && registries::is_ping(&target.url, &mirror) {
                return Ok(installers::pong());
            }
            target = Target { by_path: true, ..installers::sort(target, &parts.headers) };
            links = Some(Links::new(
                &self.state,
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
        let mut response = if !is_read || is_logged_in || target.treatment.kind == FileKind::Direct
        {
            Box::pin(forward(&target, method, request, Payload::Relayed(body))).await
        } else if target.by_path && target.resource.is_some() {
            Box::pin(installers::answer(self, &mut target, method, request)).await
        } else {
            self.look_up(&mut target, method.clone(), request).await
        };
        if is_private && target.by_path {
            response = response.map_err(ProxyError::for_private_request);
        }
        let mut response = cache_status::count(&self.state.cache, &target.url, response)?;
        if let Some(links) = links {
            links.rewrite(method, &mut response).await;
        }
        Ok(response)
    }
}
