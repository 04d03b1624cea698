//! Tells HTTP from whatever else uses port 80, and connects that to where it was going.

use std::io;
use std::net::{IpAddr, SocketAddr};

use bytes::{Bytes, BytesMut};
use socket2::SockRef;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::locate;
use crate::net::guard::Reach;
use crate::net::intercept::redirect::is_placeholder;
use crate::net::tunnel::carry;
use crate::os::tcp;
use crate::proxy::state::ProxySettings;
use crate::runtime::budget::{BUDGET, Use};
use crate::timers::{
    PASS_THROUGH_IDLE_TIMEOUT, SNIFF_FIRST_BYTE, SNIFF_REST_OF_HEAD, SNIFF_SILENCE,
};

const MAX_HEAD: usize = 32 << 10;

#[derive(Debug, PartialEq, Eq)]
enum Protocol {
    Http,
    Other,
    Undecided,
}

/// The connection, what has been read of it and where it was going, if it is HTTP that the proxy can
/// serve. Any other is passed through until it ends.
pub(crate) async fn take_if_http(
    mut client: TcpStream,
    settings: &ProxySettings,
) -> Option<(TcpStream, Bytes, IpAddr)> {
    let destination = original_destination(&client).ok().filter(|it| it.port() == 80)?;
    let connect = async || {
        if is_placeholder(destination.ip()) {
            return None;
        }
        let (host, reach) =
            (destination.ip().to_string(), Reach::PublicAnd(&settings.options.allow_origin));
        let connecting = settings.origins.connector.connect((&host, 80), reach, true, None);
        Box::pin(connecting).await.ok().map(|it| it.stream)
    };
    let (mut read, mut server) = (BytesMut::with_capacity(1024), None);
    let server_speaks = async {
        tokio::time::sleep(SNIFF_FIRST_BYTE).await;
        server = connect().await;
        match &server {
            Some(server) => _ = server.peek(&mut [0]).await,
            None => std::future::pending().await,
        }
    };
    let client_spoke = tokio::select! {
        biased;
        len = timeout(SNIFF_SILENCE, client.read_buf(&mut read)) => len.ok()?.ok().map(|_| true)?,
        () = server_speaks => false,
    };
    if client_spoke
        && timeout(SNIFF_REST_OF_HEAD, is_http(&mut client, &mut read)).await == Ok(true)
    {
        return Some((client, read.freeze(), destination.ip().to_canonical()));
    }

    let server = if server.is_some() { server } else { connect().await };
    let is_carried = match server {
        Some(server) => {
            carry(&client, read.freeze(), server, PASS_THROUGH_IDLE_TIMEOUT).await.is_ok()
        }
        None => false,
    };
    if !is_carried {
        tcp::reset(&client);
    }
    None
}

fn original_destination(client: &TcpStream) -> io::Result<SocketAddr> {
    let (socket, is_v4) =
        (SockRef::from(client), client.local_addr()?.ip().to_canonical().is_ipv4());
    let address = if is_v4 { socket.original_dst_v4() } else { socket.original_dst_v6() }?;
    address.as_socket().ok_or(io::ErrorKind::InvalidData.into())
}

async fn is_http(client: &mut TcpStream, read: &mut BytesMut) -> bool {
    let mut memory = BUDGET.charge(Use::Connections, 0);
    loop {
        match protocol(read) {
            Protocol::Undecided if !memory.try_set(read.capacity()) => return false,
            Protocol::Undecided if client.read_buf(read).await.is_ok_and(|len| len > 0) => {}
            protocol => return protocol == Protocol::Http,
        }
    }
}

/// A request that switches protocols, is meant for a proxy or names no host is not ours to serve.
fn protocol(bytes: &[u8]) -> Protocol {
    let mut fields = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut fields);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD => Protocol::Undecided,
        Ok(httparse::Status::Complete(_)) => {
            let named = |name| request.headers.iter().find(|it| it.name.eq_ignore_ascii_case(name));
            let url = named("host")
                .zip(request.path)
                .and_then(|(host, path)| locate::at_host(host.value, path));
            if url.is_some() && named("upgrade").is_none() {
                Protocol::Http
            } else {
                Protocol::Other
            }
        }
        _ => Protocol::Other,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    const REQUEST: &str = "GET /a HTTP/1.1\r\nHost: a.org\r\n\r\n";

    #[test]
    fn only_a_request_for_a_path_at_port_80_of_a_named_host_is_http() {
        assert_eq!(protocol(REQUEST.as_bytes()), Protocol::Http);
        for len in 0..REQUEST.len() {
            assert_eq!(protocol(&REQUEST.as_bytes()[..len]), Protocol::Undecided);
        }
        for (old, new) in [
            ("HTTP/1.1", "RTSP/1.0"),
            ("GET /a", "CONNECT a.org:443"),
            ("/a", "http://a.org/a"),
            ("Host", "Accept"),
            ("a.org", "a.org:22"),
            ("a.org", "a.org/b?"),
            ("a.org", "b.org@a.org"),
            ("a.org", "a.org\r\nUpgrade: websocket"),
            ("GET", "\x16\x03\x01"),
        ] {
            assert_eq!(protocol(REQUEST.replace(old, new).as_bytes()), Protocol::Other, "{new}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_host_cannot_reach_into_the_path(host in "[a1.:/?#@\\[\\]%80]{0,8}") {
            if let Some(url) = locate::at_host(host.as_bytes(), "/p?q") {
                prop_assert_eq!((url.path_and_query(), url.port()), ("/p?q", 80));
            }
        }
    }
}
