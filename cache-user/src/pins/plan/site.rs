//! `pin --site`: which files a page or a folder has, with all that they need.

use std::collections::VecDeque;
use std::rc::Rc;

use cache_core::quantity::Size;
use foldhash::HashSet;

use crate::files::links::{self, MAX_DOCUMENT, PageLink, Relation, Syntax};
use crate::pins::attempt::PinAttempt;
use crate::pins::error::PinError;
use crate::pins::index::selection::Listed;
use crate::pins::limits::{MAX_NAMES, MAX_PINS, ReadingMemory};
use crate::pins::options::SiteLimits;
use crate::pins::pinned_url::PinnedUrl;
use crate::pins::snapshot::{Snapshot, SnapshotFile};
use crate::rules::url::Url;

/// The most files that are named as left out.
const MAX_NAMED: usize = 20;

struct Crawl {
    limits: SiteLimits,
    /// The pages below it belong to the site.
    folder: Url,
    seen: HashSet<blake3::Hash>,
    /// Each with the links that lead to it from the first page. What a page needs comes before any
    /// further page, so that the limits leave few pages broken.
    resources: VecDeque<(Url, u8)>,
    pages: VecDeque<(Url, u8)>,
    waiting_bytes: usize,
    left_out: Vec<String>,
    unnamed: usize,
}

impl Crawl {
    fn leave_out(&mut self, url: &Url, why: &dyn std::fmt::Display) {
        match self.left_out.len() {
            ..MAX_NAMED => self.left_out.push(format!("{:.200} ({why})", url.as_str())),
            _ => self.unnamed += 1,
        }
    }

    fn note(&mut self, PageLink { url, relation, .. }: PageLink<'_>, depth: u8) {
        // Apache offers each listing in eight orders.
        let is_reordered = url.query().is_some_and(|it| it.starts_with("C="));
        let is_wanted = match relation {
            Relation::Hyperlink => url.is_under(&self.folder) && !is_reordered,
            relation => relation == Relation::Resource,
        };
        if !is_wanted || self.seen.contains(&url.hash()) {
            return;
        } else if self.seen.len() >= 2 * MAX_PINS || self.waiting_bytes > MAX_NAMES / 2 {
            return self.leave_out(&url, &"there are too many links");
        }
        self.seen.insert(url.hash());
        self.waiting_bytes += url.as_str().len();
        // The next page of a listing is no deeper.
        let is_level = url.query().is_some_and(|it| it.starts_with("after="));
        match relation {
            Relation::Resource => self.resources.push_back((url, depth)),
            _ => self.pages.push_back((url, depth.saturating_add((!is_level).into()))),
        }
    }

    fn next(&mut self) -> Option<(Url, u8)> {
        let next = self.resources.pop_front().or_else(|| self.pages.pop_front());
        next.inspect(|(url, _)| self.waiting_bytes -= url.as_str().len())
    }
}

impl PinAttempt<'_> {
    /// Adds to a snapshot of only the `first` page all else that fits the limits and this `room`.
    pub(in crate::pins) async fn crawl(
        &self,
        snapshot: &mut Snapshot,
        first: &PinnedUrl,
        limits: SiteLimits,
        room: u64,
    ) -> Result<(), PinError> {
        let (start, asked) = (&first.record.url, &snapshot.parts[0].listed.url);
        let mut crawl = Crawl {
            limits,
            folder: start.join("./").unwrap_or(Url::clone(start)),
            seen: [start.hash(), asked.hash()].into_iter().collect(),
            resources: VecDeque::new(),
            pages: VecDeque::new(),
            waiting_bytes: 0,
            left_out: Vec::new(),
            unnamed: 0,
        };
        let (mut size, mut cost) = (first.len(), self.cost(&snapshot.parts[0], self.spread));
        self.follow_links(&mut crawl, first, 0).await?;
        while let Some((url, depth)) = crawl.next() {
            if depth > limits.depth {
                crawl.leave_out(&url, &format_args!("beyond --depth {}", limits.depth));
                continue;
            } else if snapshot.parts.len() >= limits.files.into() {
                crawl.leave_out(&url, &format_args!("over --max-files {}", limits.files));
                continue;
            }
            let before = self.current.find(&url);
            let url = before.map_or_else(|| Rc::new(url), |it| Rc::clone(&it.listed.url));
            let pinned_url =
                match (self.obtain(&url, false).await, before.and_then(SnapshotFile::pinned_url)) {
                    (Ok(pinned_url), _) => pinned_url,
                    (Err(error), Some(held)) if !error.is_final() && held.has_items(self.cx) => {
                        held
                    }
                    (Err(error), _) => {
                        crawl.leave_out(&url, &error);
                        continue;
                    }
                };
            let part = SnapshotFile::new(Listed::plain(&url), Some(Rc::clone(&pinned_url)));
            let more = self.cost(&part, self.spread);
            if size.saturating_add(part.len()) > crawl.limits.bytes {
                crawl.leave_out(&url, &format_args!("over --max-size {}", Size(limits.bytes)));
            } else if cost.saturating_add(more) > room && !self.spread {
                crawl.leave_out(&url, &"the store has no room");
            } else if let Err(error) = self.spend(part.memory(&snapshot.parts[0].listed.url)) {
                crawl.leave_out(&url, &error);
            } else {
                (size, cost) = (size + part.len(), cost + more);
                snapshot.parts.push(part);
                self.follow_links(&mut crawl, &pinned_url, depth).await?;
            }
        }
        snapshot.left_out = crawl.left_out;
        snapshot.left_out.extend((crawl.unnamed > 0).then(|| format!("{} more", crawl.unnamed)));
        Ok(())
    }

    async fn follow_links(
        &self,
        crawl: &mut Crawl,
        pinned_url: &PinnedUrl,
        depth: u8,
    ) -> Result<(), PinError> {
        let Some(syntax) = Syntax::of(&pinned_url.fields(self.cx)) else { return Ok(()) };
        let (url, mut memory, mut document) =
            (&pinned_url.record.url, ReadingMemory::default(), Vec::new());
        if pinned_url.len() > MAX_DOCUMENT as u64 {
            crawl.leave_out(url, &"its links: it is too long to be read");
            return Ok(());
        }
        pinned_url.pin_whole(self.cx)?;
        let mut sink = |bytes: &[u8]| {
            let bytes = &bytes[..bytes.len().min(MAX_DOCUMENT - document.len())];
            memory.add(bytes.len()).map_err(PinError::Unreadable)?;
            document.extend_from_slice(bytes);
            Ok(())
        };
        pinned_url.read(self.cx, Some(&mut sink)).await?;
        links::rewrite(&document, syntax, url, &mut |link| {
            crawl.note(link, depth);
            None
        });
        Ok(())
    }
}
