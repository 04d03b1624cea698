//! Small pages with no script, in which every name stays text.

use std::fmt::{self, Display, Write};

use cache_core::quantity::Size;

use super::Listing;
use crate::rules::url::{decode, encode};

pub(crate) const CONTENT_TYPE: &str = "text/html; charset=utf-8";

const START: &str = concat!(
    "<!doctype html><meta charset=utf-8><meta name=viewport content='width=device-width'>",
    "<link rel=icon href=data:,><style>",
    include_str!("page.css"),
    "</style>"
);

/// Text, for an element or for an attribute in quotes.
pub(crate) struct Text<'a>(pub &'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            c => f.write_char(c),
        })
    }
}

/// What people call the file that `link` leads to. The marks that reverse the direction of text could
/// hide its ending.
pub(crate) fn name_of(link: &str) -> String {
    let is_mark = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}');
    let name = decode(link.split_once("://").map_or(link, |it| it.1));
    String::from_utf8_lossy(&name).replace(is_mark, "\u{fffd}")
}

pub(crate) struct Page(String);

impl Page {
    pub(crate) fn new(title: &str) -> Self {
        Self::below("", title)
    }

    /// With some `markup` before its heading.
    pub(crate) fn below(markup: &str, title: &str) -> Self {
        Self(format!("{START}<title>{0}</title>{markup}<h1 dir=auto>{0}</h1>", Text(title)))
    }

    /// Whatever is not the caller's own must be [`Text`].
    #[cfg(feature = "portal")]
    pub(crate) fn with(mut self, markup: fmt::Arguments<'_>) -> Self {
        _ = self.0.write_fmt(markup);
        self
    }

    /// `target` gives the URL for an entry's link.
    pub(crate) fn listing(mut self, listing: &Listing, target: impl Fn(&str) -> String) -> Self {
        self.0 += "<ul>";
        for entry in &listing.entries {
            let (href, name) = (target(&entry.link), name_of(&entry.link));
            let size = entry.bytes.map(|it| Size(it).to_string()).unwrap_or_default();
            let (href, name) = (Text(&href), Text(&name));
            _ = write!(self.0, "<li><a href=\"{href}\" dir=auto>{name}</a><small>{size}</small>");
        }
        self.0 += "</ul>";
        if let Some(next) = &listing.next {
            let after = encode(next.as_bytes(), b"%/");
            _ = write!(self.0, "<p><a href=\"?after={after}\">More &rarr;</a>");
        }
        self
    }

    pub(crate) fn finish(self) -> String {
        self.0
    }
}
