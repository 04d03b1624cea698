//! The schemes that the papers measure themselves against.

use cache_common::maps::Features;

use super::scheme::{Candidate, Profile, Scheme, SchemeContext};

#[derive(PartialEq)]
pub(super) enum Baseline {
    /// Nothing is kept.
    NoCache,
    /// A node keeps what it asked for, for itself.
    SimpleCache,
    /// It also answers the requests that pass it (COOP's thesis, 4.2.1).
    HopByHop,
}

impl Scheme for Baseline {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        Profile::new(Features::INTERCEPT.when(*self == Self::HopByHop), cx.settings())
    }

    fn admits(&mut self, _: &mut SchemeContext, _: &Candidate) -> bool {
        *self != Self::NoCache
    }
}
