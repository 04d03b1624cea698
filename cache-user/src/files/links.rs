//! Finding the links in a page or a style sheet, and changing them.

use std::ops::Range;

use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};
use http::{HeaderMap, header};

use super::html::Text;
use crate::rules::url::{Url, encode};

/// A longer document is taken for a file with no links.
pub(crate) const MAX_DOCUMENT: usize = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Html,
    Css,
}

impl Syntax {
    pub(crate) fn of(response: &HeaderMap) -> Option<Self> {
        let said = response.get(header::CONTENT_TYPE)?.to_str().ok()?.split(';').next()?;
        match &*said.trim().to_ascii_lowercase() {
            _ if response.contains_key(header::CONTENT_ENCODING) => None,
            "text/html" | "application/xhtml+xml" => Some(Self::Html),
            "text/css" => Some(Self::Css),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Relation {
    /// A reader may follow it.
    Hyperlink,
    /// The document needs it.
    Resource,
    /// Nothing is fetched from it, or only for a form.
    Other,
}

pub(crate) struct PageLink<'a> {
    /// As it is written, without its fragment.
    pub text: &'a str,
    pub url: Url,
    pub relation: Relation,
}

/// Some bytes of a document, and what takes their place.
pub(crate) type Edit = (Range<usize>, String);

/// Shows `visit` each link of the document at `url`, and has it replaced by what that returns.
pub(crate) fn rewrite(
    document: &[u8],
    syntax: Syntax,
    url: &Url,
    visit: &mut dyn FnMut(PageLink<'_>) -> Option<String>,
) -> Vec<Edit> {
    let mut reader = LinkReader { base: url.clone(), visit };
    match syntax {
        Syntax::Html => reader.html(document),
        Syntax::Css => reader.css(document),
    }
}

/// `edits` are in order.
pub(crate) fn apply(document: &[u8], edits: &[Edit]) -> Vec<u8> {
    let (mut out, mut done) = (Vec::new(), 0);
    out.reserve_exact(document.len() + edits.iter().map(|it| it.1.len()).sum::<usize>());
    for (range, text) in edits {
        if let Some(before) = document.get(done..range.start) {
            out.extend([before, text.as_bytes()].into_iter().flatten());
            done = range.end;
        }
    }
    out.extend_from_slice(document.get(done..).unwrap_or_default());
    out
}

struct LinkReader<'v> {
    base: Url,
    visit: &'v mut dyn FnMut(PageLink<'_>) -> Option<String>,
}

/// Its name, its value, and where that is written.
type Attribute = (Vec<u8>, String, Range<usize>);

/// The attributes that are read.
#[rustfmt::skip]
const ATTRIBUTES: [&str; 15] = [
    "action", "background", "content", "data", "data-src", "data-srcset", "href", "http-equiv",
    "integrity", "poster", "rel", "src", "srcset", "style", "xlink:href",
];

impl LinkReader<'_> {
    /// Escapes what a browser would, so that it asks for the very same URL.
    fn resolve(&self, text: &str) -> Option<Url> {
        let (path, query) = text.split_at(text.find('?').unwrap_or(text.len()));
        let path = encode(path.replace('\\', "/").as_bytes(), b"!$%&'()*+,/:;=@[]");
        self.base.join(&(path + &encode(query.as_bytes(), b"!$%&()*+,/:;=?@[]"))).ok()
    }

    fn link(&mut self, written: &str, relation: Relation) -> Option<String> {
        let written = written.trim().replace(['\t', '\n', '\r'], "");
        let (text, fragment) = written.split_at(written.find('#').unwrap_or(written.len()));
        let url = self.resolve(text).filter(|_| !text.is_empty())?;
        (self.visit)(PageLink { text, url, relation }).map(|new| new + fragment)
    }

