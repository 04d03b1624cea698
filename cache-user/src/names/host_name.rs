//! A name that is safe to write into a hosts file, whoever has sent it.

/// Top-level domains that the public DNS does not have, so that they are the router's own business.
const LOCAL: &str =
    "alt arpa corp example home internal invalid lan local localdomain localhost mesh onion test";

/// A public DNS name, in lower case and with no final dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HostName(String);

impl HostName {
    pub(super) fn new(text: &str) -> Option<Self> {
        let is_label = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-'))
                && label.trim_matches('-') == label
        };
        let (_, top) = text.rsplit_once('.')?;
        // No spelling of an address has a last label that begins with a letter.
        let is_public = top.starts_with(|it: char| it.is_ascii_lowercase())
            && !LOCAL.split(' ').any(|local| local == top);
        // Browsers take their proxy from `wpad`.
        (text.len() <= 253 && text.split('.').all(is_label) && is_public)
            .then(|| Self(text.into()))
            .filter(|_| !text.starts_with("wpad."))
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    #[test]
    fn only_public_names_pass() {
        for name in ["deb.debian.org", "1.a-b.de", "a.xn--p1ai"] {
            assert_eq!(HostName::new(name).unwrap().as_str(), name);
        }
        let long = [format!("{}.org", "a".repeat(64)), format!("{}org", "a.".repeat(126))];
        let bad = "|router|router.lan|a.home.arpa|a.localhost|10.0.0.1|1.0x7f|::1|a.org.|.org|A.org\
            |a..org|-a.org|a-.org|a.org:81|a.org b.org|a.org\n1.1.1.1 b.org|#a.org|é.org|wpad.a.org";
        for name in bad.split('|').chain(long.iter().map(String::as_str)) {
            assert_eq!(HostName::new(name), None, "{name:?}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_name_is_one_word_and_no_address(text in "[a1 #:\n-]{0,3}(\\.[a1é\t-]{0,2}){0,3}") {
            if let Some(HostName(name)) = HostName::new(&text) {
                prop_assert!(name.bytes().all(|it| b"a1.-".contains(&it)));
                prop_assert!(name.parse::<std::net::IpAddr>().is_err() && !name.contains(".."));
            }
        }
    }
}
