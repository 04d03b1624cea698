//! One attempt at a pin: working out which files it has now, and getting them.

use std::cell::RefCell;
use std::rc::Rc;

use cache_core::stock::ContentId;
use foldhash::{HashMap, HashSet};

use super::context::{Context, id_of};
use super::error::StockError;
use super::holding::Holding;
use super::index::{self, Hash, IndexReader, Listed};
use super::options::PinSpec;
use super::shares::Shares;
use super::spread;
use super::unpack::Unpacker;
use crate::http::Url;

/// One file of a release.
#[derive(Clone)]
pub(super) struct Part {
    pub listed: Listed,
    /// `None` until its items have been fetched.
    pub holding: RefCell<Option<Rc<Holding>>>,
}

/// The files that a pin stands for at one time. An index is the first of them.
#[derive(Default)]
pub(super) struct Release {
    pub parts: Vec<Part>,
    pub spread: bool,
    /// Both are filled once the release is whole.
    checked: HashMap<blake3::Hash, Rc<Holding>>,
    contents: HashSet<ContentId>,
}

/// What an attempt works with.
pub(super) struct Attempt<'a> {
    pub cx: &'a Context,
    pub shares: &'a Shares,
    /// The release that was whole last. It stays pinned throughout.
    pub current: &'a Release,
    /// The operator has just asked for it.
    pub requested: bool,
}

impl Part {
    pub(super) fn new(listed: Listed, holding: Option<Rc<Holding>>) -> Self {
        Self { listed, holding: holding.into() }
    }

    pub(super) fn holding(&self) -> Option<Rc<Holding>> {
        self.holding.borrow().clone()
    }

    pub(super) fn len(&self) -> u64 {
        self.holding().map_or(self.listed.len.unwrap_or(0), |holding| holding.len())
    }
}

impl Release {
    /// Of parts that are all whole.
    pub(super) fn whole(parts: Vec<Part>, spread: bool) -> Self {
        let checked =
            parts.iter().filter_map(|it| entry_key(&it.listed).zip(it.holding())).collect();
        let contents = parts.iter().filter_map(|it| Some(it.holding()?.content())).collect();
        Self { parts, spread, checked, contents }
    }

    pub(super) fn holdings(&self) -> impl Iterator<Item = Rc<Holding>> {
        self.parts.iter().filter_map(Part::holding)
    }

    /// Whether the store has all that this router keeps of it.
    pub(super) fn is_intact(&self, cx: &Context) -> bool {
        self.holdings().all(|it| it.has_items(cx) && (self.spread || it.has_segments(cx)))
    }

    /// The holding that has passed the hash of this very entry.
    fn checked(&self, listed: &Listed) -> Option<Rc<Holding>> {
        self.checked.get(&entry_key(listed)?).cloned()
    }

    pub(super) fn has(&self, content: &ContentId) -> bool {
        self.contents.contains(content)
    }
}

fn entry_key(listed: &Listed) -> Option<blake3::Hash> {
    Some(blake3::hash(format!("{} {}", listed.hash.as_ref()?.0, listed.url).as_bytes()))
}

fn plain(url: &Url) -> Listed {
    Listed { url: url.clone(), len: None, hash: None }
}

