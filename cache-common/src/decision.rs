//! What a router does with a request that reaches it.
//!
//! The eBPF programs, the socket datapath and the simulator all call [`decide`], each with its
//! own [`Tables`].

use crate::maps::{Access, Features, Hint, IndexEntry, PacketInfo, Policy};
use crate::verifier::below;
use crate::wire::{CacheList, CacheListEntry, FRAME_PAYLOAD, Flags, FrameSet};
use crate::wire::{CacheListMask, INITIAL_TTL, MAX_DATAGRAM, Request, frame_count};
use crate::{Addr, Fingerprint, Hops, ItemId, Outcome, Time};

/// What the decision looks up. Each is asked only when its answer matters.
pub trait Tables {
    /// The index entry of an item or an extent.
    fn held(&mut self, id: &ItemId) -> Option<IndexEntry>;
    /// What the daemon knows of an item that is not in the index.
    fn hint(&mut self, fingerprint: &Fingerprint) -> Option<Hint>;
    /// What the access list says of `addr`.
    fn standing(&mut self, addr: &Addr) -> Access;
    /// Charges `bytes` to the [`TokenBucket`](crate::maps::TokenBucket) of `to`.
    fn spend(&mut self, to: &Addr, bytes: u32) -> bool;
    /// The request's Cache_List.
    fn cache_list(&mut self) -> &CacheList;
}

/// What to do with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send these frames of the item to `stop`, or straight to the requester if nobody is kept.
    Item {
        /// The item's index entry.
        held: IndexEntry,
        /// The Cache_List entries that get a copy.
        kept: CacheListMask,
        /// The frames to send.
        frames: FrameSet,
        /// The next Cache_List node, or the requester.
        stop: Addr,
    },
    /// Send the requester an offer; `limited` if only the rate limit made it one.
    Offer {
        /// The item's index entry.
        held: IndexEntry,
        /// The Cache_List entries that get a copy.
        kept: CacheListMask,
        /// The rate limit ruled out sending frames.
        limited: bool,
    },
    /// Punt it to the daemon.
    HandUp,
    /// Readdress it to a nearer holder.
    Redirect {
        /// Its new destination.
        holder: Addr,
    },
    /// Append the entry to the Cache_List, and pass the request on.
    Join(CacheListEntry),
    /// Pass it on unchanged, for this reason.
    Pass(Outcome),
}

impl Verdict {
    /// The counter that it adds to.
    #[inline(always)]
    pub const fn outcome(&self) -> Outcome {
        match *self {
            Self::Item { .. } => Outcome::Item,
            Self::Offer { limited: false, .. } => Outcome::Offer,
            Self::Offer { limited: true, .. } => Outcome::Limited,
            Self::HandUp => Outcome::HandUp,
            Self::Redirect { .. } => Outcome::Redirect,
            Self::Join(_) => Outcome::Join,
            Self::Pass(outcome) => outcome,
        }
    }
}

/// The links that `request` has crossed since it left its requester.
#[inline(always)]
pub fn distance(request: &Request, arrival: &PacketInfo) -> Hops {
    // The sum with `Hops::from_ttl`, but without the four paths that saturating twice makes.
    let (initial, ttl) = (u32::from(INITIAL_TTL), u32::from(arrival.ttl));
    let relays = initial.wrapping_sub(ttl) & below(ttl, initial);
    let hops = u32::from(request.header.prefix.hops.0) + relays + 1;
    Hops((hops | below(u8::MAX.into(), hops)) as u8)
}

/// Decides on a valid request.
#[inline(always)]
pub fn decide(
    policy: &Policy,
    now: Time,
    arrival: &PacketInfo,
    request: &Request,
    tables: &mut impl Tables,
) -> Verdict {
    if now >= policy.alive_until {
        return Verdict::Pass(Outcome::NoHeartbeat);
    }
    let flags = request.header.flags;
    if flags.any(Flags::RELOAD) {
        return Verdict::Pass(Outcome::Bypass);
    }
    let bypass = flags.any(Flags::NO_INTERCEPT);
    let mut miss = if bypass { Outcome::Bypass } else { Outcome::Miss };

    let header = &request.header;
    if let Some(held) = tables.held(&header.index_key()).and_then(|held| held.answering(header)) {
        let intercepts = policy.duties.any(Features::INTERCEPT) && !bypass;
        if now >= held.expires {
            miss = Outcome::Expired;
        } else if intercepts || tables.standing(request.target()) == Access::LOCAL {
            if !may_ask(arrival, request, tables) {
                return Verdict::Pass(Outcome::Denied);
            }
            return answer(policy, arrival, request, held, tables);
        }
    }
    if bypass || flags.any(Flags::NO_DETOURS) {
        return Verdict::Pass(miss);
    }

    let Some(verdict) = detour(policy, now, arrival, request, tables) else {
        return Verdict::Pass(miss);
    };
    // Checked last, so that a plain miss costs no lookup by prefix.
    if tables.standing(request.target()) == Access::LOCAL {
        Verdict::Pass(Outcome::Local)
    } else if may_ask(arrival, request, tables) {
        verdict
    } else {
        Verdict::Pass(Outcome::Denied)
    }
}

