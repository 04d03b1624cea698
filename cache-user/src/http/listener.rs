//! Accepts clients, within limits on who they are, how many, how large and how slow.

use std::cell::RefCell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::io::{Read, Write};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};

use super::front::Front;
use super::guard;
use super::paced::Paced;

const MAX_CONNECTIONS: usize = 512;
/// This host's own clients are not held to it.
const MAX_PER_ADDRESS: usize = 128;
/// Of a request's line and fields. hyper also refuses more than 100 fields.
const MAX_HEAD: usize = 32 << 10;
/// For a whole head to arrive, and so also between requests.
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
/// For a client to take any byte of a response. An upload that stalls is ended by the origin
/// client's own patience.
const PATIENCE: Duration = Duration::from_secs(60);

/// Open connections, by client.
type Census = Rc<RefCell<HashMap<IpAddr, usize>>>;

/// A place among the open connections, given up when dropped.
pub struct Seat {
    census: Census,
    client: IpAddr,
}

impl Seat {
    fn take(census: &Census, client: IpAddr) -> Option<Self> {
        let mut counts = census.borrow_mut();
        let greedy = !client.is_loopback() && counts.get(&client) >= Some(&MAX_PER_ADDRESS);
        if greedy || counts.values().sum::<usize>() >= MAX_CONNECTIONS {
            return None;
        }
        *counts.entry(client).or_default() += 1;
        Some(Self { census: Rc::clone(census), client })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.census.borrow_mut().retain(|client, count| {
            *count -= usize::from(*client == self.client);
            *count > 0
        });
    }
}

impl Front {
    /// Serves clients for ever.
    pub async fn serve(&self, listener: TcpListener) {
        let census = Census::default();
        loop {
            match listener.accept().await {
                Ok((stream, peer)) => self.greet(stream, peer.ip().to_canonical(), &census),
                Err(error) => {
                    // Most likely out of descriptors, which only time can mend.
                    tracing::warn!(%error, "cannot accept a client");
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
            }
        }
    }

    fn greet(&self, stream: TcpStream, client: IpAddr, census: &Census) {
        if !client.is_loopback() && !guard::is_within(&self.settings().options.allow, client) {
            return turn_away(stream, "403 Forbidden", &format!("{client} is not within --allow"));
        }
        match Seat::take(census, client) {
            Some(seat) => drop(tokio::task::spawn_local(self.clone().converse(stream, seat))),
            None => turn_away(stream, "503 Service Unavailable", "too many connections"),
        }
    }

    async fn converse(self, stream: TcpStream, seat: Seat) {
        let mut stream = Paced::new(stream, PATIENCE).on_writes_only();
        let Ok(Some(unread)) = self.express(&mut stream, HEAD_TIMEOUT).await else { return };
        stream.put_back(unread);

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
            tracing::debug!(client = %seat.client, %error, "a connection ended badly");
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_every_seat() {
        let census = Census::default();
        let take_all = |client: [u8; 4]| -> Vec<_> {
            std::iter::from_fn(|| Seat::take(&census, client.into())).collect()
        };
        let remote = take_all([10, 0, 0, 1]);
        let local = take_all([127, 0, 0, 1]);
        assert_eq!(
            (remote.len(), local.len()),
            (MAX_PER_ADDRESS, MAX_CONNECTIONS - MAX_PER_ADDRESS)
        );
        drop((remote, local));
        assert!(census.borrow().is_empty());
    }
}