impl Attempt<'_> {
    /// Finds the files and their sizes, and refuses them if they cannot fit. No large file is
    /// fetched but an index, so nothing has been evicted for them by then.
    pub(super) async fn plan(&self, spec: &PinSpec) -> Result<Release, StockError> {
        let (cx, taken) = (self.cx, self.cx.cache.bytes_for_pins());
        let first = self.obtain(&spec.url, false).await?;
        let mut parts = vec![Part::new(plain(&spec.url), Some(Rc::clone(&first)))];
        if spec.is_index {
            first.pin_whole(cx)?;
            let listed = self.read_index(&first, spec).await?;
            for url in index::signatures(&spec.url) {
                match self.obtain(&url, false).await {
                    Ok(holding) => parts.push(Part::new(plain(&url), Some(holding))),
                    Err(error) if error.is_about_room() => return Err(error),
                    Err(_) => {}
                }
            }
            for listed in listed {
                let is_kept =
                    |it: &Rc<Holding>| it.has_items(cx) && self.current.spread == spec.spread;
                let holding = self.current.checked(&listed).filter(is_kept);
                parts.push(Part::new(listed, holding));
            }
        }
        let release = Release { parts, spread: spec.spread, ..Release::default() };
        let mut needed: u64 = release.parts.iter().map(|part| self.cost(part, spec.spread)).sum();
        for part in
            release.parts.iter().filter(|it| it.listed.len.is_none() && it.holding().is_none())
        {
            if !spec.spread && taken + needed > cx.options().limit() {
                break;
            }
            let holding = self.obtain(&part.listed.url, false).await;
            part.holding.replace(Some(holding.map_err(|error| error.at(&part.listed.url))?));
            needed += self.cost(part, spec.spread);
        }
        if spec.spread {
            let new = release.parts.iter().filter(|part| self.cost(part, true) > 0).count();
            if new > 0 {
                spread::check_room(cx, self.shares, &first, (new, needed)).await?;
            }
        } else if needed > 0 && taken + needed > cx.options().limit() {
            return Err(cx.no_room(needed, taken));
        } else {
            release.holdings().try_for_each(|holding| holding.pin_whole(cx))?;
        }
        Ok(release)
    }

    /// About how much more room `part` takes than is set aside already.
    fn cost(&self, part: &Part, spread: bool) -> u64 {
        let is_kept = part.holding().is_some_and(|holding| match spread {
            true => {
                self.shares.files.borrow().get(&holding.content()).is_some_and(|it| it.is_kept())
            }
            false => !self.current.spread && self.current.has(&holding.content()),
        });
        match part.len() {
            _ if is_kept => 0,
            len if spread => spread::cost_of(len),
            len => len + len / 64,
        }
    }

    async fn obtain(&self, url: &Url, reload: bool) -> Result<Rc<Holding>, StockError> {
        let holding = Holding::obtain(self.cx, url, reload, 1).await?;
        if !self.cx.may_pin(&holding.content(), self.requested) {
            self.discard(&holding);
            return Err(StockError::Withdrawn);
        }
        Ok(Rc::new(holding))
    }

    fn discard(&self, holding: &Holding) {
        self.cx.proxy.withdraw(id_of(&holding.record.url), &[holding.content()]);
    }

    async fn read_index(&self, index: &Holding, spec: &PinSpec) -> Result<Vec<Listed>, StockError> {
        // Unpacking Debian's takes a router a minute.
        if self
            .current
            .parts
            .first()
            .and_then(Part::holding)
            .is_some_and(|it| it.content() == index.content())
        {
            index.read(self.cx, None).await?;
            let signatures = index::signatures(&spec.url);
            let listed = self.current.parts[1..].iter().map(|part| part.listed.clone());
            return Ok(listed.filter(|it| !signatures.contains(&it.url)).collect());
        }
        let unreadable = |error| StockError::Unfit(format!("cannot use this index: {error}"));
        let (mut unpacker, reader) = (None, || IndexReader::new(&spec.url, &spec.patterns));
        let mut sink = |bytes: &[u8]| {
            let unpacker = match &mut unpacker {
                Some(unpacker) => unpacker,
                None => unpacker.insert(Unpacker::new(bytes, reader()).map_err(unreadable)?),
            };
            unpacker.push(bytes).map_err(unreadable)
        };
        index.read(self.cx, Some(&mut sink)).await?;
        let reader = unpacker.map_or_else(|| Ok(reader()), Unpacker::finish);
        reader.and_then(IndexReader::finish).map_err(unreadable)
    }

    /// Returns once every file is whole and has passed its index's hash.
    pub(super) async fn fetch(&self, release: &Release) -> Result<(), StockError> {
        for part in &release.parts {
            let fetched = match self.fetch_part(part, release.spread, false).await {
                // A cache on the way may have had the last release's file of that name.
                Err(StockError::WrongHash) => self.fetch_part(part, release.spread, true).await,
                fetched => fetched,
            };
            fetched.map_err(|error| error.at(&part.listed.url))?;
        }
        Ok(())
    }

    async fn fetch_part(&self, part: &Part, spread: bool, reload: bool) -> Result<(), StockError> {
        let cx = self.cx;
        let holding = match part.holding().filter(|_| !reload) {
            Some(holding) => holding,
            None => self.obtain(&part.listed.url, reload).await?,
        };
        part.holding.replace(Some(Rc::clone(&holding)));
        let is_checked =
            self.current.checked(&part.listed).is_some_and(|it| it.content() == holding.content());
        let hash = part.listed.hash.as_ref().filter(|_| !is_checked);
        let fits =
            !holding.has_known_len(cx) || part.listed.len.is_none_or(|len| len == holding.len());
        if fits && spread {
            spread::spread(cx, self.shares, &holding).await?;
        } else if fits {
            holding.pin_whole(cx)?;
        }
        if !fits || (hash.is_some() || !spread) && !self.read(&holding, hash).await? {
            // The version in use is left alone: the index may be what is wrong.
            if !self.current.has(&holding.content()) {
                self.discard(&holding);
            }
            return Err(StockError::WrongHash);
        }
        if !spread {
            holding.pin_whole(cx)?;
        }
        (spread || holding.has_segments(cx)).then_some(()).ok_or(StockError::NotKept)
    }

    /// Fetches what is missing, and returns whether all of it has `hash`.
    async fn read(&self, holding: &Holding, hash: Option<&Hash>) -> Result<bool, StockError> {
        let Some(hash) = hash else { return holding.read(self.cx, None).await.map(|()| true) };
        let mut hasher = hash.hasher();
        let mut sink = |bytes: &[u8]| {
            hasher.update(bytes);
            Ok(())
        };
        holding.read(self.cx, Some(&mut sink)).await?;
        Ok(hash.is_of(hasher))
    }
}