/// Both the sender and whoever it says the answer is for must be allowed.
#[inline(always)]
fn may_ask(arrival: &PacketInfo, request: &Request, tables: &mut impl Tables) -> bool {
    let requester = &request.header.requester;
    tables.standing(&arrival.source) == Access::ALLOWED
        && (*requester == arrival.source || tables.standing(requester) == Access::ALLOWED)
}

/// Answers from a fresh copy.
#[inline(always)]
fn answer(
    policy: &Policy,
    arrival: &PacketInfo,
    request: &Request,
    held: IndexEntry,
    tables: &mut impl Tables,
) -> Verdict {
    let header = &request.header;
    let in_frames = held.is_small() && !header.flags.any(Flags::OFFER_ONLY);
    // A program answers in the request's own packet, whose family it cannot change. A relayed
    // request may come over a link that no route covers.
    let out_of_reach = header.flags.any(Flags::RELAY)
        || header.requester.is_v4() != arrival.source.is_v4()
        || policy.own_addr(&arrival.source).is_none();
    if out_of_reach || (in_frames || header.flags.any(Flags::PIECES)) && held.framed == 0 {
        return Verdict::HandUp;
    }
    tunnel(policy, distance(request, arrival), request, held, tables)
}

/// Trims the Cache_List, and chooses between frames and an offer (Zhao and Cao, phase 2).
#[inline(always)]
pub fn tunnel(
    policy: &Policy,
    distance: Hops,
    request: &Request,
    held: IndexEntry,
    tables: &mut impl Tables,
) -> Verdict {
    let header = &request.header;
    let (mut kept, mut stop) = (CacheListMask::NOBODY, header.requester);
    if request.tail.list_len != 0 {
        let list = tables.cache_list();
        let trimmed = list.trim(policy.trim, distance, held.flags.any(Flags::FROM_SERVER));
        if let Some(&next) = list.next_stop(trimmed)
            && next.is_v4() == stop.is_v4()
            && tables.standing(&next) == Access::ALLOWED
        {
            (kept, stop) = (trimmed, next);
        }
    }
    if !held.is_small() || header.flags.any(Flags::OFFER_ONLY) {
        return Verdict::Offer { held, kept, limited: false };
    }

    let len = held.len as usize;
    let all = FrameSet::of_len(len);
    // A request for frames that do not exist is left over from another version.
    let wanted = header.frames.0 & all.0;
    let frames = if wanted == 0 { all } else { FrameSet(wanted) };
    if policy.rate.byte_cost == 0 || tables.spend(&stop, datagram_bytes(len, frames)) {
        Verdict::Item { held, kept, frames, stop }
    } else {
        Verdict::Offer { held, kept, limited: true }
    }
}

/// The bytes that `frames` of an item of `len` bytes take, with their headers.
#[inline(always)]
fn datagram_bytes(len: usize, frames: FrameSet) -> u32 {
    let count = frame_count(len);
    let unfilled =
        if frames.contains(count.wrapping_sub(1)) { count * FRAME_PAYLOAD - len } else { 0 };
    (frames.0.count_ones() as usize * MAX_DATAGRAM - unfilled) as u32
}

/// What a router without a copy would rather do than pass the request on.
#[inline(always)]
fn detour(
    policy: &Policy,
    now: Time,
    arrival: &PacketInfo,
    request: &Request,
    tables: &mut impl Tables,
) -> Option<Verdict> {
    let header = &request.header;
    if header.flags.any(Flags::RELAY) || policy.duties.any(Features::PUNT_MISSES) {
        return Some(Verdict::HandUp);
    }
    let own = policy.own_addr(&arrival.source);
    if own.is_none() {
        return None;
    }
    let mut score = policy.score;
    if let Some(hint) = tables.hint(&header.id.fingerprint())
        && now < hint.expires
    {
        // A redirected request never waits for a fetch, which could be waiting for it.
        let redirected = header.flags.any(Flags::REDIRECTED);
        if !redirected && hint.ask_daemon != 0 {
            return Some(Verdict::HandUp);
        }
        if !redirected && redirects(policy, arrival, request, &hint) {
            return Some(Verdict::Redirect { holder: hint.holder });
        }
        if hint.sole_neighbour != arrival.neighbour {
            score = score.max(hint.score);
        }
    }
    // A piece is of use by itself, and a frame is not.
    let joins = score.0 != 0
        && (header.frames == FrameSet::ALL || header.flags.any(Flags::PIECES))
        && usize::from(request.tail.list_len) < CacheList::CAPACITY;
    if joins {
        Some(Verdict::Join(CacheListEntry::new(*own, distance(request, arrival), score)))
    } else {
        None
    }
}

/// CLIR's conditions 3a and 3b; the daemon folds 3c into [`Hint::beyond`].
#[inline(always)]
fn redirects(policy: &Policy, arrival: &PacketInfo, request: &Request, hint: &Hint) -> bool {
    !hint.holder.is_none()
        && hint.holder.is_v4() == arrival.source.is_v4()
        && hint.holder != request.header.requester
        && policy.hops_to(&request.server) > hint.beyond
}
