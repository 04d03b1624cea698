//! Works out which URL a request is for: one in full, a mirror's path, or a path and its Host.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use http::request::Parts;
use http::{Uri, header};

use super::offered_mirrors;
use crate::proxy::error::ProxyError;
use crate::proxy::fill::pieces::LargeFiles;
use crate::proxy::options::ProxyOptions;
use crate::proxy::state::ProxyState;
use crate::rules::mirrors::Mirror;
use crate::rules::packages::registries;
use crate::rules::url::{Url, UrlError};

/// Where `auto-apt-proxy` looks for apt-cacher-ng.
pub(crate) const APT_CACHER_PORT: u16 = 3142;

/// How a connection came to the proxy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entrance {
    /// The client connected to this port.
    Port(u16),
    /// The client takes the proxy for the origin at this address.
    Intercepted(IpAddr),
    /// A resident has connected to `--portal`.
    Portal,
}

/// A URL, and the mirror that it was asked for under.
pub(crate) type Located = (Url, Option<Mirror>);

pub(crate) async fn locate(
    state: &Rc<ProxyState>,
    files: &LargeFiles,
    request: &Parts,
    entrance: Entrance,
) -> Result<Located, ProxyError> {
    let (uri, options) = (&request.uri, &state.settings().options);
    let by_host = || {
        let host = request.headers.get(header::HOST).filter(|_| uri.scheme().is_none())?;
        at_host(host.as_bytes(), uri.path_and_query()?.as_str())
    };
    let Entrance::Port(port) = entrance else {
        return Ok((by_host().ok_or(UrlError::Malformed)?, None));
    };
    if !is_for_us(uri, options) {
        let tunnelled = uri.host().is_some_and(|host| host.eq_ignore_ascii_case("https"));
        return match uri.path_and_query().and_then(|it| it.as_str().strip_prefix("///")) {
            Some(rest) if tunnelled && options.apt_cacher_ng => {
                Ok((format!("https://{rest}").parse()?, None))
            }
            _ => Ok((Url::from_uri(uri)?, None)),
        };
    }
    if port == APT_CACHER_PORT && uri.path() == "/" {
        return Err(ProxyError::AptCacherProbe);
    }
    if let Some(located) = under(&options.mirrors, uri) {
        return located;
    }
    // The client meant port 80 of another host, so a firewall rule has sent it here.
    let is_other = |url: &Url| port != 80 && !options.own.iter().any(|own| names(url.host(), own));
    if let Some(url) = by_host().filter(is_other) {
        return Ok((url, None));
    }
    let located = match apt_cacher_mirror(uri.path()).filter(|_| options.apt_cacher_ng) {
        Some(mirror) => under(&[mirror], uri),
        None => under(&offered_mirrors::for_path(state, files, uri.path()).await, uri),
    };
    let offered = Rc::clone(&state.offered_mirrors.list.borrow());
    let located = located.or_else(|| {
        let uri = npm_tarball(request)?;
        under(&options.mirrors, &uri).or_else(|| under(&offered, &uri))
    });
    let is_unlisted = !options.gateway && offered.is_empty();
    match located {
        None if uri.scheme().is_some() => Ok((Url::from_uri(uri)?, None)),
        None if uri.path() == "/" => Err(to_portal(request, options)),
        None if is_unlisted && registries::is_from_installer(&request.headers) => {
            Err(ProxyError::NoMirrorList)
        }
        located => located.unwrap_or(Err(ProxyError::NoMirror)),
    }
}

/// Older versions of npm put the mirror's host in a lockfile's URLs, and leave out its path.
fn npm_tarball(request: &Parts) -> Option<Uri> {
    let path = request.uri.path();
    let is_tarball = registries::is_from_npm(&request.headers) && path.contains("/-/");
    is_tarball.then(|| format!("/npm{path}").parse().ok())?
}

/// Somebody has opened the proxy's port in a browser.
fn to_portal(request: &Parts, options: &ProxyOptions) -> ProxyError {
    let host = request.headers.get(header::HOST);
    let host = host.and_then(|it| http::uri::Authority::try_from(it.as_bytes()).ok());
    let url = options.portal.zip(host).map(|(portal, host)| match portal.ip().is_unspecified() {
        true => format!("http://{}:{}/", host.host(), portal.port()),
        false => format!("http://{portal}/"),
    });
    url.map_or(ProxyError::NoMirror, ProxyError::SeePortal)
}

/// The URL, if the request's target alone decides it, whichever port that came to.
pub(crate) fn by_target(uri: &Uri, options: &ProxyOptions) -> Option<Url> {
    match is_for_us(uri, options) {
        // On one of the ports, that is how auto-apt-proxy asks.
        true if uri.path() == "/" => None,
        true => under(&options.mirrors, uri)?.ok().map(|(url, _)| url),
        false => Url::from_uri(uri).ok(),
    }
}

/// The URL of `path` at port 80 of `host`.
pub(crate) fn at_host(host: &[u8], path: &str) -> Option<Url> {
    let host = http::uri::Authority::try_from(host).ok().filter(|_| path.starts_with('/'))?;
    format!("http://{host}{path}").parse().ok().filter(|url: &Url| url.port() == 80)
}

/// A client that has this proxy set sends it the mirrors' own URLs too.
fn is_for_us(uri: &Uri, options: &ProxyOptions) -> bool {
    let (Some(host), port) = (uri.host(), uri.port_u16().unwrap_or(80)) else { return true };
    uri.scheme().is_none() || options.own.iter().any(|own| own.port() == port && names(host, own))
}

fn names(host: &str, listener: &SocketAddr) -> bool {
    host.trim_matches(['[', ']']).parse::<IpAddr>() == Ok(listener.ip())
        || host == "localhost" && listener.ip().is_loopback()
}

fn under(mirrors: &[Mirror], uri: &Uri) -> Option<Result<Located, ProxyError>> {
    Some(match Mirror::resolve(mirrors, uri.path(), uri.query())? {
        (mirror, Ok(url)) if mirror.covers(&url) => Ok((url, Some(mirror.clone()))),
        (_, Ok(_)) => Err(ProxyError::NoMirror),
        (_, Err(error)) => Err(error.into()),
    })
}

/// apt-cacher-ng takes `/HOST/PATH` and `/HTTPS///HOST/PATH`. A word with no dot is left to mirrors.
fn apt_cacher_mirror(path: &str) -> Option<Mirror> {
    const TLS: &str = "/HTTPS///";
    let is_tls = path.get(..TLS.len()).is_some_and(|start| start.eq_ignore_ascii_case(TLS));
    let (lead, rest) = path.split_at_checked(if is_tls { TLS.len() } else { 1 })?;
    let (host, _) = rest.split_once('/').filter(|(host, _)| is_tls || host.contains(['.', ':']))?;
    format!("{lead}{host}=http{}://{host}", if is_tls { "s" } else { "" }).parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn apt_cacher_paths_name_their_hosts() {
        for (path, url) in [
            ("/deb.debian.org/debian/a?b", Some("http://deb.debian.org/debian/a?b")),
            ("/host:8080/a", Some("http://host:8080/a")),
            ("/HTTPS///a.org/b", Some("https://a.org/b")),
            ("/a.org/../../b", Some("http://a.org/b")),
            ("/debian/a", None),
            ("/favicon.ico", None),
            ("/me@a.org/b", None),
        ] {
            let uri: Uri = path.parse().unwrap();
            let located = apt_cacher_mirror(uri.path()).and_then(|it| under(&[it], &uri)?.ok());
            assert_eq!(located.as_ref().map(|(url, _)| url.as_str()), url, "{path}");
        }
    }
}
