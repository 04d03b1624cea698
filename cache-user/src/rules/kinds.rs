//! What a file is to a repository, by its path. The known kinds are all in [`KNOWN`].

use serde::Deserialize;

use FileKind::{Direct, Firmware, Image, Immutable, Index, Package};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FileKind {
    /// Of no known kind, so it may be an index of a format that is not listed here.
    #[default]
    Plain,
    /// Lists other files by hash, and is replaced in place: validated whenever it is asked for.
    Index,
    /// Listed by an index: validated once after the index changes.
    Package,
    /// As a package, but it is often replaced with no index to say so.
    Firmware,
    /// A picture or a map tile, where an old copy does little harm.
    Image,
    /// Named by its own hash.
    Immutable,
    /// Never stored, and always fetched from the origin.
    Direct,
}

/// A kind, the folder that the path must pass through, and patterns for the file's name. The first
/// row that fits decides. An index may also have any of the [`INDEX_SUFFIXES`], and its repository
/// is what lies beside that folder, or with no folder given, beside the index itself.
#[rustfmt::skip]
const KNOWN: &[(FileKind, &str, &[&str])] = &[
    (Immutable, "/by-hash/", &["*"]),
    // apt's patches from one index to the next
    (Package, ".diff/", &["T-*.gz", "20*.gz"]),
    // apt, opkg, apk, dnf and zypper, pacman, xbps, pip, conda, Cargo
    (Package, "", &["*.deb", "*.udeb", "*.ddeb", "*.dsc", "*.ipk", "*.apk", "*.rpm", "*.drpm",
                    "*.pkg.tar.*", "*.xbps", "*.whl", "*.whl.metadata", "*.conda", "*.crate"]),
    // npm
    (Package, "/-/", &["*.tgz"]),
    // apt
    (Index, "/dists/", &["InRelease", "Release", "Packages", "Sources", "Index", "Contents-*",
                         "Translation-*", "*.gz", "*.xz", "*.bz2", "*.lzma", "*.lz4", "*.zst"]),
    // Flat apt repositories, opkg, Portage
    (Index, "", &FLAT),
    // dnf and zypper
    (Index, "/repodata/", &["repomd.xml"]),
    // apk, pacman, xbps
    (Index, "", &["APKINDEX.tar", "packages.adb", "Packages.adb", "*.db", "*.db.tar", "*.files",
                  "*.files.tar", "*-repodata"]),
    // F-Droid, conda, Maven, Flatpak, FreeBSD's pkg
    (Index, "", &["entry.jar", "index-v1.jar", "index-v2.json", "repodata.json", "repomd.xml",
                  "maven-metadata.xml", "summary.idx", "packagesite.pkg"]),
    // OpenWrt and AREDN, Gluon, and lists of checksums
    (Index, "", &["profiles.json", "index.json", "overview.json", ".overview.json",
                  ".versions.json", "*.manifest", "sha256sums", "SHA256SUMS", "SHA512SUMS"]),
    // LibreMesh
    (Index, "/latest/", &["*.json", "*.sig"]),
    (Package, "/pool/", &["*.gz", "*.xz", "*.bz2", "*.lzma", "*.lz4", "*.zst", "*.asc", "*.sig"]),
    (Package, "", &["openwrt-*.bin", "openwrt-*.img", "openwrt-*.itb", "openwrt-*.gz"]),
    (Image, "", &["*.png", "*.jpg", "*.jpeg", "*.webp", "*.avif", "*.gif", "*.svg", "*.ico",
                  "*.mvt", "*.pmtiles"]),
    (Firmware, "", &["openwrt-*.*", "gluon-*.*", "aredn-*.*", "*sysupgrade*.*", "*.bin", "*.img",
                     "*.img.*", "*.itb", "*.trx", "*.ubi", "*.chk", "*.iso"]),
    // What Windows, Android, Apple's systems, Firefox, NetworkManager and Kindles fetch to see
    // whether they are online
    (Direct, "", &["connecttest.txt", "ncsi.txt", "generate_204", "gen_204", "hotspot-detect.html",
                   "success.txt", "canonical.html", "check_network_status.txt", "nm-check.txt",
                   "hotspot.txt", "wifistub.html", "wifiredirect.html"]),
    (Direct, "/library/test/", &["success.html"]),
];

/// Hosts that have only such probes, under any path.
#[rustfmt::skip]
const PROBE_HOSTS: [&str; 8] = [
    "captive.apple.com", "connectivity-check.*", "connectivitycheck.*", "detectportal.*",
    "network-test.*", "nmcheck.*", "*.msftconnecttest.com", "*.msftncsi.com",
];

