//! A repository's file has one key, however its clients spell its path.

use crate::rules::kinds::FileKind;
use crate::rules::url::Url;

/// What apt and opkg escape in a package's name, and other programs do not.
pub(crate) const APT_ESCAPES: &str = "+";
pub(crate) const OPKG_ESCAPES: &str = ":[]@!$&'()*+,;=";

/// The URL in its usual spelling, if that is another. Its origin is still asked as the client spelt it.
pub(crate) fn usual(url: &Url) -> Option<Url> {
    let (folder, name) = url.path().rsplit_once('/')?;
    let escapes = match name.rsplit_once('.') {
        Some((_, "deb" | "udeb" | "ddeb")) => APT_ESCAPES,
        Some((_, "ipk")) => OPKG_ESCAPES,
        _ => "",
    };
    let is_odd = url.path().contains("//") || url.path().contains(|it| escapes.contains(it));
    let kind = is_odd.then(|| FileKind::of(url.path()))?;
    // A query may be a signature of the path, and `://` belongs to a URL within it.
    if !kind.is_published() && kind != FileKind::Firmware
        || url.query().is_some()
        || folder.contains(":/")
    {
        return None;
    }
    // Updaters put a slash after a base URL that may end in one.
    let segments = url.path().split('/').filter(|segment| !segment.is_empty());
    let path: String = segments.flat_map(|segment| ["/", segment]).collect();
    url.keyed_as(&escape(&path, escapes))
}

/// `path` with these ASCII characters escaped.
pub(crate) fn escape(path: &str, which: &str) -> String {
    let mut escaped = String::new();
    for character in path.chars() {
        match which.contains(character) {
            true => escaped.push_str(&format!("%{:02X}", character as u8)),
            false => escaped.push(character),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::url;

    #[test]
    fn only_a_repositorys_files_are_respelt_and_only_in_their_keys() {
        for (path, key) in [
            ("/base//libstdc++6_1:2.ipk", Some("/base/libstdc%2B%2B6_1%3A2.ipk")),
            ("/pool/g++_1%2bb1.deb", Some("/pool/g%2B%2B_1%2Bb1.deb")),
            ("//fw///stable.manifest", Some("/fw/stable.manifest")),
            ("/fw//gluon-1+a.bin", Some("/fw/gluon-1+a.bin")),
            ("/a%2b.deb", None),
            ("/a+b.deb?signed", None),
            ("/a//b+c.html", None),
            ("/web/http://h/a.deb", None),
        ] {
            let asked = url(&format!("http://h{path}"));
            let usual = usual(&asked);
            assert_eq!(usual.as_ref().map(Url::path), key);
            assert_eq!(usual.map_or(asked.as_spelt(), |it| it.as_spelt()), asked.as_spelt());
        }
    }
}
