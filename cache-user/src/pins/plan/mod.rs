//! The first half of an attempt at a pin: which files it has now, and whether they fit.

mod companions;
#[cfg(feature = "registries")]
mod registry;
#[cfg(feature = "portal")]
mod site;

use std::io;
use std::rc::Rc;

use super::attempt::PinAttempt;
use super::error::PinError;
use super::index::IndexReader;
use super::index::checker::Checker;
use super::index::selection::{IndexFormat, Listed, SelectedFiles};
use super::options::PinSpec;
use super::pinned_url::PinnedUrl;
use super::replication::spread;
use super::snapshot::{Snapshot, SnapshotFile};
use crate::os::trim_heap;
use crate::rules::url::Url;
use companions::{Companions, Suite};

/// The largest that is unpacked with any `--memory`: twice what `xz -9` uses.
const MAX_DICTIONARY: usize = 128 << 20;

impl PinAttempt<'_> {
    /// Finds the files and their sizes, and refuses them if they cannot fit. No large file is
    /// fetched but an index, so nothing has been evicted for them by then.
    pub(super) async fn plan(&self, spec: &PinSpec) -> Result<Rc<Snapshot>, PinError> {
        let (cx, taken) = (self.cx, self.cx.cache.bytes_for_pins());
        let (url, limit) = (cx.proxy.behind_mirror(&spec.url).await, cx.options().limit());
        let url = &if url == *spec.url { Rc::clone(&spec.url) } else { url.into() };
        let first = self.obtain(url, false).await?;
        let is_held = |it: Rc<PinnedUrl>| it.record == first.record && it.has_items(cx);
        // Thousands of such pins may wait for their turn, and each copy would take memory.
        if !(spec.is_index || spec.site.is_some() || spec.spread || self.current.spread)
            && self.current.parts.first().is_some_and(|it| it.listed.hashes == spec.hash.as_slice())
            && self.current.find(url).and_then(SnapshotFile::pinned_url).is_some_and(is_held)
        {
            return Ok(Rc::clone(&self.current));
        }
        let listed = Listed { hashes: spec.hash.iter().cloned().collect(), ..Listed::plain(url) };
        let parts = vec![SnapshotFile::new(listed, Some(Rc::clone(&first)))];
        let mut snapshot = Snapshot::new(parts, spec.spread, None);
        let (mut companions, mut suite) = (Companions::new(self, url), None);
        #[cfg(feature = "registries")]
        if spec.is_index && crate::rules::packages::registries::lists_files(url) {
            Box::pin(self.add_from_registry(&mut snapshot, &first, &spec.patterns)).await?;
        } else if spec.hash.is_some() && url.path().ends_with(".whl") {
            Box::pin(self.add_wheel_metadata(&mut snapshot)).await?;
        }
        if spec.is_index && snapshot.parts.len() == 1 {
            first.pin_whole(cx)?;
            let expanding = self.expand(&mut snapshot, &first, &spec.patterns, &mut companions);
            suite = Box::pin(expanding).await?;
        }
        #[cfg(feature = "portal")]
        if let Some(limits) = spec.site {
            let room = limit.saturating_sub(taken);
            Box::pin(self.crawl(&mut snapshot, &first, limits, room)).await?;
        }
        let cost = |parts: &[SnapshotFile]| {
            parts.iter().map(|part| self.cost(part, spec.spread)).fold(0, u64::saturating_add)
        };
        let mut needed = cost(&snapshot.parts);
        for part in
            snapshot.parts.iter().filter(|it| it.listed.len.is_none() && it.pinned_url().is_none())
        {
            if !spec.spread && taken.saturating_add(needed) > limit {
                break;
            }
            let pinned_url = self.obtain(&part.listed.url, false).await;
            part.pinned_url.replace(Some(pinned_url.map_err(|error| error.at(&part.listed.url))?));
            needed = needed.saturating_add(self.cost(part, spec.spread));
        }
        let room = limit.saturating_sub(taken);
        if !spec.spread && needed > room {
            return Err(cx.no_room(needed, taken));
        }
        if let Some(suite) = &suite {
            // Half, because `needed` is only an estimate.
            let room = if spec.spread { room } else { room - needed } / 2;
            Box::pin(companions.add_extras(suite, room)).await?;
            needed = needed.saturating_add(cost(&companions.parts));
            snapshot.parts.append(&mut companions.parts);
        }
        snapshot.left_out.extend(companions.left_out);
        let new =
            snapshot.parts.iter().filter(|part| spec.spread && self.cost(part, true) > 0).count();
        if new > 0 {
            spread::check_room(cx, self.shares, &first, (new, needed)).await?;
        } else if !spec.spread {
            snapshot.pinned_urls().try_for_each(|pinned_url| pinned_url.pin_whole(cx))?;
        }
        Ok(snapshot.shared())
    }

    /// Adds to a snapshot of only an `index` all that every client of that asks for.
    async fn expand(
        &self,
        snapshot: &mut Snapshot,
        index: &PinnedUrl,
        patterns: &[String],
        companions: &mut Companions<'_>,
    ) -> Result<Option<Suite>, PinError> {
        let url = &snapshot.parts[0].listed.url.clone();
        // Only its text tells apt's from opkg's, and the release has the hash of that text.
        let may_be_apt = url.file_name().split('.').next() == Some("Packages")
            && self.current.format.is_none_or(|format| format == IndexFormat::Apt);
        let suite = if may_be_apt { Some(companions.find_suite(patterns).await) } else { None };
        let [packed, unpacked] = match &suite {
            Some(Ok(suite)) => suite.describe(url),
            _ => [Listed::plain(url), Listed::plain(url)],
        };
        let (format, parts, is_sound) = match self.listed_before(index, &packed) {
            Some((format, listed)) => {
                index.read(self.cx, None).await?;
                (format, self.parts_of(listed, url)?, true)
            }
            None => {
                let mut read = self.read_index(index, patterns, [&packed, &unpacked]).await;
                if let (Err(PinError::Unreadable(error)), Some(Ok(suite))) = (&read, &suite)
                    && error.kind() == io::ErrorKind::OutOfMemory
                    && let Some(gzipped) = suite.gzipped(url)
                {
                    match Box::pin(self.read_instead(patterns, [&gzipped, &unpacked])).await {
                        Err(error) if error.is_unstorable() => {}
                        Ok((selection, is_sound)) => {
                            read =
                                Ok((selection, is_sound && self.read(index, &packed.hashes).await?))
                        }
                        failed => read = failed,
                    }
                }
                let (selection, is_sound) = read?;
                let root = self.find_root(&selection, url).await?;
                (selection.format(), self.parts_of(selection.into_files(url, root), url)?, is_sound)
            }
        };
        let suite = suite.filter(|_| format == IndexFormat::Apt).transpose()?;
        match &suite {
            Some(suite) if !is_sound || packed.len.is_some_and(|len| len != index.len()) => {
                return Err(suite.fault("it gives another hash or size for the index"));
            }
            Some(suite) => {
                companions.add_lists(suite).await?;
                snapshot.parts[0].listed = packed;
            }
            None => {
                companions.parts.clear();
                companions.add_signatures(format).await?;
            }
        }
        snapshot.format = Some(format);
        snapshot.parts.append(&mut companions.parts);
        snapshot.parts.reserve_exact(parts.len());
        snapshot.parts.extend(parts);
        // The store takes back what reading the index had.
        trim_heap();
        Ok(suite)
    }

    /// It stops as soon as they take too much memory, because short paths can make long URLs.
    fn parts_of(
        &self,
        files: impl Iterator<Item = Listed>,
        index: &Rc<Url>,
    ) -> Result<Vec<SnapshotFile>, PinError> {
        let part = |mut listed: Listed| {
            if let Some(before) = self.current.find(&listed.url) {
                listed.url = Rc::clone(&before.listed.url);
            }
            let pinned_url = self.kept(&listed);
            let part = SnapshotFile::new(listed, pinned_url);
            self.spend(part.memory(index)).map(|()| part)
        };
        files.map(part).collect()
    }

    /// The files of an index that has not changed. Unpacking Debian's takes a router a minute.
    fn listed_before(
        &self,
        index: &PinnedUrl,
        now: &Listed,
    ) -> Option<(IndexFormat, impl Iterator<Item = Listed> + use<'_>)> {
        let (before, rest) = self.current.parts.split_first()?;
        let is_same =
            before.pinned_url()?.content() == index.content() && before.listed.hashes == now.hashes;
        let listed = rest.iter().filter(|part| !part.is_companion).map(|part| part.listed.clone());
        Some((self.current.format.filter(|_| is_same)?, listed))
    }

    /// Also returns whether it has the hashes that it should have, packed and unpacked.
    async fn read_index(
        &self,
        index: &PinnedUrl,
        patterns: &[String],
        [packed, unpacked]: [&Listed; 2],
    ) -> Result<(SelectedFiles, bool), PinError> {
        let mut reader = IndexReader::new(patterns, &unpacked.hashes, MAX_DICTIONARY);
        let mut checker = Checker::new(&packed.hashes);
        let mut sink = |bytes: &[u8]| {
            let pushed = checker.update(bytes).and_then(|()| reader.push(bytes));
            // The store gives way to what the reader has taken.
            self.cx.cache.trim();
            pushed.map_err(PinError::Unreadable)
        };
        index.read(self.cx, Some(&mut sink)).await?;
        let (selection, is_sound) = reader.finish(&packed.url).map_err(PinError::Unreadable)?;
        Ok((selection, is_sound && checker.matches()))
    }

    /// Reads another packing of an index whose own takes too much memory. It is not pinned.
    async fn read_instead(
        &self,
        patterns: &[String],
        listed: [&Listed; 2],
    ) -> Result<(SelectedFiles, bool), PinError> {
        let other = self.obtain(&listed[0].url, true).await?;
        self.read_index(&other, patterns, listed).await
    }

    /// The folder that the paths begin at. Where there may be several, the origin is asked.
    async fn find_root<'a>(
        &self,
        selection: &SelectedFiles,
        index: &'a Url,
    ) -> Result<&'a str, PinError> {
        let roots = selection.roots(index);
        for root in roots.iter().filter(|_| roots.len() > 1) {
            let Some(first) = selection.first_url(index, root) else { continue };
            match self.obtain(&first, false).await {
                Ok(_) => return Ok(root),
                Err(error) if error.is_unstorable() => {}
                Err(error) => return Err(error.at(&first)),
            }
        }
        Ok(roots.first().unwrap_or(&"/"))
    }
}
