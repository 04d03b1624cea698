//! The first half of an attempt at a pin: which files it has now, and whether they fit.

use std::rc::Rc;

use super::attempt::Attempt;
use super::companions::{Companions, Suite};
use super::error::StockError;
use super::holding::Holding;
use super::index::{Checker, Format, IndexReader, Listed, Selection};
use super::options::PinSpec;
use super::release::{Part, Release};
use super::spread;
use crate::http::Url;

/// The least memory that unpacking an index may take: what `xz -7` uses, and twice Debian's need.
const UNPACKING: u64 = 16 << 20;

impl Attempt<'_> {
    /// Finds the files and their sizes, and refuses them if they cannot fit. No large file is
    /// fetched but an index, so nothing has been evicted for them by then.
    pub(super) async fn plan(&self, spec: &PinSpec) -> Result<Release, StockError> {
        let (cx, taken) = (self.cx, self.cx.cache.bytes_for_pins());
        let (url, limit) = (&cx.proxy.behind_mirror(&spec.url).await, cx.options().limit());
        let first = self.obtain(url, false).await?;
        let parts = vec![Part::new(Listed::plain(url), Some(Rc::clone(&first)))];
        let mut release = Release::new(parts, spec.spread, None);
        let (mut companions, mut suite) = (Companions::new(self, url), None);
        if spec.is_index {
            first.pin_whole(cx)?;
            let expanding = self.expand(&mut release, &first, &spec.patterns, &mut companions);
            suite = Box::pin(expanding).await?;
        }
        let cost = |parts: &[Part]| {
            parts.iter().map(|part| self.cost(part, spec.spread)).fold(0, u64::saturating_add)
        };
        let mut needed = cost(&release.parts);
        for part in
            release.parts.iter().filter(|it| it.listed.len.is_none() && it.holding().is_none())
        {
            if !spec.spread && taken.saturating_add(needed) > limit {
                break;
            }
            let holding = self.obtain(&part.listed.url, false).await;
            part.holding.replace(Some(holding.map_err(|error| error.at(&part.listed.url))?));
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
            release.parts.append(&mut companions.parts);
        }
        release.left_out = companions.left_out;
        let new =
            release.parts.iter().filter(|part| spec.spread && self.cost(part, true) > 0).count();
        if new > 0 {
            spread::check_room(cx, self.shares, &first, (new, needed)).await?;
        } else if !spec.spread {
            release.holdings().try_for_each(|holding| holding.pin_whole(cx))?;
        }
        Ok(release)
    }

    /// Adds to a release of only an `index` all that every client of that asks for.
    async fn expand(
        &self,
        release: &mut Release,
        index: &Holding,
        patterns: &[String],
        companions: &mut Companions<'_>,
    ) -> Result<Option<Suite>, StockError> {
        let url = &release.parts[0].listed.url.clone();
        // Only its text tells apt's from opkg's, and the release has the hash of that text.
        let may_be_apt = url.file_name().split('.').next() == Some("Packages")
            && self.current.format.is_none_or(|format| format == Format::Apt);
        let suite = if may_be_apt { Some(companions.find_suite(patterns).await) } else { None };
        let [packed, unpacked] = match &suite {
            Some(Ok(suite)) => suite.describe(url),
            _ => [Listed::plain(url), Listed::plain(url)],
        };
        let (format, listed, is_sound) = match self.listed_before(index, &packed) {
            Some((format, listed)) => {
                index.read(self.cx, None).await.map(|()| (format, listed, true))?
            }
            None => {
                let (selection, is_sound) =
                    self.read_index(index, patterns, [&packed, &unpacked]).await?;
                (selection.format(), self.locate(&selection, url).await?, is_sound)
            }
        };
        let suite = suite.filter(|_| format == Format::Apt).transpose()?;
        match &suite {
            Some(suite) if !is_sound || packed.len.is_some_and(|len| len != index.len()) => {
                return Err(suite.fault("it gives another hash or size for the index"));
            }
            Some(suite) => {
                companions.add_lists(suite).await?;
                release.parts[0].listed = packed;
            }
            None => {
                companions.parts.clear();
                companions.add_signatures(format).await?;
            }
        }
        release.format = Some(format);
        release.parts.append(&mut companions.parts);
        let part = |listed: Listed| Part::new(listed.clone(), self.kept(&listed));
        release.parts.extend(listed.into_iter().map(part));
        Ok(suite)
    }

    /// The files of an index that has not changed. Unpacking Debian's takes a router a minute.
    fn listed_before(&self, index: &Holding, now: &Listed) -> Option<(Format, Vec<Listed>)> {
        let (before, rest) = self.current.parts.split_first()?;
        let is_same =
            before.holding()?.content() == index.content() && before.listed.hashes == now.hashes;
        let listed = rest.iter().filter(|part| !part.is_companion).map(|part| part.listed.clone());
        Some((self.current.format.filter(|_| is_same)?, listed.collect()))
    }

    /// Also returns whether it has the hashes that it should have, packed and unpacked.
    async fn read_index(
        &self,
        index: &Holding,
        patterns: &[String],
        [packed, unpacked]: [&Listed; 2],
    ) -> Result<(Selection, bool), StockError> {
        let unreadable = |error| StockError::Unfit(format!("cannot use this index: {error}"));
        let memory = (self.cx.cache.memory_budget() / 2).clamp(UNPACKING, 8 * UNPACKING) as usize;
        let mut reader = IndexReader::new(patterns, &unpacked.hashes, memory);
        let mut checker = Checker::new(&packed.hashes);
        let mut sink = |bytes: &[u8]| {
            checker.update(bytes);
            reader.push(bytes).map_err(unreadable)
        };
        index.read(self.cx, Some(&mut sink)).await?;
        let (selection, is_sound) = reader.finish(&packed.url).map_err(unreadable)?;
        Ok((selection, is_sound && checker.matches()))
    }

    /// The URLs of the files. Where their paths may begin at several folders, the origin is asked.
    async fn locate(&self, selection: &Selection, index: &Url) -> Result<Vec<Listed>, StockError> {
        let roots = selection.roots(index);
        for root in roots.iter().filter(|_| roots.len() > 1) {
            let Some(first) = selection.files(index, root).next() else { continue };
            match self.obtain(&first.url, false).await {
                Ok(_) => return Ok(selection.files(index, root).collect()),
                Err(error) if error.is_unstorable() => {}
                Err(error) => return Err(error.at(&first.url)),
            }
        }
        Ok(selection.files(index, roots.first().unwrap_or(&"/")).collect())
    }
}
