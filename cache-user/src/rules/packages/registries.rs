//! What a mirror's URL is to a package registry.
//! `docs/using/registries.md` says how each is used.

use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use crate::rules::directives::{Directives, Role};
use crate::rules::kinds::{FileKind, matches};
use crate::rules::mirrors::Mirror;
use crate::rules::url::Url;
use crate::rules::{fields, vary};
use Nature::{Fixed, Listed, Metadata, Pointer};
use Registry::{Cargo, Models, Npm, Oci, Python};

const COMMIT: HeaderName = HeaderName::from_static("x-repo-commit");
const CONTENT_DIGEST: HeaderName = HeaderName::from_static("docker-content-digest");
const LINKED_ETAG: HeaderName = HeaderName::from_static("x-linked-etag");
pub(crate) const LINKED_SIZE: HeaderName = HeaderName::from_static("x-linked-size");

/// What a redirect says of the file that it leads to.
pub(crate) const SURVIVING: [HeaderName; 4] = [COMMIT, CONTENT_DIGEST, LINKED_ETAG, LINKED_SIZE];

const MANIFESTS: [&str; 4] = [
    "application/vnd.oci.image.index.v1+json",
    "application/vnd.oci.image.manifest.v1+json",
    "application/vnd.docker.distribution.manifest.list.v2+json",
    "application/vnd.docker.distribution.manifest.v2+json",
];
const PYTHON_JSON: &str = "application/vnd.pypi.simple.v1+json";
const PYTHON_ANY: &str = "application/vnd.pypi.simple.v1+json, \
    application/vnd.pypi.simple.v1+html; q=0.1, text/html; q=0.01";
const NPM_SHORT: &str = "application/vnd.npm.install-v1+json";
const NPM_ANY: &str = "application/vnd.npm.install-v1+json; q=1.0, application/json; q=0.8, */*";

/// These are for the registry's logs, and change no answer.
const TRACING: [&str; 4] =
    ["traceparent", "x-amzn-trace-id", "x-hf-download-counter", "x-request-id"];