    fn html(&mut self, document: &[u8]) -> Vec<Edit> {
        let (mut tag, mut name, mut attributes) = (Vec::new(), Vec::new(), Vec::new());
        let (mut edits, mut has_base) = (Vec::new(), false);
        let mut emitter = CallbackEmitter::new(|event: CallbackEvent<'_>, span: Span<usize>| {
            match event {
                CallbackEvent::OpenStartTag { name } => (tag, attributes) = (name.into(), vec![]),
                CallbackEvent::AttributeName { name: it } => name = it.into(),
                CallbackEvent::AttributeValue { value } => {
                    let is_new = attributes.iter().all(|it: &Attribute| it.0 != name);
                    if is_new && ATTRIBUTES.iter().any(|it| it.as_bytes() == name) {
                        let value = String::from_utf8_lossy(value).into();
                        attributes.push((name.clone(), value, span.start..span.end));
                    }
                }
                CallbackEvent::CloseStartTag { .. } => {
                    for (name, value, span) in &attributes {
                        let new = self.attribute(&tag, name, value, &attributes);
                        edits.extend(new.map(|new| (span.clone(), Text(&new).to_string())));
                        if tag == b"base" && name == b"href" && !has_base {
                            self.base = self.resolve(value.trim()).unwrap_or(self.base.clone());
                            has_base = true;
                        }
                    }
                }
                CallbackEvent::String { .. } if tag == b"style" => {
                    let found = self.css(document.get(span.start..span.end).unwrap_or_default());
                    let shift = |it: Range<usize>| span.start + it.start..span.start + it.end;
                    edits.extend(found.into_iter().map(|(range, new)| (shift(range), new)));
                }
                CallbackEvent::EndTag { .. } => tag.clear(),
                _ => {}
            }
            None::<()>
        });
        emitter.naively_switch_states(true);
        Tokenizer::new_with_emitter(document, emitter).for_each(drop);
        edits
    }

    fn attribute(
        &mut self,
        tag: &[u8],
        name: &[u8],
        value: &str,
        all: &[Attribute],
    ) -> Option<String> {
        let says = |name: &[u8], words: &[&str]| {
            let value = all.iter().find(|it| it.0 == name).map(|it| it.1.to_ascii_lowercase());
            value.is_some_and(|value| words.iter().any(|word| value.contains(word)))
        };
        let edits = match (tag, name) {
            (b"a" | b"area", b"href") => return self.link(value, Relation::Hyperlink),
            (b"base", b"href") | (_, b"action") => return self.link(value, Relation::Other),
            (b"link", b"href") if !says(b"rel", &["stylesheet", "icon", "preload", "manifest"]) => {
                return self.link(value, Relation::Other);
            }
            // The style sheet will be changed too.
            (b"link", b"integrity") => return Some("none".into()),
            (b"meta", b"content") if says(b"http-equiv", &["refresh"]) => {
                let at = value.to_ascii_lowercase().find("url=")? + 4;
                let new = self.link(value[at..].trim_matches(['\'', '"']), Relation::Hyperlink)?;
                vec![(at..value.len(), new)]
            }
            (_, b"style") => self.css(value.as_bytes()),
            (_, b"srcset" | b"data-srcset") => self.srcset(value),
            (_, b"content" | b"http-equiv" | b"integrity" | b"rel") => return None,
            _ => return self.link(value, Relation::Resource),
        };
        let new = (!edits.is_empty()).then(|| apply(value.as_bytes(), &edits))?;
        String::from_utf8(new).ok()
    }

    /// A URL may have commas, and only those at its end or in a descriptor part the images.
    fn srcset(&mut self, value: &str) -> Vec<Edit> {
        let (mut edits, mut rest) = (Vec::new(), value);
        loop {
            rest = rest.trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
            let Some(word) = rest.split_ascii_whitespace().next() else { return edits };
            let (url, start) = (word.trim_end_matches(','), value.len() - rest.len());
            edits.extend(
                self.link(url, Relation::Resource).map(|it| (start..start + url.len(), it)),
            );
            rest = rest[url.len()..].split_once(',').map_or("", |it| it.1);
        }
    }

    /// Finds `url(...)`, and the strings of `@import`.
    fn css(&mut self, sheet: &[u8]) -> Vec<Edit> {
        let (mut edits, mut at, mut expects_url) = (Vec::new(), 0, false);
        let begins = |at: usize, word: &str| {
            sheet[at..].get(..word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()))
        };
        let until = |mut at: usize, end: u8| {
            while sheet.get(at).is_some_and(|&byte| byte != end) {
                at += 1 + usize::from(sheet[at] == b'\\');
            }
            at.min(sheet.len())
        };
        let mut is_in_url = false;
        while let Some(&byte) = sheet.get(at) {
            let range = match byte {
                b'"' | b'\'' => at + 1..until(at + 1, byte),
                _ if is_in_url && !byte.is_ascii_whitespace() => at..until(at, b')'),
                _ if begins(at, "/*") => {
                    let end = sheet[at + 2..].windows(2).position(|it| it == b"*/");
                    at = end.map_or(sheet.len(), |end| at + end + 4);
                    continue;
                }
                _ => {
                    let word = ["url(", "@import"].into_iter().find(|word| begins(at, word));
                    is_in_url |= word == Some("url(");
                    expects_url = word.is_some() || expects_url && byte.is_ascii_whitespace();
                    at += word.map_or(1, str::len);
                    continue;
                }
            };
            at = range.end + 1;
            if expects_url {
                let text = String::from_utf8_lossy(&sheet[range.clone()]).replace('\\', "");
                let escape = |new: String| encode(new.as_bytes(), b"!#$%&*+,/:;=?@[]");
                edits.extend(self.link(&text, Relation::Resource).map(|it| (range, escape(it))));
            }
            (expects_url, is_in_url) = (false, false);
        }
        edits
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Each link becomes its URL, after a mark for its relation.
    fn marked(document: &[u8], syntax: Syntax) -> String {
        let mut mark =
            |link: PageLink<'_>| Some(format!("{:.1}{}", format!("{:?}", link.relation), link.url));
        let edits = rewrite(document, syntax, &"http://a/b/c".parse().unwrap(), &mut mark);
        String::from_utf8_lossy(&apply(document, &edits)).into()
    }

    #[test]
    fn a_page_has_links_in_attributes_and_styles_and_not_in_comments_or_scripts() {
        for (page, expected) in [
            ("<A HREF=/x?a=1&amp;b=ö#top>", "<A HREF=Hhttp://a/x?a=1&#38;b=%C3%B6#top>"),
            ("<a href='&#47;x&amp;'>", "<a href='Hhttp://a/x&#38;'>"),
            ("<img alt='<' src=\" d e.png \">", "<img alt='<' src=\"Rhttp://a/b/d%20e.png\">"),
            ("<img srcset='//c/1,2 2x,../3'>", "<img srcset='Rhttp://c/1,2 2x,Rhttp://a/3'>"),
            ("<base href=/d/><a href=e>", "<base href=Ohttp://a/d/><a href=Hhttp://a/d/e>"),
            ("<link href=f rel=StyleSheet>", "<link href=Rhttp://a/b/f rel=StyleSheet>"),
            ("<p style='top:url(g)'>url(h)", "<p style='top:url(Rhttp://a/b/g)'>url(h)"),
            ("<style>\r\n@import 'i';</style>", "<style>\r\n@import 'Rhttp://a/b/i';</style>"),
            ("<!--<a href=x>--><script>'<a href=y>'</script>", ""),
            ("<a href=#z><a href=mailto:a@b><img src=data:,a><a href=javascript:go()><a href>", ""),
        ] {
            let expected = if expected.is_empty() { page } else { expected };
            assert_eq!(marked(page.as_bytes(), Syntax::Html), expected);
        }
    }

    #[test]
    fn a_style_sheet_has_links_only_in_urls_and_imports() {
        let sheet =
            br#"/* url(a) */ @import url( "b(" ); p { content: "url(c)"; src: URL( d\).woff?#e) }"#;
        let expected = r#"/* url(a) */ @import url( "Rhttp://a/b/b%28" ); p { content: "url(c)"; src: URL( Rhttp://a/b/d%29.woff?#e) }"#;
        assert_eq!(marked(sheet, Syntax::Css), expected);
    }

    proptest! {
        #![proptest_config(crate::rules::fixtures::seeded())]

        #[test]
        fn any_document_is_read_and_its_edits_are_in_order(
            text in r#"(<a href=|<img srcset=|<style>|</style>|<meta http-equiv=refresh content=|url[(=]|@import|/\*|\*/|&amp|[ ,'")>\\/#ö\r\x00a]){0,30}"#,
        ) {
            for syntax in [Syntax::Html, Syntax::Css] {
                let url = "http://a/".parse().unwrap();
                let edits = rewrite(text.as_bytes(), syntax, &url, &mut |_| Some("x".into()));
                let ends = Vec::from_iter(edits.iter().flat_map(|it| [it.0.start, it.0.end]));
                prop_assert!(ends.is_sorted() && ends.iter().all(|&it| it <= text.len()), "{ends:?}");
            }
        }
    }
}
