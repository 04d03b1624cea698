//! What passes through the cache without being stored: other methods, and tunnels.

use std::rc::Rc;
use std::time::Duration;

use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::front::Front;
use super::guard::Reach;
use super::origin::{self, OriginError};
use super::paced::Paced;
use super::payload::Payload;
use super::problem::Problem;
use super::report::{self, Forwarded};
use super::target::Target;
use crate::net::Seat;

/// How long a tunnel may carry nothing.
const PATIENCE: Duration = Duration::from_secs(300);

impl Target {
    /// Sends a request as it came.
    pub async fn forward(
        &self,
        method: &Method,
        headers: HeaderMap,
        body: Payload,
    ) -> Result<Response<Payload>, OriginError> {
        let mut response = self.send(method, headers, body).await?;
        if !method.is_safe() && response.status().as_u16() < 400 {
            self.invalidate(response.headers());
        }
        let why = if matches!(*method, Method::GET | Method::HEAD) {
            Forwarded::Bypass
        } else {
            Forwarded::Method
        };
        report::passed(self.front.name(), why, &mut response);
        Ok(response)
    }

    /// RFC 9111 section 4.4. An origin has no say over another's URLs.
    fn invalidate(&self, response: &HeaderMap) {
        let named = [header::LOCATION, header::CONTENT_LOCATION]
            .into_iter()
            .filter_map(|name| self.url.join(response.get(name)?.to_str().ok()?).ok())
            .filter(|url| url.origin() == self.url.origin());
        for url in named.chain([self.url.clone()]) {
            self.front.purge(&url);
        }
    }
}

impl Front {
    /// CONNECT. The tunnel keeps its connection's `seat`.
    pub(super) async fn tunnel(
        &self,
        request: Request<Incoming>,
        seat: Rc<Seat>,
    ) -> Result<Response<Payload>, Problem> {
        let (host, port) =
            request.uri().host().zip(request.uri().port_u16()).ok_or(Problem::NoAuthority)?;
        let options = &self.settings().options;
        if !options.connect_ports.contains(&port) {
            return Err(Problem::Port(port));
        }
        let reach = Reach::PublicAnd(&options.allow_origin);
        let mut origin =
            Paced::new(origin::dial(host.trim_matches(['[', ']']), port, reach).await?, PATIENCE);
        tokio::task::spawn_local(async move {
            if let Ok(client) = hyper::upgrade::on(request).await {
                let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(client), &mut origin).await;
            }
            drop(seat);
        });
        Ok(Response::new(Payload::EMPTY))
    }
}
