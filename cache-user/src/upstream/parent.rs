//! `--parent-proxy`: the HTTP proxy through which this node reaches origins.

use std::net::IpAddr;
use std::str::FromStr;
use std::{fmt, io};

use http::HeaderValue;
use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::rules::fields;
use crate::rules::url::{self, Url};

/// Of its answer to CONNECT.
const MAX_HEAD: usize = 8 << 10;

#[derive(Clone, Debug)]
pub(crate) struct ParentProxies {
    plain: Option<Parent>,
    /// For HTTPS origins, and clients' tunnels.
    tunnels: Option<Parent>,
    /// `no_proxy`: names, domains, addresses and ranges.
    exceptions: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct Parent {
    pub url: Url,
    /// The value of Proxy-Authorization.
    pub credentials: Option<HeaderValue>,
}

impl ParentProxies {
    pub(crate) fn choose(&self, host: &str, tunnel: bool) -> Option<&Parent> {
        let covers = |exception: &String| match (exception.parse::<IpNet>(), host.parse::<IpAddr>())
        {
            (Ok(range), Ok(address)) => range.contains(&address),
            _ => {
                let rest = host.strip_suffix(exception.trim_start_matches(['*', '.']));
                exception == "*" || rest.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
        };
        let parent = if tunnel { &self.tunnels } else { &self.plain };
        parent.as_ref().filter(|_| !self.exceptions.iter().any(covers))
    }

    fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let read = |name: &str| {
            variable(name).or_else(|| variable(&name.to_uppercase())).filter(|it| !it.is_empty())
        };
        let parent = |name| {
            read(name)
                .map(|text| text.parse().map_err(|why| format!("in {name}: {why}")))
                .transpose()
        };
        let (plain, tunnels) = (parent("http_proxy")?, parent("https_proxy")?);
        if plain.is_none() && tunnels.is_none() {
            return Err("neither http_proxy nor https_proxy is set".into());
        }
        let exceptions = read("no_proxy").unwrap_or_default().to_lowercase();
        let exceptions = exceptions.split([',', ' ']).filter(|it| !it.is_empty()).map(Into::into);
        Ok(Self { plain, tunnels, exceptions: exceptions.collect() })
    }
}

impl FromStr for ParentProxies {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "env" {
            return Self::from_variables(|name| std::env::var(name).ok());
        }
        let parent = Some(text.parse()?);
        Ok(Self { plain: parent.clone(), tunnels: parent, exceptions: Vec::new() })
    }
}

impl FromStr for Parent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("http", text.trim()));
        let (user, host) = rest.rsplit_once('@').map_or((None, rest), |(a, b)| (Some(a), b));
        let url = format!("{scheme}://{host}").parse::<Url>().ok();
        let url = url.filter(|url| !url.is_tls() && url.path_and_query() == "/");
        let url = url.ok_or("write http://[USER:PASSWORD@]HOST:PORT, or env")?;
        let basic = |user: &str| {
            let colon = if user.contains(':') { "" } else { ":" };
            fields::value(format!("Basic {}", base64(&url::decode(&format!("{user}{colon}")))))
        };
        Ok(Self { url, credentials: user.map(basic) })
    }
}

/// Without the password.
impl fmt::Debug for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.origin())
    }
}

impl Parent {
    /// Turns `stream`, which leads to this proxy, into a tunnel.
    pub(super) async fn tunnel(
        &self,
        stream: &mut TcpStream,
        host: &str,
        port: u16,
    ) -> io::Result<()> {
        let to =
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let credentials = self.credentials.as_ref().and_then(|value| value.to_str().ok());
        let line =
            credentials.map(|it| format!("Proxy-Authorization: {it}\r\n")).unwrap_or_default();
        stream
            .write_all(format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n{line}\r\n").as_bytes())
            .await?;
        // Byte by byte, because what follows is the origin's.
        let mut head = Vec::new();
        while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") && head.len() < MAX_HEAD {
            head.push(stream.read_u8().await?);
        }
        let mut fields = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut fields);
        match (response.parse(&head), response.code) {
            (Ok(httparse::Status::Complete(_)), Some(200..300)) => Ok(()),
            (_, Some(code @ 300..)) => {
                Err(io::Error::other(format!("it answered CONNECT with {code}")))
            }
            _ => Err(io::Error::other("its answer to CONNECT is not HTTP")),
        }
    }
}

fn base64(bytes: &[u8]) -> String {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut text = String::new();
    for group in bytes.chunks(3) {
        let bits = (0..3).fold(0, |bits, at| bits << 8 | usize::from(*group.get(at).unwrap_or(&0)));
        let digit = |at: usize| char::from(DIGITS[bits >> (18 - 6 * at) & 63]);
        text.extend((0..4).map(|at| if at <= group.len() { digit(at) } else { '=' }));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_the_proxy_and_its_password() {
        let parent: Parent = "http://Aladdin:open%20sesame@proxy:8080/".parse().unwrap();
        assert_eq!(format!("{parent:?}"), "http://proxy:8080");
        assert_eq!(parent.credentials.unwrap(), "Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ==");
        assert_eq!([base64(b"fo"), base64(b"foo")], ["Zm8=", "Zm9v"]);
        for bad in ["socks5://a:1", "https://a", "http://a/path", ""] {
            assert!(bad.parse::<ParentProxies>().unwrap_err().contains("HOST:PORT"), "{bad}");
        }
    }

    #[test]
    fn the_environment_names_proxies_and_exceptions() {
        assert!(ParentProxies::from_variables(|_| None).unwrap_err().contains("http_proxy"));
        let variable = |name: &str| match name {
            "HTTPS_PROXY" => Some("proxy:1".to_owned()),
            "no_proxy" => Some(".mesh, a.org,10.0.0.0/8".to_owned()),
            _ => None,
        };
        let parents = ParentProxies::from_variables(variable).unwrap();
        assert!(parents.choose("b.org", false).is_none());
        for (host, proxied) in [
            ("x.mesh", false),
            ("a.org", false),
            ("ba.org", true),
            ("10.1.1.1", false),
            ("11.1.1.1", true),
        ] {
            assert_eq!(parents.choose(host, true).is_some(), proxied, "{host}");
        }
    }
}