/// The programs whose requests can be told from others only by their names.
const NPM_CLIENTS: [&str; 4] = ["npm/", "pnpm/", "yarn/", "Bun/"];
const OTHER_CLIENTS: [&str; 9] = [
    "cargo",
    "pip/",
    "uv/",
    "poetry/",
    "buildkit/",
    "containerd/",
    "containers/",
    "docker/",
    "skopeo/",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Registry {
    Python,
    Npm,
    Cargo,
    Oci,
    Models,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    /// It may change at any time, so it is validated whenever the uplink works.
    Metadata,
    /// A tag or a branch. It is stored as an alias of the file that it names for now.
    Pointer,
    /// Its URL has its digest, or a commit.
    Fixed,
    /// Its index has its digest.
    Listed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Resource {
    pub registry: Registry,
    pub nature: Nature,
}

const IMAGE_MANIFEST: &str = "*/v2/*/manifests/*";

/// Patterns for the path. The first row that fits decides.
#[rustfmt::skip]
const PATHS: &[(Registry, Nature, &[&str])] = &[
    (Oci, Fixed, &["*/v2/*/blobs/sha256:*", "*/v2/*/blobs/sha512:*",
                   "*/v2/*/manifests/sha256:*", "*/v2/*/manifests/sha512:*"]),
    (Oci, Metadata, &["*/v2/*/tags/list", "*/v2/*/referrers/sha*:*"]),
    (Oci, Pointer, &[IMAGE_MANIFEST]),
    (Npm, Listed, &["*/-/*-*.tgz"]),
    (Cargo, Listed, &["*/crates/*/*.*.*/download"]),
    (Models, Metadata, &["*/api/models/*", "*/api/datasets/*", "*/api/spaces/*",
                         "*/api/agent-harnesses"]),
    (Models, Pointer, &["/*/resolve/*/*"]),
    (Python, Listed, &["*.whl", "*.whl.metadata", "*/packages/*/*/*/*-*.tar.gz"]),
    (Cargo, Listed, &["*.crate"]),
];

impl Resource {
    /// For a `url` under `mirror`. A few can be told only by the `request`.
    pub(crate) fn of(url: &Url, mirror: &Mirror, request: &HeaderMap) -> Option<Self> {
        let (path, below) = (url.path(), mirror.below(url)?);
        let row = PATHS.iter().find(|row| row.2.iter().any(|pattern| matches(pattern, path)));
        let is_named = |word| mirror.prefix().contains(word);
        let (registry, nature) = match row {
            Some((Models, Pointer, _))
                if split_revision(path).is_some_and(|it| is_hex(it.1, 40)) =>
            {
                (Models, Fixed)
            }
            Some(&(registry, nature, _)) => (registry, nature),
            None if is_simple_page(path)
                || path.ends_with('/') && accepts(request, PYTHON_JSON) =>
            {
                (Python, Metadata)
            }
            None if is_from(request, &["cargo"]) && !path.ends_with("/download") => {
                (Cargo, Metadata)
            }
            None if is_crate_index(below) || below == "/config.json" && is_named("crates") => {
                (Cargo, Metadata)
            }
            None if (is_from_npm(request) || accepts(request, NPM_SHORT))
                && !path.contains("/-/")
                && !path.ends_with(".tgz") =>
            {
                (Npm, Metadata)
            }
            None if is_package_name(below) && is_named("npm") => (Npm, Metadata),
            None => return None,
        };
        Some(Self { registry, nature })
    }

    pub(crate) fn kind(self) -> FileKind {
        match self.nature {
            Metadata | Pointer => FileKind::Index,
            Fixed => FileKind::Immutable,
            Listed => FileKind::Package,
        }
    }

    /// Leaves of an installer's request only what may change the answer, spelt in one way, so that all
    /// share one copy. Another program's stays as it is, since the path may only look like a registry's.
    pub(crate) fn normalise(self, url: &Url, request: &mut HeaderMap) {
        // Offsets change when links do.
        if self.nature == Metadata && (self.registry == Npm || url.path().ends_with('/')) {
            request.remove(header::RANGE);
        }
        if !is_from_installer(request) && !MANIFESTS.iter().any(|it| accepts(request, it)) {
            if request.get(header::ACCEPT).is_some_and(|it| it == "*/*") {
                request.remove(header::ACCEPT);
            }
            if self.nature == Metadata {
                vary::reduce_codings(request);
            }
            return fields::retain(request, |it| {
                !fields::is_secret(it) && !TRACING.contains(&it.as_str())
            });
        }
        let accept = match (self.registry, self.nature) {
            (Python, Metadata) if accepts(request, PYTHON_JSON) => Some(fields::value(PYTHON_ANY)),
            (Npm, Metadata) if accepts(request, NPM_SHORT) => Some(fields::value(NPM_ANY)),
            (Npm, Metadata) => Some(fields::value("application/json")),
            (Python, Metadata) => request.get(header::ACCEPT).cloned(),
            (Oci, Pointer) => {
                let known: Vec<_> =
                    MANIFESTS.into_iter().filter(|it| accepts(request, it)).collect();
                (1..MANIFESTS.len()).contains(&known.len()).then(|| fields::value(known.join(", ")))
            }
            _ => None,
        };
        vary::reduce_codings(request);
        fields::retain(request, |name| match *name {
            header::ACCEPT_ENCODING => self.nature == Metadata,
            // npm and pip fail in an outage if these are obeyed, and metadata is validated anyway.
            header::CACHE_CONTROL | header::PRAGMA => self.kind() != FileKind::Index,
            header::VIA | header::ORIGIN => true,
            _ => {
                fields::NARROWING.contains(name) || [fields::CDN_LOOP, fields::STORY].contains(name)
            }
        });
        request.extend(accept.map(|accept| (header::ACCEPT, accept)));
        if self.nature == Metadata && matches!(self.registry, Npm | Cargo) {
            // The gateway goes by it too.
            let name = if self.registry == Npm { "npm/" } else { "cargo/" };
            request.insert(header::USER_AGENT, fields::value([name, "cache-user"].concat()));
        }
    }

    /// What a pin asks with, so that it holds the variant that the clients want.
    pub(crate) fn usual_accept(self) -> Option<HeaderValue> {
        (self == Self { registry: Python, nature: Metadata }).then(|| fields::value(PYTHON_ANY))
    }

    /// Readies a request for the origin.
    pub(crate) fn complete(self, url: &Url, request: &mut HeaderMap) {
        request.entry(header::USER_AGENT).or_insert(fields::value(fields::USER_AGENT));
        if self.nature != Metadata {
            request.remove(header::ACCEPT_ENCODING);
        }
        // A hub would answer some with a description of the file.
        if self.nature == Fixed || accepts(request, "application/vnd.xet") {
            request.remove(header::ACCEPT);
        }
        if self.registry == Oci && url.path().contains("/manifests/") {
            request.entry(header::ACCEPT).or_insert(fields::value(MANIFESTS.join(", ")));
        }
    }

    /// Removes what would make the client fetch the file from another service, past the mirror.
    pub(crate) fn hide_detours(self, response: &mut HeaderMap) {
        if self.registry == Models && self.nature != Metadata {
            fields::retain(response, |it| !it.as_str().starts_with("x-xet-") && it != header::LINK);
        }
    }

    /// Whether `response` is for anybody, whatever it says. Container registries and model hubs mark
    /// as private all that a token or a signed URL has led to, even a guest's.
    pub(crate) fn is_vouched_for(self, response: &HeaderMap) -> bool {
        match self.registry {
            Oci => self.nature == Fixed || response.contains_key(CONTENT_DIGEST),
            Models => self.nature != Metadata && response.contains_key(COMMIT),
            _ => false,
        }
    }

    /// Puts on the origin's answer to a request with no credential the terms on which it is shared.
    pub(crate) fn adapt(self, url: &Url, status: StatusCode, response: &mut HeaderMap) {
        let said = Directives::of_response(response, Role::Proxy);
        let is_open = self.is_vouched_for(response)
            || !(said.private
                || said.no_store
                || response.contains_key(header::SET_COOKIE) && !said.public);
        let terms = match (status.as_u16(), self.nature) {
            // Libraries probe for optional files, and the hub has said which commit lacks this one.
            (404, _) if self.registry == Models && self.is_vouched_for(response) => {
                "public, max-age=0".into()
            }
            // In an outage, nobody knows that it does not exist.
            (404 | 410 | 451, _) if is_open => "max-age=0, must-revalidate".into(),
            _ if !is_open => return,
            (200 | 206 | 304, Fixed) => "public, max-age=31536000, immutable".into(),
            (200 | 206 | 304, Listed) if !said.no_cache && !said.states_lifetime(response) => {
                "public, max-age=2592000".into()
            }
            (200 | 206 | 304, _) => {
                format!("public, max-age={}", said.max_age.filter(|_| !said.no_cache).unwrap_or(0))
            }
            _ => return,
        };
        let void = [header::CDN_CACHE_CONTROL, header::EXPIRES, header::PRAGMA, header::SET_COOKIE];
        fields::retain(response, |name| !void.contains(name) && name != fields::MAX_LIFETIME);
        response.insert(header::CACHE_CONTROL, fields::value(terms));
        if self.nature == Fixed {
            response.remove(header::VARY);
        } else if (self.registry, self.nature) == (Oci, Pointer) {
            response.insert(header::VARY, fields::value("accept"));
        }
        if (self.registry, self.nature) == (Oci, Fixed) && status.is_success() {
            response.entry(CONTENT_DIGEST).or_insert(fields::value(url.file_name()));
        }
    }

    /// The URL of the file that a pointer names, by the origin's answer to a HEAD.
    pub(crate) fn fixed_url(self, url: &Url, response: &HeaderMap) -> Option<Url> {
        let field = |name| response.get(name).and_then(|it: &HeaderValue| it.to_str().ok());
        let path = match self.registry {
            Oci => {
                let digest = field(CONTENT_DIGEST).filter(|it| hex_of_digest(it).is_some())?;
                [url.path().strip_suffix(url.file_name())?, digest].concat()
            }
            _ => {
                return at_commit(url, field(COMMIT)?);
            }
        };
        url.with_path(&path, None).ok()
    }

    /// The file's SHA-256 or SHA-512 in hex, if its URL or its response gives that.
    pub(crate) fn digest<'a>(self, url: &'a Url, response: &'a HeaderMap) -> Option<&'a str> {
        match self.registry {
            Oci => hex_of_digest(url.file_name()),
            _ => Some(response.get(LINKED_ETAG)?.to_str().ok()?.trim_matches('"'))
                .filter(|it| is_hex(it, 64)),
        }
    }
}

/// The same file of a model as `url`, at `commit`.
pub(crate) fn at_commit(url: &Url, commit: &str) -> Option<Url> {
    let (repository, _, file) = split_revision(url.path()).filter(|_| is_hex(commit, 40))?;
    url.with_path(&format!("{repository}/resolve/{commit}/{file}"), None).ok()
}

/// The description of the revision that a model's file is of. Its `sha` is the commit.
pub(crate) fn description(url: &Url, mirror: &Mirror) -> Option<Url> {
    let below = mirror.below(url)?;
    let (root, (name, revision, _)) = (url.path().strip_suffix(below)?, split_revision(below)?);
    let kind = if name.starts_with("/datasets/") { "" } else { "/models" };
    url.with_path(&format!("{root}/api{kind}{name}/revision/{revision}"), None).ok()
}

/// Whether `url` is an image's manifest, or a model's description: what a pin of either begins with.
#[cfg(feature = "registries")]
pub(crate) fn lists_files(url: &Url) -> bool {
    [IMAGE_MANIFEST, "*/api/*/revision/*"].iter().any(|it| matches(it, url.path()))
}

/// The target of a `Link` to a next page, and what follows that in the field.
pub(crate) fn next_page(response: &HeaderMap) -> Option<(&str, &str)> {
    let link = response.get(header::LINK)?.to_str().ok().filter(|it| it.contains("next"))?;
    link.strip_prefix('<')?.split_once('>')
}

/// What a guest token for `url` is good for.
pub(crate) fn repository(url: &Url) -> &str {
    let text = url.without_query();
    text.rsplitn(3, '/').last().unwrap_or(text)
}

/// `url` without the parts of its query that select nothing.
pub(crate) fn without_hints(url: &Url) -> Option<Url> {
    // containerd names the registry, and a link to a model's file asks the browser to save it.
    let is_hint = |it: &str| it.starts_with("ns=") || it == "download=true";
    url.query().filter(|it| it.split('&').all(is_hint))?;
    url.with_path(url.path(), None).ok()
}

/// Whether a client asks if this is a container registry.
pub(crate) fn is_ping(url: &Url, mirror: &Mirror) -> bool {
    mirror.prefix().ends_with("/v2")
        && url.path().split('/').any(|it| it == "v2")
        && mirror.below(url).is_some_and(|it| it.len() <= 1)
}

/// npm names its session and its way of logging in with every request, and those are no credential.
pub(crate) fn has_credential(request: &HeaderMap) -> bool {
    request.keys().any(|name| fields::is_secret(name) && !name.as_str().starts_with("npm-"))
}

pub(crate) fn is_from_npm(request: &HeaderMap) -> bool {
    is_from(request, &NPM_CLIENTS)
}

pub(crate) fn is_from_installer(request: &HeaderMap) -> bool {
    is_from_npm(request)
        || is_from(request, &OTHER_CLIENTS)
        || accepts(request, PYTHON_JSON)
        || request
            .get(header::USER_AGENT)
            .and_then(|it| it.to_str().ok())
            .is_some_and(|it| it.contains("hf_hub/"))
}

fn is_from(request: &HeaderMap, programs: &[&str]) -> bool {
    let agent = request.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
    programs.iter().any(|it| agent.starts_with(it.as_bytes()))
}

fn accepts(request: &HeaderMap, media_type: &str) -> bool {
    fields::members(request, header::ACCEPT).any(|it| it.starts_with(media_type.as_bytes()))
}

/// Whether `below` is `/NAME` or `/@SCOPE/NAME`, as npm asks for a package's metadata.
pub(crate) fn is_package_name(below: &str) -> bool {
    let Some(name) = below.strip_prefix('/').filter(|it| !it.is_empty()) else { return false };
    let is_scoped = name.starts_with('@') || name.starts_with("%40");
    name.matches('/').count() <= usize::from(is_scoped) && !name.ends_with('/')
}

/// The folder of Cargo's index in which a crate is, without a slash at either end.
pub(crate) fn crate_folder(name: &str) -> Option<String> {
    Some(match name.len() {
        0 => return None,
        len @ (1 | 2) => len.to_string(),
        3 => format!("3/{}", name.get(..1)?),
        _ => format!("{}/{}", name.get(..2)?, name.get(2..4)?),
    })
}

/// A project's name may have dots, but then it has its final slash, or it would pass for a file.
fn is_simple_page(path: &str) -> bool {
    path.rsplit_once("/simple/").is_some_and(|(_, rest)| match rest.strip_suffix('/') {
        Some(name) => !name.contains('/'),
        None => !rest.contains(['/', '.']),
    })
}

fn is_crate_index(below: &str) -> bool {
    below.strip_prefix('/').and_then(|it| it.rsplit_once('/')).is_some_and(|(folder, name)| {
        !name.contains('.') && crate_folder(name).is_some_and(|it| it == folder)
    })
}

/// The repository, the revision and the file.
fn split_revision(path: &str) -> Option<(&str, &str, &str)> {
    let (repository, rest) = path.split_once("/resolve/")?;
    rest.split_once('/').map(|(revision, file)| (repository, revision, file))
}

fn hex_of_digest(digest: &str) -> Option<&str> {
    match digest.split_once(':')? {
        ("sha256", hex) if is_hex(hex, 64) => Some(hex),
        ("sha512", hex) if is_hex(hex, 128) => Some(hex),
        _ => None,
    }
}

pub(crate) fn is_hex(text: &str, len: usize) -> bool {
    text.len() == len && text.bytes().all(|it| it.is_ascii_hexdigit())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sort(path: &str, agent: &'static str) -> Option<(Registry, Nature)> {
        let (mirror, url) = ("/m=https://h".parse().unwrap(), format!("https://h{path}"));
        let request = HeaderMap::from_iter([(header::USER_AGENT, fields::value(agent))]);
        Resource::of(&url.parse().unwrap(), &mirror, &request).map(|it| (it.registry, it.nature))
    }

    #[test]
    fn a_path_tells_the_registry() {
        let commit = format!("/org/name/resolve/{}/a/b.bin", "0f".repeat(20));
        for (path, expected) in [
            ("/v2/a/b/manifests/latest", Some((Oci, Pointer))),
            ("/v2/a/blobs/sha256:00", Some((Oci, Fixed))),
            ("/v2/a/blobs/uploads/1", None),
            ("/org/name/resolve/main/config.json", Some((Models, Pointer))),
            (&commit, Some((Models, Fixed))),
            ("/api/models/org/name/revision/main", Some((Models, Metadata))),
            ("/simple/zope.event/", Some((Python, Metadata))),
            ("/simple/Six", Some((Python, Metadata))),
            ("/simple/six/six.zip", None),
            ("/@a/b/-/b-1.0.0.tgz", Some((Npm, Listed))),
            ("/se/rd/serde", Some((Cargo, Metadata))),
            ("/3/l/log", Some((Cargo, Metadata))),
            ("/crates/log/0.4.0/download", Some((Cargo, Listed))),
            ("/@types/resolve/-/resolve-1.0.0.tgz", Some((Npm, Listed))),
            ("/crates/resolve/1.0.0/download", Some((Cargo, Listed))),
            ("/ab/cd/serde", None),
            ("/config.json", None),
            ("/left-pad", None),
            ("/dists/stable/InRelease", None),
            ("/releases/packages/mips_24kc/base/Packages.gz", None),
        ] {
            assert_eq!(sort(path, "curl/8"), expected, "{path}");
        }
        assert_eq!(sort("/@a%2fb", "npm/9.2.0 node/v18"), Some((Npm, Metadata)));
        assert_eq!(sort("/config.json", "cargo/1.90.0"), Some((Cargo, Metadata)));
    }

    #[test]
    fn a_pointer_leads_only_to_a_digest_or_a_commit() {
        let resource = Resource { registry: Oci, nature: Pointer };
        let url = "https://h/v2/a/manifests/1".parse().unwrap();
        let fixed = |digest: &str| {
            let response = HeaderMap::from_iter([(CONTENT_DIGEST, fields::value(digest))]);
            resource.fixed_url(&url, &response).map(|it| it.to_string())
        };
        let digest = format!("sha256:{}", "ab".repeat(32));
        assert_eq!(fixed(&digest), Some(format!("https://h/v2/a/manifests/{digest}")));
        assert_eq!(fixed("sha256:../../../admin"), None);
    }
}
