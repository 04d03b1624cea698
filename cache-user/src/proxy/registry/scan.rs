//! Finds the values in a JSON or HTML document as it streams by, in bounded memory.
//!
//! serde_json cannot be fed in chunks, and the small build has no HTML tokenizer. Neither is needed:
//! this checks nothing, and whatever it is not told to replace passes byte for byte.

use std::io;

use bytes::{Buf, Bytes};
use http::{HeaderMap, Response, header};

use crate::inflate::Inflater;
use crate::message::payload::Payload;
use crate::rules::storing::is_page;
use crate::runtime::budget::{BUDGET, Permit, Use};

/// A longer string passes unseen.
const MAX_STRING: usize = 4096;
const MAX_KEY: usize = 16;
/// Objects below this depth have no name.
const MAX_DEPTH: usize = 8;
/// The most that one step reads or unpacks.
const STEP: usize = 32 << 10;
/// What a scanner takes, and its gzip decoder.
const MEMORY: [usize; 2] = [48 << 10, 112 << 10];

#[derive(Clone, Copy)]
pub(super) enum ScanToken<'a> {
    /// A string, with the name of its field and that of the object which has the field. An object in
    /// an array has the array's name. In HTML it is an `href`. Escapes are left as they are.
    Value {
        object: &'a str,
        field: &'a str,
        text: &'a str,
    },
    Field(&'a str),
    /// The end of the object of this name.
    End(&'a str),
}

/// May return a replacement for a string.
pub(super) type Visitor<'a> = dyn FnMut(ScanToken<'_>) -> Option<String> + 'a;

#[derive(Default)]
struct Lexer {
    is_html: bool,
    /// What ends the string that it is in.
    quote: Option<u8>,
    is_escaped: bool,
    /// `None` once the string has proved too long.
    string: Option<Vec<u8>>,
    is_value: bool,
    field: String,
    objects: Vec<String>,
    depth: usize,
    /// In HTML, the last bytes but for spaces.
    recent: u64,
}

impl Lexer {
    /// Returns how much it has left unread, because replacements have made the output long.
    fn push(&mut self, mut input: &[u8], output: &mut Vec<u8>, visit: &mut Visitor<'_>) -> usize {
        while let [byte, rest @ ..] = input
            && output.len() < STEP
        {
            let Some(quote) = self.quote else {
                output.push(*byte);
                self.outside_string(*byte, visit);
                input = rest;
                continue;
            };
            let ends = |byte: &u8| {
                let is_end = *byte == quote && !self.is_escaped;
                self.is_escaped = *byte == b'\\' && !self.is_escaped && !self.is_html;
                is_end
            };
            let (text, rest) = input.split_at(input.iter().position(ends).unwrap_or(input.len()));
            output.extend(
                self.string.take_if(|it| it.len() + text.len() > MAX_STRING).iter().flatten(),
            );
            self.string.as_mut().unwrap_or(output).extend_from_slice(text);
            let [quote, rest @ ..] = rest else { return 0 };
            self.end_string(output, visit);
            output.push(*quote);
            input = rest;
        }
        input.len()
    }

    fn outside_string(&mut self, byte: u8, visit: &mut Visitor<'_>) {
        const HREF: u64 = u64::from_be_bytes(*b"\0\0\0href=");
        match byte {
            b'"' | b'\'' if self.is_html && self.recent & 0xff_ffff_ffff == HREF => {
                (self.quote, self.string, self.recent) = (Some(byte), Some(Vec::new()), 0);
                (self.field, self.is_value) = ("href".into(), true);
            }
            _ if byte.is_ascii_whitespace() => {}
            _ if self.is_html => {
                self.recent = self.recent << 8 | u64::from(byte.to_ascii_lowercase())
            }
            b'"' => (self.quote, self.string) = (Some(byte), Some(Vec::new())),
            b':' => self.is_value = true,
            b',' | b'[' => self.is_value = false,
            b'{' => {
                self.objects
                    .extend((self.depth < MAX_DEPTH).then(|| std::mem::take(&mut self.field)));
                (self.depth, self.is_value) = (self.depth.saturating_add(1), false);
            }
            b'}' => {
                self.depth = self.depth.saturating_sub(1);
                if let Some(object) = self.objects.pop_if(|_| self.depth < MAX_DEPTH) {
                    visit(ScanToken::End(&object));
                    self.field = object;
                }
            }
            _ => {}
        }
    }

