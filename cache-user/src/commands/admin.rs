//! How a command talks to a running daemon's admin port.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{Method, Request, header};
use http_body_util::{BodyExt, Full};

use super::connection;
use crate::admin::COMMAND_HEADER;

const PATIENCE: Duration = Duration::from_secs(30);

/// Returns the body of a successful answer.
pub(crate) async fn ask(
    admin: SocketAddr,
    method: Method,
    path: &str,
    body: &str,
) -> Result<Bytes> {
    let exchange = async {
        let mut sender = connection::open(admin, "--admin").await?;
        let request =
            Request::builder().method(method).uri(path).header(header::HOST, admin.to_string());
        let request =
            request.header(COMMAND_HEADER, "1").body(Full::new(Bytes::from(body.to_owned())))?;
        let response = sender.send_request(request).await;
        let response = response.with_context(|| format!("{admin} is not a daemon's admin port"))?;
        let status = response.status();
        let body = response.into_body().collect().await?.to_bytes();
        ensure!(
            status.is_success(),
            "{admin} said {status}: {}",
            String::from_utf8_lossy(&body).trim()
        );
        Ok(body)
    };
    let answer = tokio::time::timeout(PATIENCE, exchange).await;
    answer.ok().with_context(|| format!("the daemon at {admin} does not answer: is it stopped?"))?
}
