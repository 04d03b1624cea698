//! The catalog's bounds, and each rule's choice.

use std::time::Duration;

use cache_core::catalog::{Catalog, Entry, Replacement};
use cache_core::{Capacity, Descriptor, Expiry, Hops, ItemId, Time, Version};
use proptest::prelude::*;

use crate::mesh::addr;
use crate::properties::seeded;

fn at(seconds: u64) -> Time {
    Time(0) + Duration::from_secs(seconds)
}

fn id(number: u8) -> ItemId {
    ItemId([number; 16])
}

fn entry(len: u64, distance: u8, stored: u64, expires: u64) -> Entry {
    let item = Descriptor {
        version: Version::UNKNOWN,
        len,
        expiry: Expiry(at(expires).0 as i64),
        primary: None,
    };
    Entry::new(item, Hops(distance), at(stored))
}

#[test]
fn each_rule_has_its_own_victim() {
    // Size, distance and time of storing. The last is small and recent, but came from nearest.
    let items = [(100, 9, 0), (100, 2, 10), (900, 8, 20), (100, 1, 99)];
    for (rule, victim) in [
        (Replacement::Lru, 0),
        (Replacement::TdsT, 0),
        (Replacement::TdsN, 1),
        (Replacement::Sxo, 2),
        (Replacement::TdsD, 3),
    ] {
        let mut catalog = Catalog::new(Capacity::items(4), rule, 2);
        for (number, (len, distance, stored)) in (0..).zip(items) {
            catalog.insert(id(number), entry(len, distance, stored, 1000), &mut Vec::new());
        }
        assert_eq!(catalog.victim(at(100)), Some(id(victim)), "{rule}");
    }
}

#[test]
fn sxo_orders_by_access_rate_and_not_by_the_last_use() {
    let mut catalog = Catalog::new(Capacity::items(2), Replacement::Sxo, 2);
    (0..2)
        .for_each(|number| _ = catalog.insert(id(number), entry(100, 1, 0, 1000), &mut Vec::new()));
    for (number, when) in [(0, 50), (0, 60), (1, 70)] {
        catalog.touch(&id(number), at(when));
    }
    assert_eq!(catalog.victim(at(80)), Some(id(1)));
}

#[test]
fn what_many_small_items_leave_behind_is_charged_to_the_large_ones() {
    let capacity = Capacity { cost: |len| len + 10, residue: 10, ..Capacity::bytes(1000) };
    let (mut catalog, mut evicted) = (Catalog::new(capacity, Replacement::Lru, 2), Vec::new());
    for number in 0..20 {
        assert!(catalog.insert(id(number), entry(40, 1, 0, 300), &mut evicted));
    }
    assert!(!catalog.insert(id(20), entry(900, 1, 0, 300), &mut evicted));
    assert_eq!((catalog.len(), catalog.bytes()), (20, 1000));
    assert!(catalog.insert(id(20), entry(780, 1, 0, 300), &mut evicted));
    assert_eq!((catalog.len(), catalog.bytes()), (1, 790 + 19 * 10));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn the_catalog_keeps_its_bounds_and_its_books(
        rule in prop::sample::select(Replacement::ALL),
        steps in prop::collection::vec((0..4_u8, 0..24_u8, 0..3000_u64, 0..9_u8, 0..300_u64), 0..300),
    ) {
        let capacity = Capacity { bytes: 8000, items: 10, cost: |len| len + 50, residue: 0 };
        let (mut catalog, mut model) = (Catalog::new(capacity, rule, 2), std::collections::BTreeMap::new());
        for (now, (step, number, len, distance, expires)) in (0..).zip(steps) {
            match step {
                0 => catalog.touch(&id(number), at(now)),
                1 => catalog.count_copy(&id(number).fingerprint(), distance as i8 - 4),
                2 if distance == 0 => prop_assert_eq!(catalog.remove(&id(number)).is_some(), model.remove(&id(number)).is_some()),
                _ => {
                    let (mut entry, mut evicted) = (entry(len, distance, now, expires), Vec::new());
                    entry.item.primary = (distance % 2 == 0).then_some((addr(1), Hops(1)));
                    let stored = catalog.insert(id(number), entry, &mut evicted);
                    prop_assert!(evicted.iter().all(|gone| model.remove(gone).is_some()));
                    model.extend(stored.then_some((id(number), len + 50)));
                }
            }
            prop_assert_eq!((catalog.len(), catalog.bytes()), (model.len(), model.values().sum()));
            prop_assert!(catalog.len() <= capacity.items && catalog.bytes() <= capacity.bytes);
            prop_assert_eq!(catalog.victim(at(now)).is_some_and(|it| model.contains_key(&it)), !model.is_empty());
        }
    }
}
