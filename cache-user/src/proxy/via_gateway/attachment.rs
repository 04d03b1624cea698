//! A client's own request, on its way to the gateway. It travels with the request for the item, so
//! that a miss costs no further round trip. One that is too long for that is sent ahead, in a pass.

use std::net::IpAddr;

use bytes::Bytes;
use cache_core::transfer::Pass;
use cache_core::{FetchOptions, Key};
use http::{HeaderMap, HeaderName, header};

use crate::proxy::state::claims::{Claim, Ticket};
use crate::proxy::target::Target;
use crate::rules::fields;
use crate::rules::url::Url;
use crate::timers::DEPOSIT_TIME;

/// The method of a pass that brings an attachment ahead of its request.
pub(crate) const DEPOSIT: &str = "ATTACH";

/// The URL as the client spelt it, if that is not the key's.
const URL: HeaderName = HeaderName::from_static("cache-user-url");
const DIALLED: HeaderName = HeaderName::from_static("cache-user-dialled");

/// What the gateway is to do if it has no fresh copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Send the request.
    Send,
    /// Refuse. The request has a credential, and stays out of the mesh.
    Refuse,
    /// Find out whether the rest of a large file can still be had.
    Confirm,
}

const ORDERS: [(Order, u8); 3] =
    [(Order::Send, b's'), (Order::Refuse, b'r'), (Order::Confirm, b'c')];

pub(crate) struct Attachment {
    pub order: Order,
    pub ticket: Ticket,
    pub request: HeaderMap,
}

/// The fields of a client's request as they cross the mesh.
pub(crate) fn outgoing(target: &Target, client: &HeaderMap) -> HeaderMap {
    let mut request = client.clone();
    fields::retain(&mut request, |name| {
        !fields::is_secret(name) && !fields::is_internal(name) && name != header::HOST
    });
    let spelt = Some(target.as_asked().as_spelt()).filter(|it| it != target.url.as_str());
    request.extend(spelt.map(|url| (URL, fields::value(url))));
    request.extend(target.dialled.map(|address| (DIALLED, fields::value(address.to_string()))));
    request
}

/// Reads what [`outgoing`] gave, less what would reframe the request.
pub(crate) fn incoming(lines: &Bytes) -> HeaderMap {
    fields::decode_if(lines, |name| {
        let is_about_body =
            matches!(*name, header::CONTENT_LENGTH | header::EXPECT | header::TRAILER);
        name == header::TE || !fields::is_hop_by_hop(name) && !is_about_body
    })
}

/// Makes `target` that of the client whose `request` this is. Its spelling counts only if this
/// node's own rules store that under the same URL.
pub(crate) fn adopt(mut target: Target, request: &HeaderMap) -> Target {
    let text = |name| str::from_utf8(request.get(name)?.as_bytes()).ok();
    let spelt = text(URL).and_then(|url| url.parse::<Url>().ok());
    let spelt = spelt.map(|url| Target::new(&target.state, url)).filter(|it| it.url == target.url);
    if let Some(Target { url, asked, .. }) = spelt {
        (target.url, target.asked) = (url, asked);
    }
    let dialled = text(DIALLED).and_then(|address| address.parse::<IpAddr>().ok());
    Target { for_client: true, dialled, ..target }
}

impl Attachment {
    /// The order, a ticket's nonce in hashed form, and the fields.
    pub(crate) fn encode(order: Order, claim: &Claim, lines: &[u8]) -> Bytes {
        let order = ORDERS.iter().find(|it| it.0 == order).map_or(0, |it| it.1);
        [&[order], claim.hashed_nonce().as_bytes(), lines].concat().into()
    }

    /// `None` if there is none, or it is of a later version.
    pub(crate) fn decode(url: &str, bytes: &Bytes) -> Option<Self> {
        let (order, rest) = bytes.split_first()?;
        let (hashed_nonce, lines) = rest.split_at_checked(Claim::HASHED_LEN)?;
        let mut request = incoming(&bytes.slice_ref(lines));
        fields::retain(&mut request, |name| !fields::is_secret(name));
        let ticket = Ticket::new(hashed_nonce, &Claim::digest(url, lines));
        Some(Self { order: ORDERS.iter().find(|it| it.1 == *order)?.0, ticket, request })
    }
}

/// What the request for `key` is to carry. If that is too long, it is sent ahead instead.
pub(crate) async fn send(target: &Target, key: &Key, attachment: Bytes) -> Bytes {
    if attachment.len() <= FetchOptions::attachment_room(key) {
        return attachment;
    }
    let text = String::from_utf8_lossy(&attachment);
    if let Some(pass) = Pass::new(key.url(), DEPOSIT, &text, rand::random()) {
        let deposit = async {
            let mut reader = target.state.cache.pass(pass).await?.ok()?;
            // Its end frees the connection.
            reader.next().await.ok()
        };
        _ = tokio::time::timeout(DEPOSIT_TIME, deposit).await;
    }
    Bytes::new()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::{headers, seeded};

    #[test]
    fn a_ticket_is_bound_to_the_request_that_it_came_with() {
        let lines = b"accept: a\r\ncookie: b\r\ntransfer-encoding: chunked\r\n";
        let claim = Claim::new("http://a/", lines);
        let decode = |url, lines: &[u8]| {
            Attachment::decode(url, &Attachment::encode(Order::Confirm, &claim, lines)).unwrap()
        };
        let read = decode("http://a/", lines);
        assert_eq!(
            (read.order, read.ticket, read.request),
            (Order::Confirm, claim.ticket(), headers("accept: a"))
        );
        assert_ne!(decode("http://b/", lines).ticket, claim.ticket());
        assert_ne!(decode("http://a/", &[b'a'; 50]).ticket, claim.ticket());
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_attachment_brings_a_secret(text in "[srcx][0-9]{0,17}((key|a|te|\0)[: \r\n]{0,3}){0,9}") {
            let read = Attachment::decode("http://a/", &text.into());
            prop_assert!(read.is_none_or(|it| !it.request.keys().any(fields::is_secret)));
        }
    }
}
