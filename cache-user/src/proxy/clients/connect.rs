//! CONNECT: a tunnel to a port that the operator allows.

use std::rc::Rc;

use http::{Request, Response};
use hyper::body::Incoming;
use hyper::upgrade::Parts;
use hyper_util::rt::TokioIo;

use super::stream::ClientStream;
use crate::message::payload::Payload;
use crate::net::ConnectionPermit;
use crate::net::guard::Reach;
use crate::net::tunnel::carry;
use crate::proxy::error::ProxyError;
use crate::proxy::state::{ProxySettings, ProxyState};
use crate::runtime::task;
use crate::timers::TUNNEL_IDLE_TIMEOUT;
use crate::upstream::contact::Contact;

/// CONNECT. The tunnel keeps its connection's `permit`.
pub(crate) async fn tunnel(
    state: &ProxyState,
    request: Request<Incoming>,
    permit: Rc<ConnectionPermit>,
) -> Result<Response<Payload>, ProxyError> {
    let (host, port) =
        request.uri().host().zip(request.uri().port_u16()).ok_or(ProxyError::NoAuthority)?;
    let ProxySettings { options, origins } = &*state.settings();
    if !options.connect_ports.contains(&port) {
        return Err(ProxyError::Port(port));
    }
    let reach = Reach::PublicAnd(&options.allow_origin);
    let (url, to) = (format!("https://{host}:{port}"), (host.trim_matches(['[', ']']), port));
    let contact = Contact::new(&state.cache, &url, to);
    let connecting = origins.connector.connect(to, reach, true, Some(&contact));
    let connected = contact.connect(connecting, contact.deadline());
    let origin = connected.await?.stream;
    let upgrade = hyper::upgrade::on(request);
    task::spawn(async move {
        let client = upgrade.await.ok().and_then(|it| it.downcast::<TokioIo<ClientStream>>().ok());
        if let Some(Parts { io, read_buf, .. }) = client {
            let mut client = io.into_inner().stream;
            client.put_back(read_buf);
            let (client, ahead) = client.into_parts();
            _ = carry(&client, ahead, origin, TUNNEL_IDLE_TIMEOUT).await;
        }
        drop(permit);
    });
    Ok(Response::new(Payload::EMPTY))
}