/// The endings of names that browsers show or run, so that the URL they came from matters.
#[rustfmt::skip]
const WEB_PAGES: [&str; 16] = [
    "asp", "aspx", "cgi", "css", "do", "htm", "html", "js", "json", "jsp", "mjs", "php", "shtml",
    "svg", "xhtml", "xml",
];

/// The indexes of repositories whose packages need not lie beside them.
const FLAT: [&str; 4] = ["InRelease", "Release", "Packages", "Sources"];

/// Compression, and detached signatures.
const INDEX_SUFFIXES: [&str; 10] =
    ["gz", "xz", "bz2", "lzma", "lz4", "zst", "sig", "sign", "asc", "gpg"];

impl FileKind {
    pub(crate) fn of(path: &str) -> Self {
        match known(path) {
            _ if is_hashed_repodata(path) => Immutable,
            Some((kind, _)) => kind,
            None if is_versioned_tarball(path) => Package,
            None if is_tile(path) => Image,
            None => Self::Plain,
        }
    }

    /// Whether such a file is part of a repository.
    pub(crate) fn is_published(self) -> bool {
        matches!(self, Index | Package | Immutable)
    }
}

/// The folder, with its final slash, of the repository that the index at `path` describes.
pub(crate) fn repository(path: &str) -> &str {
    let folder = known(path).map(|(_, folder)| folder).filter(|folder| !folder.is_empty());
    let end = folder.map_or(path.rfind('/'), |folder| path.rfind(folder));
    &path[..end.map_or(0, |end| end + 1)]
}

/// Whether a web application might use this name too, for something that differs by user.
pub(crate) fn is_common_name(path: &str) -> bool {
    let stem = without_suffixes(name(path));
    ["*.json", "*.db", "*.files", "*.manifest"].iter().any(|pattern| matches(pattern, stem))
        || path.contains("/latest/") && path.ends_with(".sig")
}

/// Whether the index at `path` may list packages anywhere on its origin.
pub(crate) fn is_flat_index(path: &str) -> bool {
    known(path) == Some((Index, "")) && FLAT.contains(&without_suffixes(name(path)))
}

fn known(path: &str) -> Option<(FileKind, &'static str)> {
    let name = name(path);
    let stem = without_suffixes(name);
    let row = KNOWN.iter().find(|(kind, folder, patterns)| {
        let fits = |pattern: &&str| {
            matches(pattern, name) || *kind == Index && stem != name && matches(pattern, stem)
        };
        path.contains(folder) && patterns.iter().any(fits)
    });
    row.map(|&(kind, folder, _)| (kind, folder))
}

fn name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

fn without_suffixes(mut name: &str) -> &str {
    while let Some((stem, _)) = name.rsplit_once('.').filter(|it| INDEX_SUFFIXES.contains(&it.1)) {
        name = stem;
    }
    name
}

pub(crate) fn is_probe_host(host: &str) -> bool {
    PROBE_HOSTS.iter().any(|pattern| matches(pattern, host))
}

/// Whether `path` is of a playlist, which a live stream rewrites every few seconds.
pub(crate) fn is_playlist(path: &str) -> bool {
    [".m3u8", ".m3u", ".mpd"].iter().any(|ending| path.ends_with(ending))
}

/// Whether `path` is of a map or a library, whose readers want the same few parts.
pub(crate) fn is_read_in_ranges(path: &str) -> bool {
    [".pmtiles", ".mbtiles", ".versatiles", ".zim"].iter().any(|ending| path.ends_with(ending))
}

/// Whether `path` names a file that is the same wherever it comes from: nothing in it is relative
/// to its URL.
pub(crate) fn is_download(path: &str) -> bool {
    let ending = name(path).rsplit_once('.').map(|(_, ending)| ending.to_ascii_lowercase());
    ending.is_some_and(|it| {
        it.len() <= 8 && it.contains(char::is_alphabetic) && !WEB_PAGES.contains(&&*it)
    }) && !is_playlist(path)
}

pub(crate) fn is_web_page(path: &str) -> bool {
    name(path).rsplit_once('.').is_some_and(|(_, ending)| WEB_PAGES.contains(&ending))
}

/// dnf and zypper put a file's hash before its name.
fn is_hashed_repodata(path: &str) -> bool {
    let hash = name(path).split('-').next().unwrap_or_default();
    path.contains("/repodata/") && hash.len() >= 32 && hash.bytes().all(|it| it.is_ascii_hexdigit())
}

