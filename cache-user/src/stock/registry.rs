//! Pins of an image or a model: which files its client asks for.

use std::rc::Rc;

use http::header;
use serde_json::Value;

use super::attempt::Attempt;
use super::error::StockError;
use super::holding::Holding;
use super::index::{Hash, Listed, MAX_FILES, url_in};
use super::limits::ReadingMemory;
use super::release::{Part, Release};
use crate::http::{Url, matches};

/// The longest manifest that registries take.
const MAX_DOCUMENT: u64 = 4 << 20;
/// What a byte of JSON takes once it is parsed.
const PARSED: usize = 8;

/// Whether `url` is an image's manifest, or a model's description.
pub(super) fn is_index(url: &Url) -> bool {
    ["*/v2/*/manifests/*", "*/api/*/revision/*"].iter().any(|it| matches(it, url.path()))
}

fn unreadable(why: &str) -> StockError {
    StockError::Unreadable(std::io::Error::other(why))
}

fn list<'a>(value: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value[name].as_array().into_iter().flatten()
}

impl Attempt<'_> {
    /// Adds to a release of only the `first` document all that it stands for.
    pub(super) async fn add_from_registry(
        &self,
        release: &mut Release,
        first: &Holding,
        patterns: &[String],
    ) -> Result<(), StockError> {
        let url = Rc::clone(&release.parts[0].listed.url);
        let is_chosen =
            |name: &str| patterns.is_empty() || patterns.iter().any(|it| matches(it, name));
        let (document, _memory) = self.read_json(first).await?;
        let chosen = match url.path().contains("/manifests/") {
            true => self.add_image(release, &url, &document, &is_chosen).await?,
            false => self.add_model(release, &url, &document, &is_chosen).await?,
        };
        match (chosen, patterns) {
            (0, []) => Err(unreadable("it lists no files")),
            (0, _) => Err(unreadable("no platform, such as linux/arm64, and no file fits --match")),
            _ => Ok(()),
        }
    }

    /// uv and pip ask for a wheel's metadata before the wheel, if the index says that it has some.
    pub(super) async fn add_wheel_metadata(&self, release: &mut Release) -> Result<(), StockError> {
        let url = &release.parts[0].listed.url;
        match url.with_path(&format!("{}.metadata", url.path()), None) {
            Ok(metadata) => self.add_if_there(release, metadata).await.map(drop),
            Err(_) => Ok(()),
        }
    }

    /// Returns how many images it has chosen.
    async fn add_image(
        &self,
        release: &mut Release,
        url: &Url,
        document: &Value,
        is_chosen: &dyn Fn(&str) -> bool,
    ) -> Result<usize, StockError> {
        let describe = |folder: &str, descriptor: &Value| {
            let digest = descriptor["digest"].as_str().unwrap_or_default();
            let hash =
                digest.split_once(':').filter(|it| it.0.starts_with("sha") && it.0.len() == 6);
            let hash = hash.and_then(|it| Hash::parse(it.1));
            let found = hash.zip(url.join(&format!("../{folder}/{digest}")).ok());
            let (hash, url) =
                found.ok_or_else(|| unreadable("it has a digest that is no SHA-2"))?;
            Ok::<_, StockError>(Listed {
                url: url.into(),
                len: descriptor["size"].as_u64(),
                hashes: vec![hash],
            })
        };
        let add_blobs = |release: &mut Release, image: &Value| {
            // A layer with URLs is not in the registry.
            let blobs = [&image["config"]].into_iter().chain(list(image, "layers"));
            let mut blobs = blobs.filter(|it| it.is_object() && it["urls"].is_null());
            blobs.try_for_each(|blob| self.add(release, describe("blobs", blob)?, None))
        };
        add_blobs(release, document)?;
        let mut chosen = usize::from(document["config"].is_object());
        for descriptor in list(document, "manifests") {
            let names =
                ["os", "architecture", "variant"].map(|it| descriptor["platform"][it].as_str());
            let names: Vec<_> = names.into_iter().flatten().collect();
            if !(0..=names.len()).any(|len| is_chosen(&names[..len].join("/"))) {
                continue;
            }
            let listed = describe("manifests", descriptor)?;
            let holding = self.obtain(&listed.url, false).await.map_err(|it| it.at(&listed.url))?;
            let (image, _memory) = self.read_json(&holding).await?;
            self.add(release, listed, Some(holding))?;
            add_blobs(release, &image)?;
            chosen += 1;
        }
        Ok(chosen)
    }

    /// Returns how many files it has chosen.
    async fn add_model(
        &self,
        release: &mut Release,
        url: &Url,
        document: &Value,
        is_chosen: &dyn Fn(&str) -> bool,
    ) -> Result<usize, StockError> {
        let malformed = || unreadable("it is no description of a model at a commit");
        let (api, revision) = url.path().rsplit_once("/revision/").ok_or_else(malformed)?;
        let (root, name) = api.split_once("/api/").ok_or_else(malformed)?;
        let is_commit = |it: &&str| it.len() == 40 && it.bytes().all(|it| it.is_ascii_hexdigit());
        let commit = document["sha"].as_str().filter(is_commit).ok_or_else(malformed)?;
        let at = |path: &str, query| url.with_path(path, query).map_err(|_| malformed());
        self.add_if_there(release, at(&format!("{api}/revision/{commit}"), None)?).await?;
        if revision == "main" {
            self.add_if_there(release, at(api, None)?).await?;
        }
        let mut page =
            Some(at(&format!("{api}/tree/{commit}"), Some("recursive=true&expand=false"))?);
        while let Some(this) = page.take() {
            let fields =
                self.add_if_there(release, this.clone()).await?.map(|it| it.fields(self.cx));
            let link = fields.as_ref().and_then(|it| it.get(header::LINK)?.to_str().ok());
            let link = link.filter(|it| it.contains("next")).and_then(|it| it.strip_prefix('<'));
            page = link.and_then(|it| this.join(it.split_once('>')?.0).ok());
            page = page.filter(|it| it.origin() == url.origin());
        }
        // Under a branch's name, each file is pinned with the alias that leads to it.
        let folder =
            format!("{root}/{}/resolve/{revision}/", name.strip_prefix("models/").unwrap_or(name));
        let (names, mut chosen) =
            (list(document, "siblings").filter_map(|it| it["rfilename"].as_str()), 0);
        for name in names.filter(|it| is_chosen(it)) {
            // As Python's `quote` does.
            let file = url_in(url, &folder, name, "!$&'()*+,:;=@[]");
            let file = file.filter(|it| it.path().starts_with(&folder)).ok_or_else(malformed)?;
            self.add(release, Listed::plain(&file.into()), None)?;
            chosen += 1;
        }
        Ok(chosen)
    }

    /// `None` if the origin has no such file, or it is listed already.
    async fn add_if_there(
        &self,
        release: &mut Release,
        url: Url,
    ) -> Result<Option<Rc<Holding>>, StockError> {
        if release.parts.iter().any(|it| *it.listed.url == url) {
            return Ok(None);
        }
        let url = Rc::new(url);
        let holding = match self.obtain(&url, false).await {
            Err(error) if error.is_unstorable() => return Ok(None),
            obtained => obtained.map_err(|error| error.at(&url))?,
        };
        self.add(release, Listed::plain(&url), Some(Rc::clone(&holding)))?;
        Ok(Some(holding))
    }

    fn add(
        &self,
        release: &mut Release,
        listed: Listed,
        holding: Option<Rc<Holding>>,
    ) -> Result<(), StockError> {
        // Images share layers.
        if release.parts.iter().any(|it| it.listed.url == listed.url) {
            return Ok(());
        } else if release.parts.len() >= MAX_FILES {
            return Err(unreadable("it has too many files: choose some with --match"));
        }
        let holding = holding.or_else(|| self.kept(&listed));
        let part = Part::new(listed, holding);
        self.spend(part.memory(&release.parts[0].listed.url))?;
        release.parts.push(part);
        Ok(())
    }

    async fn read_json(&self, holding: &Holding) -> Result<(Value, ReadingMemory), StockError> {
        let (mut text, mut memory) = (Vec::new(), ReadingMemory::default());
        holding.pin_whole(self.cx)?;
        let mut sink = |bytes: &[u8]| {
            if (text.len() + bytes.len()) as u64 > MAX_DOCUMENT {
                return Err(unreadable("it is too long for a manifest"));
            }
            memory.add(bytes.len() * PARSED).map_err(StockError::Unreadable)?;
            text.extend_from_slice(bytes);
            Ok(())
        };
        holding.read(self.cx, Some(&mut sink)).await?;
        let document = serde_json::from_slice(&text).map_err(|_| unreadable("it is not JSON"))?;
        Ok((document, memory))
    }
}