    fn end_string(&mut self, output: &mut Vec<u8>, visit: &mut Visitor<'_>) {
        self.quote = None;
        let string = self.string.take().unwrap_or_default();
        let text = str::from_utf8(&string).unwrap_or_default();
        let replacement = if self.depth > MAX_DEPTH {
            None
        } else if self.is_value {
            let object = self.objects.last().map_or("", String::as_str);
            visit(ScanToken::Value { object, field: &self.field, text })
        } else {
            self.field.clear();
            self.field.push_str(if text.len() <= MAX_KEY { text } else { "?" });
            visit(ScanToken::Field(text))
        };
        output.extend_from_slice(replacement.as_ref().map_or(&string, |it| it.as_bytes()));
    }
}

pub(super) struct Scanner {
    lexer: Lexer,
    gzip: Option<Inflater>,
    /// What has been fed and not yet unpacked, and what has been unpacked and not yet read.
    input: Bytes,
    text: Bytes,
    has_ended: bool,
    _memory: Permit,
}

impl Scanner {
    /// For a response with these fields. `None` if its coding is unknown.
    pub(super) fn new(response: &HeaderMap) -> Option<Self> {
        let gzip = match response.get(header::CONTENT_ENCODING) {
            Some(coding) if coding == "gzip" => Some(Inflater::gzip()),
            Some(coding) if coding != "identity" => return None,
            _ => None,
        };
        let media_type = response.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let is_html = is_page(response) || media_type.is_some_and(|it| it.contains("+html"));
        let _memory = BUDGET.charge(Use::Transfers, MEMORY[usize::from(gzip.is_some())]);
        Some(Self {
            lexer: Lexer { is_html, ..Lexer::default() },
            gzip,
            input: Bytes::new(),
            text: Bytes::new(),
            has_ended: false,
            _memory,
        })
    }

