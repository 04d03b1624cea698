//! `where`: who has how much of a file. These structs are the JSON, so their fields only ever grow.

use std::net::IpAddr;

use cache_core::pieces::SegmentRanges;
use cache_core::replication::{ContentId, Report, StoredCopy};
use serde::{Deserialize, Serialize};

use super::responder::ask;
use super::shares::Shares;
use crate::engine::WHOLE_MESH;
use crate::pins::context::{PinContext, id_of};
use crate::pins::pinned_url::bytes_in;
use crate::rules::url::Url;

pub(in crate::pins) const TOO_OFTEN: &str =
    "this router has asked the mesh too often; try again in a second";

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Locations {
    pub url: String,
    /// Of the version that the mesh has most of. `None` if no router knows.
    pub bytes: Option<u64>,
    /// How many segments of 256 KiB that is.
    pub segments: u32,
    /// The bytes that some router has, and their segments.
    pub found_bytes: u64,
    pub found: Vec<[u32; 2]>,
    /// How many routers have the rarest segment.
    pub copies: u32,
    /// A client here would get all of it now with no uplink.
    pub within_reach: bool,
    /// That stays so, because all of it is pinned.
    pub pinned: bool,
    pub routers: Vec<Holder>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Holder {
    /// `None` for this router, if it has no address in a mesh.
    pub address: Option<IpAddr>,
    pub hops: u8,
    pub bytes: u64,
    /// Ranges of segments, each without its end.
    pub held: Vec<[u32; 2]>,
    pub pinned: bool,
    /// The rest is only cached. `None` from a daemon of an earlier release.
    pub pinned_bytes: Option<u64>,
    pub fresh: bool,
    /// It has another version or variant, which does not count above.
    pub other_version: bool,
}

pub(in crate::pins) fn pairs(segments: &SegmentRanges) -> Vec<[u32; 2]> {
    segments.ranges().iter().map(|range| [range.start, range.end]).collect()
}

pub(in crate::pins) async fn locate(
    cx: &PinContext,
    shares: &Shares,
    url: &Url,
) -> Result<Locations, String> {
    let url = cx.proxy.resolve(url).await;
    let reports = ask(cx, shares, id_of(&url), None, WHOLE_MESH).await.ok_or(TOO_OFTEN)?;
    let mut copies = Vec::new();
    for (addr, Report { hops, share, copy, .. }) in reports {
        let Some(copy) = copy else { continue };
        let address = addr.some().map(|it| it.ip());
        // What a router has cached beside its share counts as a copy of its own.
        let cached = copy.held.without(&share);
        if copy.pinned && !share.is_empty() && !cached.is_empty() {
            let held = copy.held.intersection(&share);
            copies.push((hops.0, address, StoredCopy { held, ..copy.clone() }));
            copies.push((hops.0, address, StoredCopy { held: cached, pinned: false, ..copy }));
        } else {
            copies.push((hops.0, address, copy));
        }
    }
    Ok(Locations { url: url.to_string(), ..summarise(copies) })
}

/// What the `copies` of one version come to.
fn combine(copies: &[&StoredCopy]) -> Locations {
    let bytes = copies.iter().find_map(|copy| copy.len);
    let union = |only_pinned: bool| {
        let counted = copies.iter().filter(|copy| copy.pinned || !only_pinned);
        counted.fold(SegmentRanges::default(), |all, copy| all.union(&copy.held))
    };
    let found = union(false);
    let all = bytes.map_or_else(
        || (0..found.ranges().last().map_or(0, |it| it.end)).into(),
        SegmentRanges::all_of,
    );
    let is_whole = |held: &SegmentRanges| bytes.is_some() && all.without(held).is_empty();
    let usable =
        |copy: &&StoredCopy| copy.has_item && (copy.fresh || copy.pinned || !copy.must_revalidate);
    let lasting = |copy: &&StoredCopy| copy.has_item && copy.pinned;
    // The count can only fall where some router's range ends.
    let ends = copies.iter().flat_map(|copy| copy.held.ranges()).map(|range| range.end);
    let ends: SegmentRanges = ends.chain([0]).filter(|&segment| all.contains(segment)).collect();
    let holders = |segment| copies.iter().filter(|copy| copy.held.contains(segment)).count() as u32;
    Locations {
        bytes,
        segments: all.len(),
        found_bytes: bytes_in(&found, bytes.unwrap_or(u64::MAX)),
        copies: ends.iter().map(holders).min().unwrap_or(0),
        within_reach: is_whole(&found) && copies.iter().any(usable),
        pinned: is_whole(&union(true)) && copies.iter().any(lasting),
        found: pairs(&found.intersection(&all)),
        ..Locations::default()
    }
}

fn summarise(mut copies: Vec<(u8, Option<IpAddr>, StoredCopy)>) -> Locations {
    copies.sort_by_key(|(hops, addr, copy)| (*hops, *addr, copy.content, !copy.pinned));
    copies.dedup_by_key(|(_, addr, copy)| (*addr, copy.content, copy.pinned));
    let mut versions: Vec<_> = copies.iter().map(|(.., copy)| copy.content).collect();
    versions.sort();
    versions.dedup();
    let of = |version: ContentId| {
        let copies = copies.iter().map(|(.., copy)| copy).filter(|copy| copy.content == version);
        (version, combine(&Vec::from_iter(copies)))
    };
    let best = versions
        .into_iter()
        .map(of)
        .max_by_key(|(_, it)| (it.pinned, it.within_reach, it.found_bytes));
    let Some((version, summary)) = best else { return Locations::default() };
    // A router's share and what it has cached are one entry.
    let describe = |own: &[(u8, Option<IpAddr>, StoredCopy)]| {
        let ((hops, address, copy), (.., last)) = own.first().zip(own.last())?;
        let other_version = copy.content != version;
        let len = copy.len.or(summary.bytes.filter(|_| !other_version)).unwrap_or(u64::MAX);
        let held = Some(copy.held.clone().union(&last.held)).filter(|it| !it.is_empty())?;
        Some(Holder {
            address: *address,
            hops: *hops,
            bytes: bytes_in(&held, len),
            held: pairs(&held),
            pinned: copy.pinned,
            pinned_bytes: Some(if copy.pinned { bytes_in(&copy.held, len) } else { 0 }),
            fresh: copy.fresh,
            other_version,
        })
    };
    let by_router = copies.chunk_by(|a, b| (a.1, a.2.content) == (b.1, b.2.content));
    let routers = by_router.filter_map(describe).collect();
    Locations { routers, ..summary }
}

#[cfg(test)]
mod tests {
    use cache_core::ItemId;
    use cache_core::pieces::SEGMENT_LEN;

    use super::*;

    fn copy(
        version: u8,
        held: std::ops::Range<u32>,
        pinned: bool,
    ) -> (u8, Option<IpAddr>, StoredCopy) {
        let address = IpAddr::from([10, version, held.start as u8, held.end as u8]);
        let copy = StoredCopy {
            item: ItemId::default(),
            content: ContentId(ItemId([version; 16])),
            len: Some(4 * SEGMENT_LEN - 1),
            has_item: true,
            pinned,
            fresh: false,
            must_revalidate: false,
            held: held.into(),
        };
        (1, Some(address), copy)
    }

    #[test]
    fn parts_of_different_versions_make_no_whole() {
        let found = summarise(vec![copy(1, 0..3, true), copy(2, 2..4, true)]);
        assert_eq!((found.within_reach, found.copies, found.found), (false, 0, vec![[0, 3]]));
        assert_eq!(Vec::from_iter(found.routers.iter().map(|it| it.other_version)), [false, true]);
    }

    #[test]
    fn an_expired_file_is_within_reach_only_if_it_is_pinned_or_may_be_served_stale() {
        let parts =
            |pinned| vec![copy(1, 0..3, pinned), copy(1, 2..4, false), copy(1, 0..2, false)];
        let strict = |pinned| {
            let mut parts = parts(pinned);
            parts.iter_mut().for_each(|(.., copy)| copy.must_revalidate = true);
            parts
        };
        assert!(!summarise(strict(false)).within_reach);
        assert!(summarise(parts(false)).within_reach);
        let found = summarise(strict(true));
        assert_eq!((found.within_reach, found.pinned, found.copies), (true, false, 1));
    }
}
