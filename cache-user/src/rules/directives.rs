//! Cache-Control in requests and responses, and its targeted form CDN-Cache-Control (RFC 9213).

use http::header::{self, HeaderMap, HeaderName};

use super::fields;

/// Whose instructions this cache follows for a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Any shared cache's.
    Proxy,
    /// It acts for the origin, as a CDN does, so CDN-Cache-Control comes first.
    Mirror,
}

/// The directives of one message. Times are in seconds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Directives {
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub max_stale: Option<u32>,
    pub min_fresh: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    pub immutable: bool,
    pub must_revalidate: bool,
    pub must_understand: bool,
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub private: bool,
    pub proxy_revalidate: bool,
    pub public: bool,
    /// Fields named by `no-cache="..."`: the response may be reused without them.
    pub withheld: Vec<HeaderName>,
    /// They came from CDN-Cache-Control, which silences Expires too.
    pub targeted: bool,
}

impl Directives {
    pub(crate) fn of_request(headers: &HeaderMap) -> Self {
        let mut directives = Self::parse(fields::members(headers, header::CACHE_CONTROL));
        if !headers.contains_key(header::CACHE_CONTROL) {
            let mut pragmas = fields::members(headers, header::PRAGMA);
            directives.no_cache = pragmas.any(|pragma| pragma.eq_ignore_ascii_case(b"no-cache"));
        }
        directives
    }

    pub(crate) fn of_response(headers: &HeaderMap, role: Role) -> Self {
        let targeted = || fields::members(headers, header::CDN_CACHE_CONTROL);
        if role == Role::Mirror && targeted().next().is_some() && targeted().all(is_structured) {
            // In a structured dictionary the last of two members wins, and `?0` is false.
            let members: Vec<_> = targeted().filter(|member| !member.ends_with(b"=?0")).collect();
            return Self { targeted: true, ..Self::parse(members.into_iter().rev()) };
        }
        Self::parse(fields::members(headers, header::CACHE_CONTROL))
    }

    /// Whether `response`, whose directives these are, has an explicit lifetime.
    pub(crate) fn states_lifetime(&self, response: &HeaderMap) -> bool {
        self.max_age.or(self.s_maxage).is_some() || response.contains_key(header::EXPIRES)
    }

    /// RFC 9111 section 4.2.4.
    pub(crate) fn forbid_stale(&self) -> bool {
        self.no_cache || self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some()
    }

    fn parse<'a>(members: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut directives = Self::default();
        for member in members {
            let (name, argument) = split_member(member);
            directives.set(&name.to_ascii_lowercase(), argument.map(unquote));
        }
        directives
    }

    fn set(&mut self, name: &[u8], argument: Option<&[u8]>) {
        // The first of two wins, and a malformed time makes the response stale (section 4.2.1).
        let time = |slot: &mut Option<u32>| {
            slot.get_or_insert(argument.and_then(fields::seconds).unwrap_or(0));
        };
        match name {
            b"max-age" => time(&mut self.max_age),
            b"s-maxage" => time(&mut self.s_maxage),
            b"max-stale" if argument.is_none() => self.max_stale = Some(u32::MAX),
            b"max-stale" => time(&mut self.max_stale),
            b"min-fresh" => time(&mut self.min_fresh),
            b"stale-while-revalidate" => time(&mut self.stale_while_revalidate),
            b"stale-if-error" => time(&mut self.stale_if_error),
            b"immutable" => self.immutable = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"no-cache" => {
                let names = fields::split_list(argument.unwrap_or_default());
                match names.map(HeaderName::from_bytes).collect::<Result<Vec<_>, _>>() {
                    Ok(names) if !names.is_empty() => self.withheld.extend(names),
                    _ => self.no_cache = true,
                }
            }
            b"no-store" => self.no_store = true,
            b"only-if-cached" => self.only_if_cached = true,
            b"private" => self.private = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"public" => self.public = true,
            _ => {}
        }
    }
}

fn split_member(member: &[u8]) -> (&[u8], Option<&[u8]>) {
    match member.iter().position(|&byte| byte == b'=') {
        Some(at) => (&member[..at], Some(&member[at + 1..])),
        None => (member, None),
    }
}

fn unquote(argument: &[u8]) -> &[u8] {
    argument.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(argument)
}

/// Whether a member is well formed for a structured dictionary (RFC 8941), with an integer for
/// `max-age`. One that is not voids the whole field.
fn is_structured(member: &[u8]) -> bool {
    let (key, argument) = split_member(member);
    let in_key = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-' | b'.' | b'*');
    let typed = match key {
        b"max-age" | b"s-maxage" => argument.and_then(fields::number).is_some(),
        _ => argument.is_none_or(|value| value.first().is_some_and(u8::is_ascii_graphic)),
    };
    typed && matches!(key, [b'a'..=b'z' | b'*', ..]) && key.iter().all(in_key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::headers;

    fn response(fields: &str, role: Role) -> Directives {
        Directives::of_response(&headers(fields), role)
    }

    #[test]
    fn max_age_is_read_as_the_rfc_says() {
        for (value, expected) in [
            ("MAX-AGE=060", Some(60)),
            (r#"max-age="60""#, Some(60)),
            (r#"note="max-age=9", max-age=60, max-age=5"#, Some(60)),
            ("max-age=99999999999999999999999", Some(i32::MAX as u32)),
            ("max-age=-5", Some(0)),
            ("max-age='60'", Some(0)),
            ("max-age =60", None),
        ] {
            let found = response(&format!("cache-control: {value}"), Role::Proxy).max_age;
            assert_eq!(found, expected, "{value}");
        }
    }

    #[test]
    fn no_cache_with_names_withholds_only_those_fields() {
        let named = response(r#"cache-control: no-cache="A, b""#, Role::Proxy);
        assert!(!named.no_cache);
        assert_eq!(named.withheld, ["a", "b"]);
        assert!(response(r#"cache-control: no-cache="""#, Role::Proxy).no_cache);
    }

    #[test]
    fn pragma_counts_only_without_cache_control() {
        assert!(Directives::of_request(&headers("pragma: no-cache")).no_cache);
        assert!(!Directives::of_request(&headers("pragma: no-cache | cache-control: x")).no_cache);
    }

    #[test]
    fn only_a_mirror_follows_a_well_formed_targeted_field() {
        let fields = "cache-control: max-age=1 | cdn-cache-control: max-age=8, max-age=9";
        assert_eq!(response(fields, Role::Proxy).max_age, Some(1));
        assert_eq!(response(fields, Role::Mirror).max_age, Some(9));
        for malformed in ["max-age=9, &", r#"max-age="9""#, "Max-Age=9", "max-age= 9"] {
            let fields = format!("cache-control: max-age=1 | cdn-cache-control: {malformed}");
            assert_eq!(response(&fields, Role::Mirror).max_age, Some(1), "{malformed}");
        }
    }
}
