//! Reading and writing JSON, in little memory and little code.

mod decode;
mod stream;

use std::io::{self, Read};

use json_event_parser::{JsonEvent, JsonParseError, ReaderJsonParser};
use serde::de::{DeserializeOwned, Error as _};

pub(crate) use decode::{Error, Token, decode};
pub(crate) use stream::{CHUNK, JsonStream};

pub(crate) fn from_slice<T: DeserializeOwned>(mut text: &[u8]) -> Result<T, Error> {
    from_reader(&mut text)
}

/// Only one string of the text is in memory at a time.
pub(crate) fn from_reader<T: DeserializeOwned>(text: &mut dyn Read) -> Result<T, Error> {
    let mut parser = ReaderJsonParser::new(text);
    decode(&mut || next_token(&mut parser))
}

fn next_token(parser: &mut ReaderJsonParser<&mut dyn Read>) -> Result<Option<Token>, Error> {
    Ok(Some(match parser.parse_next() {
        None => return Ok(None),
        Some(Err(JsonParseError::Syntax(error))) => return Err(Error::custom(error)),
        // The parser's own buffer is full.
        Some(Err(JsonParseError::Io(error))) if error.kind() == io::ErrorKind::OutOfMemory => {
            return Err(Error::custom(error));
        }
        Some(Err(JsonParseError::Io(error))) => return Err(error.into()),
        Some(Ok(event)) => match event {
            JsonEvent::Null => Token::Null,
            JsonEvent::Boolean(yes) => Token::Bool(yes),
            JsonEvent::Number(digits) => Token::number(&digits, 10),
            JsonEvent::String(text) | JsonEvent::ObjectKey(text) => Token::Text(text.into_owned()),
            JsonEvent::StartArray => Token::List,
            JsonEvent::StartObject => Token::Map,
            JsonEvent::EndArray | JsonEvent::EndObject => Token::End,
        },
    }))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::IpAddr;

    use proptest::prelude::*;
    use serde::{Deserialize, Serialize};
    use serde_json::Value;

    use super::*;
    use crate::rules::fixtures::seeded;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Choice {
        Plain,
        One(String),
        Named { at: u8 },
    }

    #[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
    #[serde(default)]
    struct Sample {
        small: u8,
        signed: i64,
        maybe: Option<bool>,
        pairs: Vec<(String, u64)>,
        hosts: BTreeMap<IpAddr, [u32; 2]>,
        choices: Vec<Choice>,
    }

    fn sample() -> impl Strategy<Value = Sample> {
        let choice = (0..3, ".{0,4}", any::<u8>()).prop_map(|(kind, text, at)| match kind {
            0 => Choice::Plain,
            1 => Choice::One(text),
            _ => Choice::Named { at },
        });
        let pairs = prop::collection::vec((".{0,6}", any::<u64>()), 0..3);
        let hosts = prop::collection::btree_map(any::<IpAddr>(), any::<[u32; 2]>(), 0..3);
        (any::<(u8, i64, Option<bool>)>(), pairs, hosts, prop::collection::vec(choice, 0..4))
            .prop_map(|((small, signed, maybe), pairs, hosts, choices)| Sample {
                small,
                signed,
                maybe,
                pairs,
                hosts,
                choices,
            })
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn it_reads_what_serde_json_reads_even_after_damage(
            sample in sample(),
            (at, byte) in (any::<prop::sample::Index>(), prop::sample::select(&b"\"\\,:[]{} 0an"[..])),
        ) {
            let mut text = serde_json::to_vec(&sample).unwrap();
            prop_assert_eq!(from_slice::<Sample>(&text).unwrap(), sample);
            prop_assert!(from_slice::<Sample>(&text[..at.index(text.len())]).is_err());
            *at.get_mut(&mut text) = byte;
            // serde_json does not check the text of a field that it skips.
            if serde_json::from_slice::<Value>(&text).is_ok() {
                prop_assert_eq!(from_slice::<Sample>(&text).ok(), serde_json::from_slice(&text).ok());
            } else {
                prop_assert!(from_slice::<Sample>(&text).is_err());
            }
        }
    }

    #[test]
    fn unknown_fields_are_skipped_however_deep_and_nothing_may_follow() {
        let deep = format!("{}1.5{}", "[".repeat(10_000), "]".repeat(10_000));
        let text = format!(r#"{{"new": {deep}, "small": 7}}"#);
        assert_eq!(from_slice::<Sample>(text.as_bytes()).unwrap().small, 7);
        assert!(from_slice::<Value>(deep.as_bytes()).unwrap_err().to_string().contains("deep"));
        assert!(from_slice::<Sample>(b"{} {}").is_err());
        let error = from_slice::<Sample>(br#"{"small": "7"}"#).unwrap_err();
        assert_eq!(error.to_string(), "invalid type: string \"7\", expected u8");
    }
}
