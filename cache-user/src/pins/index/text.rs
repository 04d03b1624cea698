//! The indexes that are text. Each line shows by its shape which format it is of.
//!
//! | Format | Line |
//! |---|---|
//! | Gluon manifest | `MODEL VERSION SHA256 SIZE FILE`, or an older one with no size |
//! | Checksums | `HASH *FILE`, or `SHA256 (FILE) = HASH` |
//! | apt's and opkg's `Packages` | Paragraphs with `Package`, `Filename`, `Size` and hashes |
//! | apk 2's `APKINDEX` | Paragraphs with `P`, `V` and `S`, amid a tar file's headers |
//! | A list | `URL` |

use std::io;

use super::hash::Hash;
use super::selection::{IndexEntry, IndexFormat, SelectedFiles};
use crate::rules::url::Url;

#[derive(Default)]
pub(super) struct Paragraph {
    package: String,
    /// Only apk's, which gives no path.
    version: String,
    path: String,
    len: Option<u64>,
    /// SHA-256 and SHA-512.
    hashes: [Option<Hash>; 2],
    is_opkg: bool,
}

impl Paragraph {
    pub(super) fn take(&mut self, line: &str, selection: &mut SelectedFiles) -> io::Result<()> {
        if line.is_empty() {
            return std::mem::take(self).end(selection);
        }
        if line.starts_with([' ', '\t', '#']) {
            return Ok(());
        }
        let field = line
            .split_once(':')
            .filter(|(name, value)| !name.contains([' ', '\t', '(']) && !value.starts_with("//"));
        let Some((name, value)) = field.map(|(name, value)| (name, value.trim_start())) else {
            return entry(line).map_or(Ok(()), |(model, entry)| selection.add(model, entry));
        };
        let is = |other: &str| name.eq_ignore_ascii_case(other);
        match name {
            "P" => self.package = value.into(),
            "V" => self.version = value.into(),
            _ if is("Package") => self.package = value.into(),
            _ if is("Filename") => self.path = value.into(),
            _ if name == "S" || is("Size") => self.len = value.parse().ok(),
            _ if is("SHA512") => self.hashes[1] = Some(Hash::of_field(value)),
            _ if is("SHA256") || is("SHA256sum") => {
                (self.hashes[0], self.is_opkg) = (Some(Hash::of_field(value)), is("SHA256sum"));
            }
            _ => {}
        }
        Ok(())
    }

    fn end(self, selection: &mut SelectedFiles) -> io::Result<()> {
        let Self { package, version, path, len, hashes, is_opkg } = self;
        let (format, path) = match () {
            _ if !version.is_empty() => (IndexFormat::Apk, format!("{package}-{version}.apk")),
            _ if is_opkg || path.ends_with(".ipk") => (IndexFormat::Opkg, path),
            _ => (IndexFormat::Apt, path),
        };
        let hashes = hashes.into_iter().flatten().collect();
        selection.add(&package, IndexEntry { format, path, len, hashes })
    }
}

/// The file that a line names by itself, and the model that it is for.
fn entry(line: &str) -> Option<(&str, IndexEntry)> {
    let (first, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    if first.parse::<Url>().is_ok() {
        let path = first.into();
        return Some((
            "",
            IndexEntry { format: IndexFormat::List, path, len: None, hashes: Vec::new() },
        ));
    }
    let rest = rest.trim_start();
    let (model, hash, len, path) = match (tagged(line), &*Vec::from_iter(rest.split(' '))) {
        (Some((path, hash)), _) => ("", hash, None, path),
        _ if Hash::parse(first).is_some() => {
            ("", first, None, rest.strip_prefix('*').unwrap_or(rest))
        }
        (None, &[_, hash, len, path]) => (first, hash, len.parse().ok(), path),
        (None, &[_, hash, path]) => (first, hash, None, path),
        _ => return None,
    };
    let format = if model.is_empty() { IndexFormat::Checksums } else { IndexFormat::Gluon };
    Some((model, IndexEntry { format, path: path.into(), len, hashes: vec![Hash::parse(hash)?] }))
}

/// The path and the hash of a line as the BSDs and OpenSSL write it.
fn tagged(line: &str) -> Option<(&str, &str)> {
    let (tag, rest) = line.split_once('(')?;
    let (path, hash) = rest.rsplit_once(')')?;
    let is_known = matches!(tag.trim_end(), "SHA256" | "SHA512" | "SHA2-256" | "SHA2-512");
    is_known.then_some((path, hash.trim_start().strip_prefix('=')?.trim_start()))
}

/// Longer lines name no file.
const MAX_LINE: usize = 8192;

#[derive(Default)]
pub(crate) struct Lines(Vec<u8>);

impl Lines {
    /// Gives `take` each line that `bytes` end, without trailing space.
    pub(crate) fn push(
        &mut self,
        bytes: &[u8],
        take: &mut dyn FnMut(&str) -> io::Result<()>,
    ) -> io::Result<()> {
        let line = &mut self.0;
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            line.extend(part.iter().take((MAX_LINE + 1).saturating_sub(line.len())));
            if part.ends_with(b"\n") {
                if let Some(text) = str::from_utf8(line).ok().filter(|_| line.len() <= MAX_LINE) {
                    take(text.trim_start_matches('\u{feff}').trim_end())?;
                }
                line.clear();
            }
        }
        Ok(())
    }
}