    /// Gives it the body's next chunk, or its end, once [`Self::step`] has run dry.
    pub(super) fn feed(&mut self, chunk: Option<Bytes>) {
        self.has_ended = chunk.is_none();
        self.input = chunk.unwrap_or_default();
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Some more of the unpacked text, with its replacements. `None` if it has read all that it was fed.
    pub(super) fn step(&mut self, visit: &mut Visitor<'_>) -> io::Result<Option<Vec<u8>>> {
        if self.text.is_empty() {
            self.text = match &mut self.gzip {
                None => self.input.split_to(self.input.len().min(STEP)),
                Some(gzip) => {
                    let (mut input, mut text) = (&self.input[..], vec![0; STEP]);
                    let len = gzip.inflate(&mut input, &mut text)?;
                    self.input.advance(self.input.len() - input.len());
                    Bytes::from(text).slice(..len)
                }
            };
        }
        if self.text.is_empty() {
            let is_cut = self.has_ended && self.gzip.as_ref().is_some_and(|it| !it.is_at_end());
            let rest = self.lexer.string.take_if(|_| self.has_ended);
            return if is_cut { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(rest) };
        }
        let mut output = Vec::new();
        let unread = self.lexer.push(&self.text, &mut output, visit);
        self.text.advance(self.text.len() - unread);
        Ok(Some(output))
    }
}

/// The value of a `wanted` field at the top of a JSON response.
pub(crate) async fn find(mut response: Response<Payload>, wanted: &str) -> Option<String> {
    let (mut scanner, mut found) = (Scanner::new(response.headers())?, None);
    while found.is_none() {
        tokio::task::consume_budget().await;
        let mut visit = |token: ScanToken<'_>| match token {
            ScanToken::Value { object: "", field, text } if field == wanted => {
                found.replace(text.into()).and(None)
            }
            _ => None,
        };
        match scanner.step(&mut visit).ok()? {
            Some(_) => {}
            None if scanner.has_ended() => break,
            None => scanner.feed(response.body_mut().next_data(&mut HeaderMap::new()).await.ok()?),
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fields::value;
    use crate::rules::fixtures::seeded;

    /// Also returns the most that one step gave.
    fn scan(
        text: &[u8],
        form: (&str, bool),
        cut: usize,
        visit: &mut Visitor<'_>,
    ) -> (Vec<u8>, usize) {
        let mut fields = HeaderMap::from_iter([(header::CONTENT_TYPE, value(form.0))]);
        let mut body = text.to_vec();
        if form.1 {
            fields.insert(header::CONTENT_ENCODING, value("gzip"));
            let mut packer = GzEncoder::new(Vec::new(), flate2::Compression::default());
            packer.write_all(text).unwrap();
            body = packer.finish().unwrap();
        }
        let (mut scanner, mut steps) = (Scanner::new(&fields).unwrap(), Vec::new());
        for chunk in body.chunks(cut).map(|it| Some(Bytes::copy_from_slice(it))).chain([None]) {
            scanner.feed(chunk);
            steps.extend(std::iter::from_fn(|| scanner.step(visit).unwrap()));
        }
        (steps.concat(), steps.iter().map(Vec::len).max().unwrap_or(0))
    }

    #[test]
    fn values_are_found_wherever_the_chunks_end() {
        let json = r#"{"readme":"\"url\":\"a\\","files":[{"hashes":{"url":"b"},"url" : "c"},{"url":"d"}]}"#;
        let html = "<a title='\\' HREF = 'c'>href</a><a href=\"d\">\"e\"";
        for (text, media_type) in [(json, "application/json"), (html, "text/html")] {
            let expected =
                text.replace("\"c\"", "\"C\"").replace("'c'", "'C'").replace("\"d\"", "\"D\"");
            for (cut, gzip) in (1..text.len()).flat_map(|cut| [(cut, false), (cut, true)]) {
                let mut visit = |token: ScanToken<'_>| match token {
                    ScanToken::Value { object: "files", field: "url", text }
                    | ScanToken::Value { field: "href", text, .. } => Some(text.to_uppercase()),
                    _ => None,
                };
                let (output, _) = scan(text.as_bytes(), (media_type, gzip), cut, &mut visit);
                assert_eq!(String::from_utf8(output).unwrap(), expected, "{cut}");
            }
        }
    }

    #[test]
    fn a_bomb_comes_out_in_small_steps() {
        let text = [&b"{\"a\":\""[..], &vec![b'x'; 4 << 20], &vec![b'{'; 1 << 20]].concat();
        let (output, most) = scan(&text, ("application/json", true), usize::MAX, &mut |_| None);
        assert!(output == text && most <= 3 * STEP, "{most}");
        let (links, mut long) =
            ("href=''".repeat(5_000), |_: ScanToken<'_>| Some("x".repeat(1_000)));
        let (output, most) = scan(links.as_bytes(), ("text/html", true), usize::MAX, &mut long);
        assert!(output.len() == 5_000 * 1_007 && most <= 2 * STEP, "{most}");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_text_passes_unchanged(
            text in "([\\[\\]{}:,\"'\\\\ aé]|href=){0,200}",
            is_html: bool,
            gzip: bool,
            cut in 1..40_usize,
        ) {
            let form = (if is_html { "text/html" } else { "application/json" }, gzip);
            prop_assert_eq!(scan(text.as_bytes(), form, cut, &mut |_| None).0, text.as_bytes());
        }
    }
}
