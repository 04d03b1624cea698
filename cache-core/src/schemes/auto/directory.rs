//! What the neighbours hold, by their own summaries.
//!
//! A summary lists a hundred items at a time, so the table is flat: a fingerprint, which is a hash
//! already, picks a small set of places, and a full set drops the listing least likely to be true.

use cache_common::{Addr, Fingerprint, Hops, Time};

use crate::schemes::scheme::{Holder, SchemeContext};
use crate::timers;
use crate::wire::Index;

const MEMBERS: usize = 128;
/// Places in a set, and how many of them one item may take.
const WAYS: usize = 8;
const HOLDERS: usize = 3;
const SECOND: u64 = 1_000_000_000;

/// A router whose summaries arrive here.
#[derive(Debug)]
struct ZoneMember {
    addr: Addr,
    hops: Hops,
    heard: Time,
    /// Raising it voids all the member's listings at once.
    generation: u16,
    /// Of its last summary.
    serial: Option<u8>,
    /// How many summaries it sends for each that arrives.
    tries: f32,
}

impl ZoneMember {
    fn new(addr: Addr, generation: u16) -> Self {
        Self { addr, hops: Hops(1), heard: Time(0), generation, serial: None, tries: 1.0 }
    }

    fn count(&mut self, serial: u8) {
        let gap = self.serial.replace(serial).map_or(1, |last| serial.wrapping_sub(last));
        // A longer gap is a restart, an absence, or two that changed places.
        if (1..=16).contains(&gap) {
            self.tries += (f32::from(gap) - self.tries) / 4.0;
        }
    }

    /// Its distance, with a lossy hop counting as the transmissions that it takes.
    fn cost(&self) -> Hops {
        self.hops + Hops((self.tries - 0.5) as u8)
    }

