//! Accepts clients, within limits on who they are, how many, how large and how slow.

use std::convert::Infallible;
use std::io::{Read, Write};
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use super::front::Front;
use super::guard;
use super::paced::Paced;
use crate::net::{Acceptor, Arrival, Limits, Seat};

const CONNECTIONS: Limits = Limits { total: 512, per_address: 128 };
/// Of a request's line and fields. hyper also refuses more than 100 fields.
const MAX_HEAD: usize = 32 << 10;
/// For a whole head to arrive, and so also between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// For a client to take any byte of a response. An upload that stalls is ended by the origin
/// client's own patience.
const PATIENCE: Duration = Duration::from_secs(60);

impl Front {
    /// Serves clients for ever.
    pub async fn serve(&self, listener: TcpListener) {
        let acceptor = Acceptor::new(listener, CONNECTIONS);
        loop {
            self.greet(acceptor.next().await);
        }
    }

    fn greet(&self, Arrival { stream, from, seat }: Arrival) {
        let client = from.ip().to_canonical();
        if !client.is_loopback() && !guard::is_within(&self.settings().options.allow, client) {
            return turn_away(stream, "403 Forbidden", &format!("{client} is not within --allow"));
        }
        match seat {
            Some(seat) => drop(tokio::task::spawn_local(self.clone().converse(stream, seat))),
            None => turn_away(stream, "503 Service Unavailable", "too many connections"),
        }
    }

    async fn converse(self, stream: TcpStream, seat: Seat) {
        let mut stream = Paced::new(stream, PATIENCE).on_writes_only();
        match self.express(&mut stream, HEAD_TIMEOUT).await {
            Ok(Some(unread)) => stream.put_back(unread),
            Ok(None) => return,
            Err(_) => return stream.abort(),
        }

        let (front, seat) = (&self, &Rc::new(seat));
        let service =
            service_fn(
                |request| async move { Ok::<_, Infallible>(front.route(request, seat).await) },
            );
        let mut connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_header_size(MAX_HEAD)
            .max_buf_size(2 * MAX_HEAD)
            .half_close(true)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(stream), service)
            .with_upgrades();
        if let Err(error) = (&mut connection).await {
            tracing::debug!(client = %seat.peer(), %error, "a connection ended badly");
            // Between responses, the last one may still be in the socket on its way to a slow client.
            let between_responses = error.is_timeout() || error.is_parse();
            if let Some(parts) = connection.into_parts().filter(|_| !between_responses) {
                parts.io.into_inner().abort();
            }
        }
    }
}

/// Refuses without waiting for the client or keeping anything for it.
fn turn_away(stream: TcpStream, status: &str, why: &str) {
    let Ok(mut stream) = stream.into_std() else { return };
    let body = format!("cache-user: {why}\n");
    let fields =
        format!("Connection: close\r\nContent-Type: text/plain\r\nContent-Length: {}", body.len());
    let _ = stream.write_all(format!("HTTP/1.1 {status}\r\n{fields}\r\n\r\n{body}").as_bytes());
    // Closing over unread bytes would reset the connection, and might lose the answer.
    let _ = stream.read(&mut [0; 4096]);
}
