//! Logins that hold for a connection, and not for one request (RFC 4559).

use http::header::{self, HeaderMap, HeaderName};

use super::fields;

const FOR_CONNECTION: [&str; 4] = ["NTLM", "Negotiate", "Kerberos", "Nego2"];
const FOR_REQUEST: [&str; 3] = ["Basic", "Bearer", "Digest"];

/// Whether `request` logs its connection in.
pub(crate) fn binds_connection(request: &HeaderMap) -> bool {
    schemes(request, header::AUTHORIZATION).any(|scheme| is_among(scheme, &FOR_CONNECTION))
}

/// Whether the connection that carried `request` is sure to be nobody's afterwards.
pub(crate) fn leaves_connection_anonymous(request: &HeaderMap) -> bool {
    let lines = request.get_all(header::AUTHORIZATION).into_iter();
    lines.map(|line| first_word(line.as_bytes())).all(|scheme| is_among(scheme, &FOR_REQUEST))
}

/// Browsers begin such a login through a proxy only if it says that it keeps connections apart.
pub(crate) fn declare_support(response: &mut HeaderMap) {
    if schemes(response, header::WWW_AUTHENTICATE).any(|it| is_among(it, &FOR_CONNECTION)) {
        response.insert("proxy-support", fields::value("Session-Based-Authentication"));
    }
}

fn schemes(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    fields::members(headers, name).map(first_word)
}

fn first_word(text: &[u8]) -> &[u8] {
    text.split(u8::is_ascii_whitespace).next().unwrap_or_default()
}

fn is_among(scheme: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| scheme.eq_ignore_ascii_case(name.as_bytes()))
}
