//! Recognising what a captive portal or a broken mirror gives in place of a package or an index.

use std::net::IpAddr;

use http::{HeaderMap, StatusCode, header};

use crate::rules::kinds::{self, FileKind};
use crate::rules::url::Url;
use crate::rules::{redirects, storing};

const PAGE_STARTS: [&str; 8] =
    ["<!doctype html", "<html", "<head", "<body", "<meta", "<script", "<title", "<!-- "];

/// Whether the name of `url` rules out a web page. A rule's kind does not: pip's index is a page.
pub(crate) fn is_never_page(url: &Url) -> bool {
    let kind = FileKind::of(url.path());
    kind.is_published() || kind == FileKind::Firmware
}

/// Whether a response for such a URL, whose body begins with `start`, is not that file or any word
/// of it. Servers mislabel files and pages alike, so the bytes count for more than the type.
pub(crate) fn is_impostor(
    url: &Url,
    status: StatusCode,
    response: &HeaderMap,
    start: &[u8],
) -> bool {
    match status {
        StatusCode::NETWORK_AUTHENTICATION_REQUIRED => true,
        StatusCode::OK => is_page(url, response, start),
        _ => redirects::is_redirect(status.as_u16()) && leads_to_page(url, response),
    }
}

fn is_page(url: &Url, response: &HeaderMap, start: &[u8]) -> bool {
    let start = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
    let start = start[..start.len().min(256)].to_ascii_lowercase();
    let is_labelled = storing::is_page(response);
    if start.is_empty() || response.get(header::CONTENT_ENCODING).is_some_and(|it| it != "identity")
    {
        return is_labelled;
    }
    if url.path().ends_with(".xml") {
        return start.windows(5).any(|it| it == b"<html" || it == b" html");
    }
    let is_text =
        || start.iter().all(|byte| !byte.is_ascii_control() || byte.is_ascii_whitespace());
    // These begin with a line of text.
    let is_archive = start.starts_with(b"!<arch>");
    let is_binary = kinds::is_download(url.path()) && FileKind::of(url.path()) != FileKind::Index;
    PAGE_STARTS.iter().any(|it| start.starts_with(it.as_bytes()))
        || is_labelled && (start[0] == b'<' || is_binary && is_text() && !is_archive)
}

/// A portal sends its visitors to a page, and most often tells that where they came from.
fn leads_to_page(url: &Url, response: &HeaderMap) -> bool {
    let location = response.get(header::LOCATION).and_then(|it| url.join(it.to_str().ok()?).ok());
    location.is_some_and(|to| {
        let names = |part: &str| to.query().is_some_and(|query| query.contains(part));
        let is_page = to.file_name().is_empty() || kinds::is_web_page(to.path());
        site(to.host()) != site(url.host())
            && to.file_name() != url.file_name()
            && (names(url.host()) || is_page && !names(url.file_name()))
    })
}

/// The last two labels of a name, or all of an address. A login page there is the origin's own.
fn site(host: &str) -> &str {
    let dot = host.rmatch_indices('.').nth(1).filter(|_| host.parse::<IpAddr>().is_err());
    dot.map_or(host, |(at, _)| &host[at + 1..])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::url;

    fn judge(path: &str, status: u16, field: (&'static str, &'static str), start: &[u8]) -> bool {
        let mut response = HeaderMap::new();
        response.insert(field.0, field.1.parse().unwrap());
        is_impostor(
            &url(&format!("http://mirror.lab.example{path}")),
            status.try_into().unwrap(),
            &response,
            start,
        )
    }

    #[test]
    fn the_bytes_count_for_more_than_the_label() {
        let [page, bytes] =
            ["text/html", "application/octet-stream"].map(|it| ("content-type", it));
        for (path, label, start, expected) in [
            ("/a.deb", bytes, &b"\xef\xbb\xbf\n<!DOCTYPE HTML>"[..], true),
            ("/a.deb", page, b"Please log in", true),
            ("/a.deb", page, b"!<arch>\ndebian-binary", false),
            ("/a.ipk", page, b"\x1f\x8b\x08\0", false),
            ("/Packages", page, b"Package: a\n", false),
            ("/Packages", page, b"<h1>Welcome</h1>", true),
            ("/repodata/repomd.xml", page, b"<?xml version='1.0'?><repomd>", false),
            ("/repodata/repomd.xml", bytes, b"<?xml version='1.0'?><html>", true),
        ] {
            assert_eq!(judge(path, 200, label, start), expected, "{path} {}", start.escape_ascii());
        }
    }

    #[test]
    fn a_redirect_to_a_login_page_is_one_and_a_redirect_to_a_mirror_is_not() {
        for (to, expected) in [
            ("http://10.0.0.1/", true),
            ("http://hotel/login.php?x=1", true),
            ("http://hotel/auth?from=http%3A%2F%2Fmirror.lab.example%2Fa.deb", true),
            ("http://other/pool/a.deb?from=mirror.lab.example", false),
            ("https://sso.lab.example/login?next=mirror.lab.example/a.deb", false),
            ("http://other/get.php?file=a.deb", false),
            ("https://objects/0b6f-41c2?signature=1", false),
        ] {
            assert_eq!(judge("/a.deb", 302, ("location", to), b""), expected, "{to}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::rules::fixtures::seeded())]

        #[test]
        fn packed_bytes_are_never_a_page(rest: Vec<u8>) {
            let start = [b"\x1f\x8b", &rest[..]].concat();
            proptest::prop_assert!(!judge("/a.ipk", 200, ("content-type", "text/html"), &start));
        }
    }
}
