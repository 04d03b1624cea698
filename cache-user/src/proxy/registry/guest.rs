//! Asking a container registry as a guest, with the token that it gives to anybody.

use http::{HeaderMap, Method, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};

use crate::message::payload::Payload;
use crate::proxy::state::tokens::GuestToken;
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::packages::registries::{Registry, Resource};
use crate::rules::url::{Url, encode};
use crate::upstream::error::{OriginError, Sent, has_failed};

/// The most that is read of a demand for a token.
const MAX_DEMAND: usize = 16 << 10;

/// Where a 401 for `url` says that a token can be had.
pub(crate) fn realm(url: &Url, response: &HeaderMap) -> Option<Url> {
    let mut members = fields::members(response, header::WWW_AUTHENTICATE);
    let first = members.find_map(|it| {
        it.split_at_checked(7).filter(|it| it.0.eq_ignore_ascii_case(b"bearer ")).map(|it| it.1)
    })?;
    let (mut realm, mut query) = (None, Vec::new());
    for member in [first].into_iter().chain(members) {
        let Some((name, value)) = str::from_utf8(member).ok()?.split_once('=') else { break };
        let value = value.trim().trim_matches('"');
        match &*name.trim().to_ascii_lowercase() {
            "realm" => realm = realm.or(url.join(value).ok()),
            name @ ("service" | "scope") => {
                query.push(format!("{name}={}", encode(value.as_bytes(), b"")));
            }
            _ => {}
        }
    }
    let realm = realm.filter(|it| it.is_tls() || !url.is_tls())?;
    query.splice(..0, realm.query().map(str::to_owned));
    realm.with_path(realm.path(), Some(&*query.join("&")).filter(|it| !it.is_empty())).ok()
}

impl Target {
    /// One exchange with no body. A container registry that demands a token is given a guest's.
    pub(in crate::proxy) async fn send_as_guest(
        &self,
        resource: Option<Resource>,
        url: &Url,
        method: &Method,
        mut headers: HeaderMap,
    ) -> Sent {
        let is_guest = cfg!(feature = "registries")
            && resource.is_some_and(|it| it.registry == Registry::Oci)
            && url.origin() == self.as_asked().origin()
            && !headers.contains_key(header::AUTHORIZATION);
        if !is_guest {
            return self.send_once(url, method, headers, Payload::EMPTY).await;
        }
        let (tokens, mut is_new) = (&self.state.tokens, false);
        headers.extend(tokens.borrow_mut().get(url).map(|it| (header::AUTHORIZATION, it)));
        loop {
            let response =
                Box::pin(self.send_once(url, method, headers.clone(), Payload::EMPTY)).await?;
            let is_demand = response.status() == StatusCode::UNAUTHORIZED && !is_new;
            let Some(realm) = realm(url, response.headers()).filter(|_| is_demand) else {
                return Ok(response);
            };
            // So that its connection is free for the second try.
            let (head, body) = response.into_parts();
            let body = Limited::new(body, MAX_DEMAND).collect().await;
            let body = Payload::Whole(body.map(|it| it.to_bytes()).unwrap_or_default());
            // It is a target of its own, under the guard, and gets nothing of the client's.
            let realm = Target::new(&self.state, realm);
            let sent =
                realm.send_once(realm.as_asked(), &Method::GET, HeaderMap::new(), Payload::EMPTY);
            let answer = Box::pin(sent).await?;
            if has_failed(&answer) {
                return Err(OriginError::Protocol(format!(
                    "its token server answered {}",
                    answer.status()
                )));
            }
            let is_open =
                answer.status().is_success() && !answer.headers().contains_key(fields::AUTHORIZED);
            let Some(token) = GuestToken::read(answer.into_body()).await.filter(|_| is_open) else {
                return Ok(Response::from_parts(head, body));
            };
            headers.insert(header::AUTHORIZATION, token.field.clone());
            tokens.borrow_mut().put(url, token);
            is_new = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::proxy::state::tokens::GuestTokens;

    #[test]
    fn a_challenge_names_the_realm() {
        let realm_of = |challenge: &str| {
            let response =
                HeaderMap::from_iter([(header::WWW_AUTHENTICATE, fields::value(challenge))]);
            realm(&"https://r/v2/a/manifests/1".parse().unwrap(), &response).map(|it| it.as_spelt())
        };
        assert_eq!(
            realm_of(
                r#"Basic realm="x", bearer service="r&s", realm="https://t/k?v=1",scope="a,b""#
            ),
            Some("https://t/k?v=1&service=r%26s&scope=a%2Cb".into())
        );
        for useless in [r#"Bearer realm="http://t/k""#, r#"Basic realm="https://t/""#, "Bearer x"] {
            assert_eq!(realm_of(useless), None, "{useless}");
        }
    }

    #[test]
    fn a_token_is_for_one_repository_at_one_origin() {
        let (mut tokens, url) = (GuestTokens::default(), |text: &str| text.parse::<Url>().unwrap());
        let end = Instant::now() + Duration::from_secs(60);
        tokens.put(
            &url("https://r/v2/a/b/manifests/1"),
            GuestToken { field: fields::value("t"), end },
        );
        assert!(tokens.get(&url("https://r/v2/a/b/blobs/sha256:0")).is_some());
        for other in
            ["https://r/v2/a/blobs/x", "https://cdn/v2/a/b/blobs/x", "http://r/v2/a/b/blobs/x"]
        {
            assert!(tokens.get(&url(other)).is_none(), "{other}");
        }
    }
}
