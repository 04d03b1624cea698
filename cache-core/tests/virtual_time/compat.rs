//! Uses of the first release's names that a plain type alias would break. Building is the test.

#![allow(deprecated, reason = "the old names are what is tested")]

use cache_common::maps::{Duties, Held, Standing};
use cache_common::wire::Kept;
use cache_core::Breakage::BadMixture;
use cache_core::Transit::Pass;
use cache_core::Tried::Origin;
use cache_core::wire::Life;
use cache_core::wire::News::Wait;

#[test]
fn old_names_construct_and_match() {
    let (Standing(access), Kept(mask), Life(ttl)) = (Standing(0), Kept(1), Life(2));
    assert_eq!([access, mask, ttl], [0, 1, 2]);
    assert!(matches!(Standing(access), Standing::STRANGER));
    let Held { len, .. } = Held { len: 3, ..Held::default() };
    assert_eq!(len, 3);
    _ = (Duties::HAND_UP_MISSES, BadMixture, Pass, Origin, Wait);
}
