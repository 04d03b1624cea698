//! `--mirror` and `--serve`: which URL a path stands for, and which folder a URL does.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use super::url::{self, Url, UrlError};

/// `--mirror /PREFIX=URL`.
#[derive(Clone, Debug)]
pub(crate) struct Mirror {
    /// Without its final slash, so empty for the root.
    prefix: String,
    target: Url,
}

impl Mirror {
    /// The URL that a request's path and query stand for, under the longest prefix that fits.
    pub(crate) fn resolve<'a>(
        mirrors: &'a [Self],
        path: &str,
        query: Option<&str>,
    ) -> Option<(&'a Self, Result<Url, UrlError>)> {
        let fitting =
            mirrors.iter().filter_map(|mirror| Some((mirror, under(&mirror.prefix, path)?)));
        let (mirror, rest) = fitting.max_by_key(|(mirror, _)| mirror.prefix.len())?;
        // Updaters put a slash after a base URL that may end in one.
        let rest = rest.strip_prefix('/').filter(|it| it.starts_with('/')).unwrap_or(rest);
        let url = match (rest, mirror.base_path()) {
            ("", _) => mirror.target.with_path(mirror.target.path(), query),
            (rest, "") => mirror.target.with_path(rest, query),
            (rest, base) => mirror.target.with_path(&[base, rest].concat(), query),
        };
        Some((mirror, url))
    }

    pub(crate) fn covers(&self, url: &Url) -> bool {
        url.is_under(&self.target)
    }

    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    /// What the path of `url` has after the target's.
    pub(crate) fn below<'a>(&self, url: &'a Url) -> Option<&'a str> {
        url.path().strip_prefix(self.base_path()).filter(|_| self.covers(url))
    }

    /// The path on this node that stands for `url`.
    pub(crate) fn local_path(&self, url: &Url) -> Option<String> {
        let spelt = url.as_spelt();
        let mut paths = [&spelt[url.origin().len()..], url.path_and_query()].into_iter();
        let rest =
            paths.find_map(|it| it.strip_prefix(self.base_path())).filter(|_| self.covers(url))?;
        // Two slashes would begin a host name.
        Some([&self.prefix, rest].concat())
            .filter(|path| path.starts_with('/') && !path.starts_with("//"))
    }

    /// Whether its target is in the folder of `site`, or above it.
    pub(crate) fn leads_to(&self, site: &Site) -> bool {
        site.path_of(&self.target).is_some()
            || self.target.authority() == site.host
                && under(self.base_path(), &site.prefix).is_some()
    }

    fn base_path(&self) -> &str {
        self.target.path().trim_end_matches('/')
    }
}

/// The rest of `path` after the whole segments of `prefix`.
fn under<'a>(prefix: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl FromStr for Mirror {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (prefix, target) =
            text.split_once('=')
                .filter(|(prefix, _)| prefix.starts_with('/'))
                .ok_or("write /PREFIX=URL, such as /debian=https://deb.debian.org/debian")?;
        let target: Url = target.parse().map_err(|error: UrlError| error.to_string())?;
        if target.as_str() != target.without_query() {
            return Err("a mirror's URL cannot have a query".into());
        }
        Ok(Self { prefix: prefix.trim_end_matches('/').into(), target })
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/={}", self.prefix, self.target)
    }
}

/// `--serve HOST[/PATH]=DIR`.
#[derive(Clone, Debug)]
pub(crate) struct Site {
    /// In lower case, as in a normal URL.
    pub host: String,
    /// Without its final slash, so empty for the root.
    pub prefix: String,
    pub folder: PathBuf,
}

impl Site {
    /// Its URL, with no scheme and no final slash.
    pub(crate) fn name(&self) -> String {
        match self.host.contains(':') {
            true => format!("[{}]{}", self.host, self.prefix),
            false => [&*self.host, &self.prefix].concat(),
        }
    }

    /// The path in the folder that `url` stands for, with its escapes undone. Either scheme will do.
    pub(crate) fn path_of(&self, url: &Url) -> Option<Vec<u8>> {
        let is_here = url.authority().trim_matches(['[', ']']) == self.host;
        under(&self.prefix, url.path()).filter(|_| is_here).map(url::decode)
    }
}

impl FromStr for Site {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, folder) = text
            .split_once('=')
            .filter(|(_, folder)| !folder.is_empty())
            .ok_or("write HOST=DIR, such as files.mesh=/srv/files")?;
        let scheme = if name.contains("://") { "" } else { "http://" };
        match format!("{scheme}{name}").parse::<Url>() {
            Ok(url)
                if url.query().is_none()
                    && url.authority().trim_matches(['[', ']']) == url.host() =>
            {
                let prefix = url.path().trim_end_matches('/').into();
                Ok(Self { host: url.host().into(), prefix, folder: folder.into() })
            }
            _ => Err(format!(
                "{name:?} is not a host name or a folder's URL; give it with no port or query"
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::url;

    fn mirrors() -> [Mirror; 2] {
        ["/=http://a", "/deb/=https://b/debian/"].map(|text| text.parse().unwrap())
    }

    #[test]
    fn the_longest_whole_prefix_picks_the_mirror() {
        let resolve = |path| Mirror::resolve(&mirrors(), path, Some("q")).unwrap().1.unwrap();
        assert_eq!(resolve("/deb/pool/x"), url("https://b/debian/pool/x?q"));
        assert_eq!(resolve("/deb"), url("https://b/debian/?q"));
        assert_eq!(resolve("/debug"), url("http://a/debug?q"));
    }

    #[test]
    fn a_mirror_covers_nothing_above_its_target() {
        let [_, debian] = mirrors();
        assert_eq!(debian.local_path(&url("https://b/debian/x?q")).unwrap(), "/deb/x?q");
        for outside in [
            "https://b/debian/../x",
            "https://b/debian/..%2fx",
            "https://b/debian2",
            "http://b/debian/x",
        ] {
            assert!(!debian.covers(&url(outside)), "{outside}");
        }
    }

    #[test]
    fn bad_values_show_the_form() {
        assert!("deb=http://a".parse::<Mirror>().unwrap_err().contains("/PREFIX=URL"));
        assert!("/deb=a.org".parse::<Mirror>().unwrap_err().contains("http://"));
        assert!("files.mesh".parse::<Site>().unwrap_err().contains("HOST=DIR"));
        assert!("a:81=/srv".parse::<Site>().unwrap_err().contains("not a host name"));
        let stick: Site = "https://deb.example/debian/=/mnt".parse().unwrap();
        let path = |url: &str| stick.path_of(&url.parse().unwrap());
        assert_eq!(path("http://deb.example/debian/a%2Bb").unwrap(), b"/a+b");
        assert_eq!(path("https://deb.example/debian/a").unwrap(), b"/a");
        assert_eq!(
            [path("http://deb.example/debian2/a"), path("http://deb.example:81/debian/a")],
            [None, None]
        );
        assert_eq!("Files.Mesh=/srv".parse::<Site>().unwrap().host, "files.mesh");
    }
}
