//! Pins of an image or a model: which files its client asks for.

use std::rc::Rc;

use serde_json::Value;

use crate::pins::attempt::PinAttempt;
use crate::pins::error::PinError;
use crate::pins::index::hash::Hash;
use crate::pins::index::selection::{Listed, MAX_FILES, url_in};
use crate::pins::limits::ReadingMemory;
use crate::pins::pinned_url::PinnedUrl;
use crate::pins::snapshot::{Snapshot, SnapshotFile};
use crate::rules::kinds::matches;
use crate::rules::packages::registries;
use crate::rules::url::Url;

/// The longest manifest that registries take.
const MAX_DOCUMENT: u64 = 4 << 20;
/// What a byte of JSON takes once it is parsed.
const PARSED: usize = 8;

fn unreadable(why: &str) -> PinError {
    PinError::Unreadable(std::io::Error::other(why))
}

fn list<'a>(value: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value[name].as_array().into_iter().flatten()
}

impl PinAttempt<'_> {
    /// Adds to a snapshot of only the `first` document all that it stands for.
    pub(in crate::pins) async fn add_from_registry(
        &self,
        snapshot: &mut Snapshot,
        first: &PinnedUrl,
        patterns: &[String],
    ) -> Result<(), PinError> {
        let url = Rc::clone(&snapshot.parts[0].listed.url);
        let is_chosen =
            |name: &str| patterns.is_empty() || patterns.iter().any(|it| matches(it, name));
        let (document, _memory) = self.read_json(first).await?;
        let chosen = match url.path().contains("/manifests/") {
            true => self.add_image(snapshot, &url, &document, &is_chosen).await?,
            false => self.add_model(snapshot, &url, &document, &is_chosen).await?,
        };
        match (chosen, patterns) {
            (0, []) => Err(unreadable("it lists no files")),
            (0, _) => Err(unreadable("no platform, such as linux/arm64, and no file fits --match")),
            _ => Ok(()),
        }
    }

    /// uv and pip ask for a wheel's metadata before the wheel, if the index says that it has some.
    pub(in crate::pins) async fn add_wheel_metadata(
        &self,
        snapshot: &mut Snapshot,
    ) -> Result<(), PinError> {
        let url = &snapshot.parts[0].listed.url;
        match url.with_path(&format!("{}.metadata", url.path()), None) {
            Ok(metadata) => self.add_if_there(snapshot, metadata).await.map(drop),
            Err(_) => Ok(()),
        }
    }

    /// Returns how many images it has chosen.
    async fn add_image(
        &self,
        snapshot: &mut Snapshot,
        url: &Url,
        document: &Value,
        is_chosen: &dyn Fn(&str) -> bool,
    ) -> Result<usize, PinError> {
        let describe = |folder: &str, descriptor: &Value| {
            let digest = descriptor["digest"].as_str().unwrap_or_default();
            let hash =
                digest.split_once(':').filter(|it| it.0.starts_with("sha") && it.0.len() == 6);
            let hash = hash.and_then(|it| Hash::parse(it.1));
            let found = hash.zip(url.join(&format!("../{folder}/{digest}")).ok());
            let (hash, url) =
                found.ok_or_else(|| unreadable("it has a digest that is no SHA-2"))?;
            Ok::<_, PinError>(Listed {
                url: url.into(),
                len: descriptor["size"].as_u64(),
                hashes: vec![hash],
            })
        };
        let add_blobs = |snapshot: &mut Snapshot, image: &Value| {
            // A layer with URLs is not in the registry.
            let blobs = [&image["config"]].into_iter().chain(list(image, "layers"));
            let mut blobs = blobs.filter(|it| it.is_object() && it["urls"].is_null());
            blobs.try_for_each(|blob| self.add(snapshot, describe("blobs", blob)?, None))
        };
        add_blobs(snapshot, document)?;
        let mut chosen = usize::from(document["config"].is_object());
        for descriptor in list(document, "manifests") {
            let names =
                ["os", "architecture", "variant"].map(|it| descriptor["platform"][it].as_str());
            let names: Vec<_> = names.into_iter().flatten().collect();
            if !(0..=names.len()).any(|len| is_chosen(&names[..len].join("/"))) {
                continue;
            }
            let listed = describe("manifests", descriptor)?;
            let pinned_url =
                self.obtain(&listed.url, false).await.map_err(|it| it.at(&listed.url))?;
            let (image, _memory) = self.read_json(&pinned_url).await?;
            self.add(snapshot, listed, Some(pinned_url))?;
            add_blobs(snapshot, &image)?;
            chosen += 1;
        }
        Ok(chosen)
    }

    /// Returns how many files it has chosen.
    async fn add_model(
        &self,
        snapshot: &mut Snapshot,
        url: &Url,
        document: &Value,
        is_chosen: &dyn Fn(&str) -> bool,
    ) -> Result<usize, PinError> {
        let malformed = || unreadable("it is no description of a model at a commit");
        let (api, revision) = url.path().rsplit_once("/revision/").ok_or_else(malformed)?;
        let (root, name) = api.split_once("/api/").ok_or_else(malformed)?;
        let is_commit = |it: &&str| registries::is_hex(it, 40);
        let commit = document["sha"].as_str().filter(is_commit).ok_or_else(malformed)?;
        let at = |path: &str, query| url.with_path(path, query).map_err(|_| malformed());
        self.add_if_there(snapshot, at(&format!("{api}/revision/{commit}"), None)?).await?;
        if revision == "main" {
            self.add_if_there(snapshot, at(api, None)?).await?;
        }
        let mut page =
            Some(at(&format!("{api}/tree/{commit}"), Some("recursive=true&expand=false"))?);
        while let Some(this) = page.take() {
            let fields =
                self.add_if_there(snapshot, this.clone()).await?.map(|it| it.fields(self.cx));
            let next = fields.as_ref().and_then(registries::next_page);
            page = next.and_then(|(link, _)| this.join(link).ok());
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
            self.add(snapshot, Listed::plain(&file.into()), None)?;
            chosen += 1;
        }
        Ok(chosen)
    }

    /// `None` if the origin has no such file, or it is listed already.
    async fn add_if_there(
        &self,
        snapshot: &mut Snapshot,
        url: Url,
    ) -> Result<Option<Rc<PinnedUrl>>, PinError> {
        if snapshot.parts.iter().any(|it| *it.listed.url == url) {
            return Ok(None);
        }
        let url = Rc::new(url);
        let pinned_url = match self.obtain(&url, false).await {
            Err(error) if error.is_unstorable() => return Ok(None),
            obtained => obtained.map_err(|error| error.at(&url))?,
        };
        self.add(snapshot, Listed::plain(&url), Some(Rc::clone(&pinned_url)))?;
        Ok(Some(pinned_url))
    }

    fn add(
        &self,
        snapshot: &mut Snapshot,
        listed: Listed,
        pinned_url: Option<Rc<PinnedUrl>>,
    ) -> Result<(), PinError> {
        // Images share layers.
        if snapshot.parts.iter().any(|it| it.listed.url == listed.url) {
            return Ok(());
        } else if snapshot.parts.len() >= MAX_FILES {
            return Err(unreadable("it has too many files: choose some with --match"));
        }
        let pinned_url = pinned_url.or_else(|| self.kept(&listed));
        let part = SnapshotFile::new(listed, pinned_url);
        self.spend(part.memory(&snapshot.parts[0].listed.url))?;
        snapshot.parts.push(part);
        Ok(())
    }

    async fn read_json(&self, pinned_url: &PinnedUrl) -> Result<(Value, ReadingMemory), PinError> {
        let (mut text, mut memory) = (Vec::new(), ReadingMemory::default());
        pinned_url.pin_whole(self.cx)?;
        let mut sink = |bytes: &[u8]| {
            if (text.len() + bytes.len()) as u64 > MAX_DOCUMENT {
                return Err(unreadable("it is too long for a manifest"));
            }
            memory.add(bytes.len() * PARSED).map_err(PinError::Unreadable)?;
            text.extend_from_slice(bytes);
            Ok(())
        };
        pinned_url.read(self.cx, Some(&mut sink)).await?;
        let document = serde_json::from_slice(&text).map_err(|_| unreadable("it is not JSON"))?;
        Ok((document, memory))
    }
}