    fn is_present(&self, now: Time) -> bool {
        now.0.saturating_sub(self.heard.0) < timers::LISTING_LIFE.as_secs() * SECOND
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Listing {
    item: Fingerprint,
    member: u8,
    generation: u16,
    /// In seconds on this node's clock; zero for an empty place.
    expires: u32,
}

#[derive(Debug)]
pub(crate) struct Directory {
    members: Vec<ZoneMember>,
    /// A power of two of them, doubled as they fill up to `most_sets`.
    sets: Vec<[Listing; WAYS]>,
    most_sets: usize,
}

impl Directory {
    pub(crate) fn new(listings: usize) -> Self {
        Self { members: Vec::new(), sets: vec![Default::default()], most_sets: listings / WAYS }
    }

    /// Takes in a summary or a change. Returns whether its sender is new, or back after a silence.
    pub(crate) fn hear(
        &mut self,
        cx: &mut SchemeContext,
        addr: Addr,
        hops: Hops,
        index: &Index,
    ) -> bool {
        let (member, is_new) = self.slot_for(cx, addr, hops);
        let sender = &mut self.members[usize::from(member)];
        index.gossip.iter().for_each(|gossip| sender.count(gossip.serial));
        sender.generation = sender.generation.wrapping_add(index.reset.into());
        let generation = sender.generation;
        for item in &index.evicted {
            self.forget(cx, *item, &addr);
        }
        for (position, &item) in index.cached.iter().enumerate() {
            let life = index.gossip.as_ref().and_then(|gossip| gossip.lives.get(position));
            let expires = cx.now.0 / SECOND
                + life.map_or(timers::LISTING_LIFE.as_secs(), |life| life.seconds());
            let expires = u32::try_from(expires).unwrap_or(u32::MAX);
            self.list(cx, Listing { item, member, generation, expires });
        }
        is_new
    }

    /// Finds the member's place, or gives it that of the one silent for longest.
    fn slot_for(&mut self, cx: &SchemeContext, addr: Addr, hops: Hops) -> (u8, bool) {
        let known = self.members.iter().position(|member| member.addr == addr);
        let place = known.unwrap_or_else(|| {
            if self.members.len() < MEMBERS {
                self.members.push(ZoneMember::new(addr, 0));
                return self.members.len() - 1;
            }
            (0..MEMBERS).min_by_key(|&place| self.members[place].heard).unwrap_or(0)
        });
        let member = &mut self.members[place];
        let is_new = known.is_none() || cx.now.since(member.heard) > cx.settings().zone_expiry.0;
        if known.is_none() {
            *member = ZoneMember::new(addr, member.generation.wrapping_add(1));
        }
        (member.hops, member.heard) = (hops, cx.now);
        (place as u8, is_new)
    }

    fn set_of(&self, item: &Fingerprint) -> usize {
        u32::from_le_bytes(item.0) as usize & (self.sets.len() - 1)
    }

    fn list(&mut self, cx: &mut SchemeContext, new: Listing) {
        let at = self.set_of(&new.item);
        let set = &self.sets[at];
        let own = set.iter().position(|it| (it.item, it.member) == (new.item, new.member));
        let listed = |it: &Listing| it.expires > 0 && it.item == new.item;
        let way = own.unwrap_or_else(|| {
            let crowded = set.iter().filter(|it| listed(it)).count() >= HOLDERS;
            let ways = (0..WAYS).filter(|&way| !crowded || listed(&set[way]));
            let heard = |&way: &usize| self.member_of(&set[way], cx.now).map(|it| it.heard);
            ways.min_by_key(heard).unwrap_or(0)
        });
        let old = set[way];
        if old.item != new.item && self.member_of(&old, cx.now).is_some() {
            if 2 * self.sets.len() <= self.most_sets {
                self.grow();
                return self.list(cx, new);
            }
            cx.hint_changed(old.item);
        }
        self.sets[at][way] = new;
        cx.hint_changed(new.item);
    }

    /// Each set splits in two, and a listing keeps its way.
    fn grow(&mut self) {
        let doubled = vec![Default::default(); 2 * self.sets.len()];
        for set in std::mem::replace(&mut self.sets, doubled) {
            for (way, listing) in set.into_iter().enumerate().filter(|(_, it)| it.expires != 0) {
                let at = self.set_of(&listing.item);
                self.sets[at][way] = listing;
            }
        }
    }

    pub(crate) fn forget(&mut self, cx: &mut SchemeContext, item: Fingerprint, addr: &Addr) {
        let at = self.set_of(&item);
        for listing in self.sets[at].iter_mut().filter(|it| it.item == item && it.expires != 0) {
            if self.members[usize::from(listing.member)].addr == *addr {
                *listing = Listing::default();
                cx.hint_changed(item);
            }
        }
    }

    /// The nearest holder that there is a route to, and of equals the one heard last.
    pub(crate) fn nearest(&self, cx: &mut SchemeContext, item: &Fingerprint) -> Option<Holder> {
        let listings = self.sets[self.set_of(item)].iter().filter(|it| it.item == *item);
        let holders = listings.filter_map(|listing| {
            let member = self.member_of(listing, cx.now)?;
            let hops = cx.host.route(&member.addr)?.hops.unwrap_or_else(|| member.cost());
            let expires = Time(u64::from(listing.expires) * SECOND);
            Some((cx.now.since(member.heard), Holder { addr: member.addr, hops, expires }))
        });
        holders.min_by_key(|(silence, holder)| (holder.hops, *silence)).map(|(_, holder)| holder)
    }

    /// How many routers have been heard over one link. Among moving ones that is soon many.
    pub(crate) fn adjacent(&self, now: Time) -> usize {
        self.present(now).filter(|member| member.hops == Hops(1)).count()
    }

    pub(crate) fn is_mostly_unrouted(&self, cx: &mut SchemeContext) -> bool {
        let unrouted = self.present(cx.now).filter(|member| !cx.has_route(&member.addr)).count();
        2 * unrouted > self.present(cx.now).count()
    }

    fn present(&self, now: Time) -> impl Iterator<Item = &ZoneMember> {
        self.members.iter().filter(move |member| member.is_present(now))
    }

    /// The listing's member, unless the listing is void.
    fn member_of(&self, listing: &Listing, now: Time) -> Option<&ZoneMember> {
        self.members.get(usize::from(listing.member)).filter(|member| {
            member.generation == listing.generation
                && now.0 < u64::from(listing.expires) * SECOND
                && member.is_present(now)
        })
    }
}
