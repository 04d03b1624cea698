//! Conditions and ranges, as RFC 9110 sections 13 and 14 have an origin treat them.

use super::case::{Case, Ranges};
use super::wire::Head;

/// The status that replaces a 200, if any does.
pub fn evaluate_conditions(request: &Head, response: &Head) -> Option<u16> {
    let date = |head: &Head, name| httpdate::parse_http_date(&head.get(name)?).ok();
    let modified_after = |name| Some(date(response, "last-modified")? > date(request, name)?);
    let tag = response.get("etag");
    let lists = |tags: &str, tag: &str| tags == "*" || tags.contains(tag);
    let fails = match request.get("if-match") {
        Some(tags) => !tag.as_ref().is_some_and(|it| !it.starts_with("W/") && lists(&tags, it)),
        None => modified_after("if-unmodified-since") == Some(true),
    };
    let is_known = match request.get("if-none-match") {
        Some(tags) => tag.is_some_and(|it| lists(&tags, it.trim_start_matches("W/"))),
        None => modified_after("if-modified-since") == Some(false),
    };
    if fails { Some(412) } else { is_known.then_some(304) }
}

/// The status and the body for a request whose `Range` the origin obeys.
pub fn cut(case: &Case, request: &Head, head: &mut Head, body: &[u8]) -> Option<(u16, Vec<u8>)> {
    let field = request.get("range").filter(|_| request.method() == "GET")?;
    let asked: Vec<_> = field.strip_prefix("bytes=")?.split(',').collect();
    let is_current = request.get("if-range").is_none_or(|given| {
        let validators = [head.get("etag"), head.get("last-modified")];
        !given.starts_with("W/") && validators.contains(&Some(given))
    });
    let most = match case.ranges {
        Ranges::Obeyed => usize::MAX,
        Ranges::Single => 1,
        Ranges::Ignored => 0,
    };
    if !is_current || asked.len() > most || body.is_empty() {
        return None;
    }
    let len = body.len();
    let ranges: Vec<_> = asked.iter().filter_map(|range| resolve(range, len)).collect();
    match ranges[..] {
        [] => {
            head.add("Content-Range", format!("bytes */{len}"));
            Some((416, Vec::new()))
        }
        [(first, last)] => {
            head.add("Content-Range", format!("bytes {first}-{last}/{len}"));
            Some((206, body[first..=last].to_vec()))
        }
        _ => {
            let field = head.fields.iter_mut().find(|(name, _)| name == "Content-Type")?;
            let kind = std::mem::replace(&mut field.1, "multipart/byteranges; boundary=cut".into());
            let mut parts = Vec::new();
            for (first, last) in ranges {
                let mut part = Head::new("\r\n--cut");
                part.add("Content-Type", &kind);
                part.add("Content-Range", format!("bytes {first}-{last}/{len}"));
                parts.extend(part.bytes("\r\n").iter().chain(&body[first..=last]));
            }
            parts.extend(b"\r\n--cut--\r\n");
            Some((206, parts))
        }
    }
}

fn resolve(range: &str, len: usize) -> Option<(usize, usize)> {
    let (first, last) = match range.trim().split_once('-')? {
        ("", count) => (len.saturating_sub(count.parse().ok()?), len),
        (first, "") => (first.parse().ok()?, len),
        (first, last) => (first.parse().ok()?, last.parse().ok()?),
    };
    let last = last.min(len - 1);
    (first <= last).then_some((first, last))
}

/// The ranges and the bytes of a `multipart/byteranges` body, without its boundaries.
pub fn join_parts(mut body: &[u8]) -> Option<Vec<u8>> {
    let mut joined = Vec::new();
    loop {
        body = body.trim_ascii_start();
        if body.split(|&byte| byte == b'\r').next()?.ends_with(b"--") {
            return Some(joined);
        }
        let range = Head::read(&mut body).ok()?.get("content-range")?;
        let (span, len) = range.strip_prefix("bytes ")?.split_once('/')?;
        let (first, last) = resolve(span, len.parse().ok().filter(|&len| len > 0)?)?;
        joined.extend(format!("[{range}]").bytes());
        joined.extend(body.split_off(..=last - first)?);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(range: &str) -> (u16, Vec<u8>) {
        let (mut request, mut head) = (Head::new("GET /"), Head::default());
        request.add("Range", format!("bytes={range}"));
        head.add("Content-Type", "text/plain");
        cut(&Case::default(), &request, &mut head, b"0123456789").unwrap()
    }

    #[test]
    fn ranges_are_cut_in_the_order_asked() {
        assert_eq!(ask("-2"), (206, b"89".to_vec()));
        assert_eq!(ask("10-").0, 416);
        assert_eq!(join_parts(&ask("7-,1-2").1).unwrap(), b"[bytes 7-9/10]789[bytes 1-2/10]12");
    }
}
