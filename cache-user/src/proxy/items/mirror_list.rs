//! The items in which servers list their mirrors, one on each line.
//!
//! A gateway lists all of its own. Any other server lists those that lead to its folders, under a
//! host that it announces. That host is named after the list, so a change needs no polling.

use http::{Response, header};

use crate::message::payload::Payload;
use crate::proxy::options::ProxyOptions;
use crate::rules::fields;
use crate::rules::mirrors::{Mirror, Site};
use crate::rules::url::Url;

/// The gateway's. No name server knows `.invalid`, so no web site can supply a list.
pub(crate) const OF_GATEWAY: &str = "mirrors.cache-user.invalid";

/// Whether `host` is that of a list other than the gateway's.
pub(crate) fn is_of_folders(host: &str) -> bool {
    host.split_once('.').is_some_and(|(_, rest)| rest == OF_GATEWAY)
}

pub(crate) fn is_list(url: &Url) -> bool {
    url.host() == OF_GATEWAY || is_of_folders(url.host())
}

fn lines<'a>(mirrors: impl Iterator<Item = &'a Mirror>) -> String {
    mirrors.map(|mirror| format!("{mirror}\n")).collect()
}

/// The host and the text of the list of those `mirrors` that lead to `sites`, if any does.
pub(crate) fn of_folders(mirrors: &[Mirror], sites: &[Site]) -> Option<(String, String)> {
    let text = lines(mirrors.iter().filter(|it| sites.iter().any(|site| it.leads_to(site))));
    let hash = blake3::hash(text.as_bytes()).to_hex();
    (!text.is_empty()).then(|| (format!("{}.{OF_GATEWAY}", &hash[..16]), text))
}

/// The list at `url`, if it is this node's.
pub(crate) fn respond(options: &ProxyOptions, url: &Url) -> Option<Response<Payload>> {
    let (host, text) = match url.host() {
        OF_GATEWAY if options.gateway => (OF_GATEWAY.into(), lines(options.mirrors.iter())),
        _ => of_folders(&options.mirrors, &options.serve)?,
    };
    let mut response = Response::new(Payload::Whole(text.into()));
    let lifetime = fields::value(format!("max-age=60, stale-if-error={}", i32::MAX));
    response.headers_mut().insert(header::CACHE_CONTROL, lifetime);
    (url.as_str() == format!("http://{host}/")).then_some(response)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_mirrors_of_published_folders_are_listed() {
        let mirrors = ["/a=http://a.org/pub", "/b=http://a.org/secret", "/c=http://c.org/pub"];
        let mirrors = mirrors.map(|it| it.parse::<Mirror>().unwrap());
        let listed = |site: &str| of_folders(&mirrors, &[site.parse().unwrap()]);
        let (host, text) = listed("a.org/pub=.").unwrap();
        assert!(is_of_folders(&host) && text == "/a/=http://a.org/pub\n", "{host} {text}");
        assert_ne!(listed("c.org=.").unwrap().0, host);
        assert_eq!(listed("b.org=."), None);
    }
}
