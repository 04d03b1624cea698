//! Files as people meet them: in folders, with media types, and on pages that link to each other.

pub(crate) mod folders;
pub(crate) mod html;
#[cfg(feature = "portal")]
pub(crate) mod links;

use serde::{Deserialize, Serialize};

/// The most entries on one page of a listing.
pub(crate) const PAGE: usize = 200;

/// One page of a folder, or of what a search has found.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Listing {
    pub entries: Vec<Entry>,
    /// Set if there is more: what the next page comes after.
    pub next: Option<String>,
    /// The folder has a page of its own.
    pub has_index: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// A URL, which may be relative to the folder's. That of a folder ends in a slash.
    pub link: String,
    pub bytes: Option<u64>,
}

/// What browsers show or play. A library's table of all types is some 25 times as long.
#[rustfmt::skip]
const MEDIA_TYPES: &[(&str, &str)] = &[
    ("3gp", "video/3gpp"), ("aac", "audio/aac"), ("apk", "application/vnd.android.package-archive"),
    ("avi", "video/x-msvideo"), ("avif", "image/avif"), ("bmp", "image/bmp"), ("css", "text/css"),
    ("csv", "text/csv; charset=utf-8"), ("doc", "application/msword"),
    ("docx", "application/vnd.openxmlformats-officedocument.wordprocessingml.document"),
    ("epub", "application/epub+zip"), ("flac", "audio/flac"), ("geojson", "application/geo+json"),
    ("gif", "image/gif"), ("gpx", "application/gpx+xml"), ("heic", "image/heic"),
    ("htm html", "text/html"), ("ico", "image/x-icon"), ("ics", "text/calendar"),
    ("jpeg jpg", "image/jpeg"), ("js mjs", "text/javascript"), ("json", "application/json"),
    ("m3u", "audio/x-mpegurl"), ("m3u8", "application/vnd.apple.mpegurl"), ("m4a m4b", "audio/mp4"),
    ("m4v mp4", "video/mp4"), ("md srt txt", "text/plain; charset=utf-8"),
    ("mkv", "video/x-matroska"), ("mov", "video/quicktime"), ("mp3", "audio/mpeg"),
    ("mpeg mpg", "video/mpeg"), ("odp", "application/vnd.oasis.opendocument.presentation"),
    ("ods", "application/vnd.oasis.opendocument.spreadsheet"),
    ("odt", "application/vnd.oasis.opendocument.text"), ("oga ogg opus", "audio/ogg"),
    ("ogv", "video/ogg"), ("otf", "font/otf"), ("pdf", "application/pdf"), ("png", "image/png"),
    ("pptx", "application/vnd.openxmlformats-officedocument.presentationml.presentation"),
    ("rtf", "application/rtf"), ("svg", "image/svg+xml"), ("tif tiff", "image/tiff"),
    ("ttf", "font/ttf"), ("vtt", "text/vtt"), ("wasm", "application/wasm"), ("wav", "audio/wav"),
    ("weba", "audio/webm"), ("webm", "video/webm"), ("webp", "image/webp"), ("woff", "font/woff"),
    ("webmanifest", "application/manifest+json"), ("woff2", "font/woff2"),
    ("xhtml", "application/xhtml+xml"), ("xml", "application/xml"), ("zip", "application/zip"),
    ("xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"),
];

pub(crate) const UNKNOWN_TYPE: &str = "application/octet-stream";

pub(crate) fn media_type(path: &[u8]) -> &'static str {
    let ending = path.rsplit(|&byte| byte == b'.').next().unwrap_or_default();
    let has = |all: &str| all.split(' ').any(|it| it.as_bytes().eq_ignore_ascii_case(ending));
    MEDIA_TYPES.iter().find(|(endings, _)| has(endings)).map_or(UNKNOWN_TYPE, |it| it.1)
}

/// The words of a search. A name fits if it has them all, in any letter case.
pub(crate) struct Words(Vec<String>);

impl Words {
    pub(crate) fn of(text: &str) -> Self {
        Self(text.split_whitespace().take(8).map(str::to_lowercase).collect())
    }

    pub(crate) fn fit(&self, name: &[u8]) -> bool {
        let name = String::from_utf8_lossy(name).to_lowercase();
        self.0.iter().all(|word| name.contains(word))
    }
}
