//! Reading which files an index lists. Each line shows by its shape which format it is of.
//!
//! | Format | Line |
//! |---|---|
//! | Gluon manifest | `MODEL VERSION SHA256 SIZE FILE`, or an older one with no size |
//! | `sha256sums` | `HASH *FILE` |
//! | apt's and opkg's `Packages` | Paragraphs with `Package`, `Filename`, `Size` and a SHA-256 |
//! | A list | `URL` |

use std::collections::BTreeMap;
use std::io::{self, Write};

use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};

use crate::http::{Url, matches, repository};

/// The most files that one index may select.
pub(super) const MAX_FILES: usize = 4096;

/// Longer lines name no file.
const MAX_LINE: usize = 8192;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Listed {
    pub url: Url,
    pub len: Option<u64>,
    pub hash: Option<Hash>,
}

/// SHA-256 or SHA-512, in lower-case hex.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Hash(pub String);

impl Hash {
    fn parse(text: &str) -> Option<Self> {
        let is_hash =
            matches!(text.len(), 64 | 128) && text.bytes().all(|it| it.is_ascii_hexdigit());
        is_hash.then(|| Self(text.to_ascii_lowercase()))
    }

    pub(super) fn hasher(&self) -> Box<dyn DynDigest> {
        if self.0.len() == 64 { Box::new(Sha256::default()) } else { Box::new(Sha512::default()) }
    }

    pub(super) fn is_of(&self, hasher: Box<dyn DynDigest>) -> bool {
        hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect::<String>() == self.0
    }
}

#[derive(Default)]
struct Paragraph {
    package: String,
    path: String,
    len: Option<u64>,
    hash: Option<Hash>,
    is_opkg: bool,
}

/// Takes an index's text in any chunks.
pub(super) struct IndexReader<'a> {
    index: &'a Url,
    patterns: &'a [String],
    line: Vec<u8>,
    paragraph: Paragraph,
    /// How many files it has listed, selected or not.
    seen: usize,
    selected: BTreeMap<String, Listed>,
}

