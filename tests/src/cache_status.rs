//! The Cache-Status header (RFC 9211), as the daemon writes it.

use std::net::IpAddr;

use crate::Node;

/// One member of the header. The first is whoever answered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answerer {
    pub name: String,
    pub hit: bool,
    pub fwd: Option<String>,
    pub ttl: Option<i64>,
    pub hops: Option<u8>,
    pub detail: String,
}

impl Answerer {
    pub(crate) fn parse(member: &str) -> Self {
        let mut parts = member.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default().trim_matches('"').to_owned();
        let mut answerer = Self { name, ..Self::default() };
        for part in parts {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            match key {
                "hit" => answerer.hit = true,
                "fwd" => answerer.fwd = Some(value.to_owned()),
                "ttl" => answerer.ttl = value.parse().ok(),
                "hops" => answerer.hops = value.parse().ok(),
                "detail" => answerer.detail = value.trim_matches('"').to_owned(),
                _ => {}
            }
        }
        answerer
    }

    pub fn is(&self, node: &Node) -> bool {
        self.name.parse::<IpAddr>().is_ok_and(|addr| node.addrs().contains(&addr))
    }

    #[track_caller]
    pub fn assert(&self, node: &Node, detail: &str) {
        let number = node.number();
        assert!(self.is(node) && self.detail == detail, "not N{number}'s {detail}: {self:?}");
    }
}
