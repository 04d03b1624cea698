//! The containers that the rest of the crate keeps its state in, and a sort for short lists.
//!
//! They stand in for those of libraries, which take a kilobyte or more of a router's flash for each
//! type that they are used with.

mod lru_map;

pub(crate) use lru_map::BoundedMap;
pub use lru_map::LruMap;

/// A stable sort by insertion. Its time grows with the square of the length.
pub(crate) fn sort_short<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    sink_each(items.len(), &mut |at| {
        let sinks = key(&items[at]) < key(&items[at - 1]);
        if sinks {
            items.swap(at, at - 1);
        }
        sinks
    });
}

/// `sink` swaps an item with the one before it, if they are out of order.
#[inline(never)]
fn sink_each(len: usize, sink: &mut dyn FnMut(usize) -> bool) {
    for mut at in 1..len {
        while at > 0 && sink(at) {
            at -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn it_sorts_as_the_standard_library_does(mut items: Vec<(u8, u8)>) {
            let mut expected = items.clone();
            expected.sort_by_key(|it| it.0 % 8);
            super::sort_short(&mut items, |it| it.0 % 8);
            prop_assert_eq!(items, expected);
        }
    }
}