impl Write for IndexReader<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        for part in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend(part.iter().take((MAX_LINE + 1).saturating_sub(self.line.len())));
            if part.ends_with(b"\n") {
                self.end_line()?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<'a> IndexReader<'a> {
    /// A file is selected if a pattern fits its name, its path, its model or its package.
    pub(super) fn new(index: &'a Url, patterns: &'a [String]) -> Self {
        let (line, paragraph, selected) = Default::default();
        Self { index, patterns, line, paragraph, seen: 0, selected }
    }

    pub(super) fn finish(mut self) -> io::Result<Vec<Listed>> {
        self.end_line()?;
        self.end_line()?;
        match (self.seen, self.selected.len()) {
            (0, _) => Err(io::Error::other(
                "it lists no files; give a Gluon manifest, a sha256sums, a Packages or a list of URLs",
            )),
            (seen, 0) => Err(io::Error::other(format!(
                "none of its {seen} files fits --match; a pattern must fit a whole name, and * stands for any text"
            ))),
            _ => Ok(self.selected.into_values().collect()),
        }
    }

    fn end_line(&mut self) -> io::Result<()> {
        let mut line = std::mem::take(&mut self.line);
        let text = str::from_utf8(&line).ok().filter(|_| line.len() <= MAX_LINE);
        let taken =
            text.map_or(Ok(()), |it| self.take(it.trim_start_matches('\u{feff}').trim_end()));
        line.clear();
        self.line = line;
        taken
    }

    fn take(&mut self, line: &str) -> io::Result<()> {
        if line.is_empty() {
            return self.end_paragraph();
        }
        let (first, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let (paragraph, rest) = (&mut self.paragraph, rest.trim_start());
        match first {
            "Package:" => paragraph.package = rest.into(),
            "Filename:" => paragraph.path = rest.into(),
            "Size:" => paragraph.len = rest.parse().ok(),
            "SHA256:" => paragraph.hash = Hash::parse(rest),
            "SHA256sum:" => (paragraph.hash, paragraph.is_opkg) = (Hash::parse(rest), true),
            _ if first.is_empty() || first.ends_with(':') || first.starts_with('#') => {}
            _ => return self.take_entry(first, rest),
        }
        Ok(())
    }

    fn take_entry(&mut self, first: &str, rest: &str) -> io::Result<()> {
        if let Ok(url) = first.parse::<Url>() {
            return self.add(&[first], Listed { url, len: None, hash: None });
        }
        let (model, hash, len, path) = match (Hash::parse(first), &*Vec::from_iter(rest.split(' ')))
        {
            (Some(hash), _) => ("", Some(hash), None, rest.strip_prefix('*').unwrap_or(rest)),
            (None, &[_, hash, len, path]) => (first, Hash::parse(hash), len.parse().ok(), path),
            (None, &[_, hash, path]) => (first, Hash::parse(hash), None, path),
            _ => return Ok(()),
        };
        let folder = self.index.path().trim_end_matches(|it| it != '/');
        match self.url_of(folder, path, "").filter(|_| hash.is_some()) {
            Some(url) => self.add(&[model, path], Listed { url, len, hash }),
            None => Ok(()),
        }
    }

    fn end_paragraph(&mut self) -> io::Result<()> {
        let Paragraph { package, path, len, hash, is_opkg } = std::mem::take(&mut self.paragraph);
        // apt escapes a plus sign and opkg does not, which makes two different URLs.
        match self.url_of(repository(self.index.path()), &path, if is_opkg { "" } else { "+" }) {
            Some(url) => self.add(&[&package, &path], Listed { url, len, hash }),
            None => Ok(()),
        }
    }

    /// It is always at the index's own origin.
    fn url_of(&self, folder: &str, path: &str, also_escaped: &str) -> Option<Url> {
        let mut full = folder.to_owned();
        for character in path.chars() {
            match character {
                it if "%?#\"<>\\^`{|}".contains(it) || also_escaped.contains(it) => {
                    full.push_str(&format!("%{:02X}", it as u8));
                }
                it => full.push(it),
            }
        }
        self.index.with_path(&full, None).ok().filter(|_| !path.is_empty())
    }

    fn add(&mut self, names: &[&str], new: Listed) -> io::Result<()> {
        self.seen += 1;
        let last = names.last().and_then(|path| path.rsplit('/').next());
        let mut names = names.iter().copied().chain(last).filter(|name| !name.is_empty());
        if !self.patterns.is_empty()
            && !names.any(|name| self.patterns.iter().any(|it| matches(it, name)))
        {
            return Ok(());
        }
        // A manifest names one image for several models, and in several formats.
        let listed = self.selected.entry(new.url.to_string()).or_insert(new.clone());
        listed.len = listed.len.or(new.len);
        if self.selected.len() > MAX_FILES {
            return Err(io::Error::other(format!(
                "it has over {MAX_FILES} files: choose some with --match"
            )));
        }
        Ok(())
    }
}

/// The signatures without which a client would not take `index`, as far as it has any.
pub(super) fn signatures(index: &Url) -> Vec<Url> {
    let name = index.file_name();
    let names = match name.split('.').next().unwrap_or_default() {
        "Packages" if index.path().contains("/dists/") => vec!["../../InRelease".into()],
        "Packages" => vec!["Packages.sig".into(), "InRelease".into()],
        "sha256sums" | "SHA256SUMS" => vec![format!("{name}.asc"), format!("{name}.sig")],
        _ => Vec::new(),
    };
    names.iter().filter_map(|name: &String| index.join(name).ok()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(index: &str, patterns: &[&str], text: &[u8], chunk: usize) -> io::Result<Vec<Listed>> {
        let (index, patterns) =
            (index.parse().unwrap(), Vec::from_iter(patterns.iter().map(|it| it.to_string())));
        let mut reader = IndexReader::new(&index, &patterns);
        text.chunks(chunk).try_for_each(|bytes| reader.write_all(bytes))?;
        reader.finish()
    }

    fn urls(index: &str, patterns: &[&str], text: &str) -> Vec<String> {
        let text = text.replace("HASH", &"aB".repeat(32));
        let listed = read(index, patterns, text.as_bytes(), 5).unwrap();
        listed.iter().map(|it| format!("{} {:?} {}", it.url, it.len, it.hash.is_some())).collect()
    }

    #[test]
    fn a_gluon_manifest_is_selected_by_model_or_by_file() {
        let text = "BRANCH=stable\nDATE=2024-01-01 00:00:00+01:00\nPRIORITY=0\n\n\
            c7 1.2 HASH g-c7.bin\nc7 1.2 HASH 5 g-c7.bin\nx86 1.2 HASH 7 g+x86.gz\n---\nHASHHASH\n";
        assert_eq!(
            urls("http://h/s/stable.manifest", &["c7"], text),
            ["http://h/s/g-c7.bin Some(5) true"]
        );
        assert_eq!(urls("http://h/s/m", &["*.gz"], text), ["http://h/s/g+x86.gz Some(7) true"]);
        assert_eq!(urls("http://h/s/m", &[], text).len(), 2);
    }

    #[test]
    fn checksums_and_lists_may_come_from_windows() {
        let text =
            "\u{feff}HASH *a b.bin\r\nHASH  sub/50%?.bin\r\n# http://no/\r\nhttp://o/x # why";
        let expected = [
            "http://h/a%20b.bin None true",
            "http://h/sub/50%25%3F.bin None true",
            "http://o/x None false",
        ];
        assert_eq!(urls("http://h/sha256sums", &[], text), expected);
    }

    #[test]
    fn packages_get_the_urls_that_their_clients_ask_for() {
        let apt = "Package: a\nDescription: x\n HASH y\nFilename: pool/a_1+b~c.deb\nSize: 3\nSHA256: HASH\n\n\
            Package: b\nFilename: pool/b.deb";
        let index = "http://h/debian/dists/stable/main/binary-all/Packages.gz";
        assert_eq!(urls(index, &["a"], apt), ["http://h/debian/pool/a_1%2Bb~c.deb Some(3) true"]);
        assert_eq!(urls(index, &["b.deb"], apt), ["http://h/debian/pool/b.deb None false"]);
        assert_eq!(signatures(&index.parse().unwrap())[0].path(), "/debian/dists/stable/InRelease");
        let opkg = "Package: a\nFilename: a_1+b.ipk\nSize: 3\nSHA256sum: HASH\n";
        assert_eq!(
            urls("http://h/base/Packages", &[], opkg),
            ["http://h/base/a_1+b.ipk Some(3) true"]
        );
    }

    #[test]
    fn an_index_that_selects_nothing_or_too_much_says_so() {
        let error = |patterns, text: &str| {
            read("http://h/i", patterns, text.as_bytes(), 99).unwrap_err().to_string()
        };
        assert!(error(&[], "<html>").contains("lists no files"));
        assert!(error(&["b"], "http://h/a").contains("none of its 1 files"));
        let many: String = (0..=MAX_FILES).map(|it| format!("http://h/{it}\n")).collect();
        assert!(error(&[], &many).contains("choose some"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_path_leads_to_another_origin(path in "[/:@.\\\\?#%a \u{e9}]{1,12}", chunk in 1..99_usize) {
            let text = format!("{} *{path}\n\nFilename: {path}\n", "0".repeat(64));
            for listed in read("http://h/d/i", &[], text.as_bytes(), chunk).unwrap_or_default() {
                prop_assert_eq!(listed.url.as_str().parse::<Url>().unwrap(), listed.url.clone());
                prop_assert_eq!((listed.url.origin(), listed.url.query()), ("http://h", None));
            }
        }
    }
}
