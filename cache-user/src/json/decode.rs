//! The one `Deserializer` for JSON and for the config file's tables.
//!
//! serde compiles a struct's code anew for each deserializer, and those of serde_json and toml
//! inline much of their parser into it. This one calls only the visitor's method for the type that
//! is asked for, and keeps all else out of line. That saves the small build over 100 KB.

use std::{fmt, io};

use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Error as _, Expected, Unexpected, Visitor,
};

/// Of lists and maps that are read, so that no input can overflow the stack.
const MAX_DEPTH: u32 = 32;

/// A map is its keys and values in turn. `End` closes it, or a list.
pub(crate) enum Token {
    Null,
    Bool(bool),
    Unsigned(u64),
    Negative(i64),
    Text(String),
    /// What no field takes, such as a fraction.
    Other(&'static str),
    List,
    Map,
    End,
}

impl Token {
    pub(crate) fn number(digits: &str, radix: u32) -> Self {
        let unsigned = u64::from_str_radix(digits, radix).map(Self::Unsigned);
        let whole = unsigned.or_else(|_| i64::from_str_radix(digits, radix).map(Self::Negative));
        whole.unwrap_or(Self::Other("a fraction or a huge number"))
    }
}

/// Its kind is `InvalidData`, unless the input could not be read.
#[derive(Debug)]
pub(crate) struct Error(io::Error);

impl Error {
    /// What is wrong with the text, or else why there is none.
    pub(crate) fn into_fault(self) -> io::Result<String> {
        match self.0.kind() {
            io::ErrorKind::InvalidData => Ok(self.to_string()),
            _ => Err(self.0),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self(error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Error {}

impl de::Error for Error {
    fn custom<T: fmt::Display>(what: T) -> Self {
        Self(io::Error::new(io::ErrorKind::InvalidData, what.to_string()))
    }
}

type Result<T> = std::result::Result<T, Error>;
type Tokens<'a> = &'a mut dyn FnMut() -> Result<Option<Token>>;

/// The value that all of `tokens` stand for.
pub(crate) fn decode<T: DeserializeOwned>(tokens: Tokens) -> Result<T> {
    let mut decoder = Decoder { tokens, peeked: None, depth: 0 };
    let value = T::deserialize(&mut decoder)?;
    decoder.finish().map(|()| value)
}

struct Decoder<'a> {
    tokens: Tokens<'a>,
    peeked: Option<Token>,
    depth: u32,
}

impl Decoder<'_> {
    #[inline(never)]
    fn next(&mut self) -> Result<Token> {
        match self.peeked.take() {
            Some(token) => Ok(token),
            None => (self.tokens)()?.ok_or_else(|| Error::custom("it is cut short")),
        }
    }

    fn peek(&mut self) -> Result<&Token> {
        let token = self.next()?;
        Ok(self.peeked.insert(token))
    }

    fn finish(&mut self) -> Result<()> {
        (self.tokens)()?.map_or(Ok(()), |_| Err(Error::custom("more follows its end")))
    }

    #[inline(never)]
    fn has_more(&mut self) -> Result<bool> {
        Ok(!matches!(self.peek()?, Token::End))
    }

    #[inline(never)]
    fn take_null(&mut self) -> Result<bool> {
        self.peek()?;
        Ok(self.peeked.take_if(|token| matches!(token, Token::Null)).is_some())
    }

    #[inline(never)]
    fn bool(&mut self, expected: &dyn Expected) -> Result<bool> {
        match self.next()? {
            Token::Bool(yes) => Ok(yes),
            other => Err(mismatch(&other, expected)),
        }
    }

    #[inline(never)]
    fn unsigned(&mut self, expected: &dyn Expected) -> Result<u64> {
        match self.next()? {
            Token::Unsigned(number) => Ok(number),
            Token::Negative(it) => Err(Error::invalid_value(Unexpected::Signed(it), expected)),
            other => Err(mismatch(&other, expected)),
        }
    }

    #[inline(never)]
    fn text(&mut self, expected: &dyn Expected) -> Result<String> {
        match self.next()? {
            Token::Text(text) => Ok(text),
            other => Err(mismatch(&other, expected)),
        }
    }

    #[inline(never)]
    fn open(&mut self, is_map: bool, expected: &dyn Expected) -> Result<()> {
        self.depth += 1;
        match (self.next()?, is_map) {
            _ if self.depth > MAX_DEPTH => Err(Error::custom("it is nested too deeply")),
            (Token::Map, true) | (Token::List, false) => Ok(()),
            (other, _) => Err(mismatch(&other, expected)),
        }
    }

    #[inline(never)]
    fn close(&mut self) -> Result<()> {
        self.depth -= 1;
        match self.next()? {
            Token::End => Ok(()),
            other => Err(mismatch(&other, &"no more values")),
        }
    }

    /// A variant with a value is a map of one entry. Returns whether this is one.
    #[inline(never)]
    fn open_variant(&mut self, expected: &dyn Expected) -> Result<bool> {
        let has_value = matches!(self.peek()?, Token::Map);
        has_value.then(|| self.open(true, expected)).transpose().map(|_| has_value)
    }

    #[inline(never)]
    fn skip(&mut self) -> Result<()> {
        let mut depth = 0_usize;
        loop {
            match self.next()? {
                Token::List | Token::Map => depth += 1,
                Token::End => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth == 0 {
                return Ok(());
            }
        }
    }
}

fn mismatch(token: &Token, expected: &dyn Expected) -> Error {
    let found = match token {
        Token::Null => Unexpected::Other("null"),
        Token::Bool(yes) => Unexpected::Bool(*yes),
        Token::Unsigned(number) => Unexpected::Unsigned(*number),
        Token::Negative(number) => Unexpected::Signed(*number),
        Token::Text(text) => Unexpected::Str(text),
        Token::Other(what) => Unexpected::Other(what),
        Token::List => Unexpected::Seq,
        Token::Map => Unexpected::Map,
        Token::End => Unexpected::Other("nothing"),
    };
    Error::invalid_type(found, expected)
}

/// Methods of the deserializer that do what `$target` does.
macro_rules! same_as {
    ($target:ident: $($method:ident($($extra:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $extra,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

type Identifier = &'static str;

impl<'de> de::Deserializer<'de> for &mut Decoder<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match *self.peek()? {
            Token::Bool(_) => self.deserialize_bool(visitor),
            Token::Unsigned(_) => self.deserialize_u64(visitor),
            Token::Negative(number) => self.skip().and_then(|()| visitor.visit_i64(number)),
            Token::Text(_) => self.deserialize_string(visitor),
            Token::List => self.deserialize_seq(visitor),
            Token::Map => self.deserialize_map(visitor),
            Token::Null | Token::Other(_) | Token::End => self.deserialize_ignored_any(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let yes = self.bool(&visitor)?;
        visitor.visit_bool(yes)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let number = self.unsigned(&visitor)?;
        visitor.visit_u64(number)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let text = self.text(&visitor)?;
        visitor.visit_string(text)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.take_null()? { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: Identifier,
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.open(false, &visitor)?;
        let value = visitor.visit_seq(&mut *self)?;
        self.close().map(|()| value)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.open(true, &visitor)?;
        let value = visitor.visit_map(&mut *self)?;
        self.close().map(|()| value)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: Identifier,
        _: &[Identifier],
        visitor: V,
    ) -> Result<V::Value> {
        let has_value = self.open_variant(&visitor)?;
        let value = visitor.visit_enum(Variant { decoder: &mut *self, has_value })?;
        if has_value { self.close().map(|()| value) } else { Ok(value) }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        self.skip()?;
        visitor.visit_unit()
    }

    same_as!(deserialize_u64: deserialize_u8() deserialize_u16() deserialize_u32());
    same_as!(deserialize_string: deserialize_str() deserialize_char() deserialize_identifier());
    same_as!(deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(Identifier, usize));
    same_as!(deserialize_map: deserialize_struct(Identifier, &[Identifier]));
    serde::forward_to_deserialize_any!(i8 i16 i32 i64 f32 f64 bytes byte_buf unit unit_struct);
}

impl<'de> de::SeqAccess<'de> for Decoder<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        if self.has_more()? { seed.deserialize(self).map(Some) } else { Ok(None) }
    }
}

impl<'de> de::MapAccess<'de> for Decoder<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        seed.deserialize(self)
    }
}

struct Variant<'d, 'a> {
    decoder: &'d mut Decoder<'a>,
    has_value: bool,
}

impl<'d, 'a> Variant<'d, 'a> {
    fn value(self) -> Result<&'d mut Decoder<'a>> {
        let lacking = || Error::invalid_type(Unexpected::UnitVariant, &"a value");
        self.has_value.then_some(self.decoder).ok_or_else(lacking)
    }
}

impl<'de> de::EnumAccess<'de> for Variant<'_, '_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self)> {
        Ok((seed.deserialize(&mut *self.decoder)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_, '_> {
    type Error = Error;

    fn unit_variant(self) -> Result<()> {
        if self.has_value { self.decoder.take_null().map(drop) } else { Ok(()) }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value> {
        seed.deserialize(self.value()?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_seq(self.value()?, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[Identifier], visitor: V) -> Result<V::Value> {
        de::Deserializer::deserialize_map(self.value()?, visitor)
    }
}
