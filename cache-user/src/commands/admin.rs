//! How a command talks to a running daemon's admin port.

use std::io::{ErrorKind, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full};
use serde::de::DeserializeOwned;

use super::connection;
use crate::admin::COMMAND_HEADER;
use crate::config::{DEFAULT_ADMIN, socket};
use crate::timers::ADMIN_PATIENCE;

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct AdminPort {
    /// The daemon's admin port
    #[arg(long, value_name = "ADDR:PORT", default_value = super::connection::setting("admin", DEFAULT_ADMIN), value_parser = socket)]
    admin: SocketAddr,
}

impl AdminPort {
    /// Gets `path`, or posts `argument` to it. The answer is JSON.
    pub(super) async fn ask<T: DeserializeOwned>(
        self,
        path: &str,
        argument: Option<&str>,
    ) -> Result<T> {
        self.parse(&self.exchange(path, argument).await?)
    }

    /// Prints the answer: as it is with `json`, and else as `render` has it.
    pub(super) async fn show<T: DeserializeOwned>(
        self,
        (path, argument): (&str, Option<&str>),
        json: bool,
        render: impl FnOnce(T) -> String,
    ) -> Result<()> {
        let answer = self.exchange(path, argument).await?;
        let text = match json {
            true => format!("{}\n", String::from_utf8_lossy(&answer)),
            false => render(self.parse(&answer)?),
        };
        match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    async fn exchange(self, path: &str, argument: Option<&str>) -> Result<Bytes> {
        let method = if argument.is_some() { Method::POST } else { Method::GET };
        ask(self.admin, method, path, argument.unwrap_or_default()).await
    }

    fn parse<T: DeserializeOwned>(self, answer: &[u8]) -> Result<T> {
        crate::json::from_slice(answer)
            .with_context(|| format!("{} is not a daemon's admin port", self.admin))
    }
}

/// Returns the body of a successful answer.
pub(crate) async fn ask(
    admin: SocketAddr,
    method: Method,
    path: &str,
    body: &str,
) -> Result<Bytes> {
    exchange(admin, "--admin", method, path, body).await
}

/// The same for any port of a daemon, which `flag` has named.
pub(super) async fn exchange(
    admin: SocketAddr,
    flag: &str,
    method: Method,
    path: &str,
    body: &str,
) -> Result<Bytes> {
    let exchange = async {
        let mut sender = connection::open(admin, flag).await?;
        let request =
            Request::builder().method(method).uri(path).header(header::HOST, admin.to_string());
        let request =
            request.header(COMMAND_HEADER, "1").body(Full::new(Bytes::from(body.to_owned())))?;
        let response = sender.send_request(request).await;
        let response = response.with_context(|| format!("{admin} is not a daemon's admin port"))?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        let words = || String::from_utf8_lossy(&body).trim().to_owned();
        ensure!(status != StatusCode::BAD_REQUEST, words());
        ensure!(status.is_success(), "{admin} said {status}: {}", words());
        Ok(body)
    };
    let answer = tokio::time::timeout(ADMIN_PATIENCE, exchange).await;
    answer.ok().with_context(|| format!("the daemon at {admin} does not answer: is it stopped?"))?
}