/// Such as `chart-1.2.3.tgz`, and unlike `backup.tgz`.
fn is_versioned_tarball(path: &str) -> bool {
    let is_version = |part: &str| {
        let numbers = part.trim_start_matches('v').split('.');
        numbers.take_while(|it| it.starts_with(|c: char| c.is_ascii_digit())).count() > 1
    };
    name(path)
        .strip_suffix(".tgz")
        .is_some_and(|stem| stem.split(['-', '_']).skip(1).any(is_version))
}

/// Whether `path` ends in `/{z}/{x}/{y}.pbf`.
fn is_tile(path: &str) -> bool {
    let is_number = |part: &str| part.parse::<u32>().is_ok();
    path.strip_suffix(".pbf").is_some_and(|path| path.rsplit('/').take(3).all(is_number))
}

/// Whether `text` fits `pattern`, in which `*` stands for any run of characters.
pub(crate) fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, pattern)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = pattern.rsplit_once('*').unwrap_or(("", pattern));
    let between = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::rules::fixtures::seeded;

    #[test]
    fn indexes_are_known_with_their_repositories() {
        for (root, rest) in [
            ("/debian/", "dists/stable/InRelease"),
            ("/debian/", "dists/stable/main/i18n/Translation-en.xz"),
            ("/packages/mips_24kc/base/", "Packages.sig"),
            ("/packages/mips_24kc/base/", "packages.adb"),
            ("/alpine/v3.20/main/x86_64/", "APKINDEX.tar.gz"),
            ("/fedora/40/os/", "repodata/repomd.xml.asc"),
            ("/core/os/x86_64/", "core.db"),
            ("/core/os/x86_64/", "core.files.tar.gz.sig"),
            ("/stable/sysupgrade/", "stable.manifest"),
            ("/targets/ath79/generic/", "profiles.json"),
            ("/api/v1/", "latest/librerouter-v1.json.sig"),
            ("/", "sha256sums"),
        ] {
            let path = format!("{root}{rest}");
            assert_eq!((FileKind::of(&path), repository(&path)), (Index, root), "{path}");
        }
    }

    #[test]
    fn other_files_are_told_from_indexes() {
        for (path, kind) in [
            ("/debian/dists/stable/main/binary-all/by-hash/SHA256/0a1b", Immutable),
            ("/debian/pool/main/h/hello/hello_2.10-3_mips.deb", Package),
            ("/debian/pool/main/h/hello/hello_2.10.orig.tar.gz", Package),
            ("/packages/mips_24kc/base/babeld_1.13-1_mips_24kc.ipk", Package),
            ("/core/os/x86_64/acl-2.3-1-x86_64.pkg.tar.zst.sig", Package),
            ("/targets/ath79/generic/openwrt-ath79-squashfs-sysupgrade.bin", Package),
            ("/targets/ath79/generic/openwrt-imagebuilder.tar.zst", Firmware),
            ("/stable/sysupgrade/gluon-ffx-1.0-tp-link-sysupgrade.bin", Firmware),
            ("/docs/Release-notes.html", FileKind::Plain),
            ("/europe/monaco-latest.osm.pbf", FileKind::Plain),
            ("/tiles/3/4/5.png", Image),
            ("/tiles/3/4/5.pbf", Image),
            ("/crates/serde/serde-1.0.0.crate", Package),
            ("/left-pad/-/left-pad-1.3.0.tgz", Package),
            ("/charts/nginx-15.4.tgz", Package),
            ("/backup-latest.tgz", FileKind::Plain),
            ("/packages/ab/six-1.16.0-py3-none-any.whl.metadata", Package),
            (
                "/d/dists/sid/main/Packages.diff/T-2024-01-02-0204.29-F-2024-01-01-2001.02.gz",
                Package,
            ),
            ("/d/dists/sid/main/Packages.diff/Index", Index),
            ("/os/repodata/0123456789abcdef0123456789abcdef-primary.xml.zck", Immutable),
            ("/os/repodata/primary.xml.gz", FileKind::Plain),
            ("/alpine/x86_64/Packages.adb", Index),
            ("/connecttest.txt", Direct),
        ] {
            assert_eq!(FileKind::of(path), kind, "{path}");
        }
    }

    #[test]
    fn stars_match_any_run() {
        assert!(matches("http://*.org/*/*.png", "http://a.b.org/1/2/3.png"));
        assert!(matches("*", "") && matches("a", "a"));
        assert!(!matches("ab*ba", "aba") && !matches("*b*a*", "ab") && !matches("a", "ab"));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_repository_is_a_folder_above_its_index(path in "(/(dists|latest|a|Release|a.json|)){1,5}") {
            let root = repository(&path);
            prop_assert!(path.starts_with(root) && root.ends_with('/'));
        }
    }
}
