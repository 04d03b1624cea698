//! SimpleSearch (CLIR, section 2): ask the server if there is a route to it, and else flood. Only
//! what came from far enough away is kept.

use cache_common::maps::Features;

use super::scheme::{Candidate, Flood, Lookup, LookupStep, Profile, Role, Scheme, SchemeContext};
use crate::catalog::Replacement;

pub(super) struct SimpleSearch;

impl Scheme for SimpleSearch {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        Profile::new(Features::INTERCEPT, cx.settings())
    }

    fn replacement(&self) -> Replacement {
        Replacement::TdsT
    }

    fn plan(&mut self, cx: &mut SchemeContext, lookup: &Lookup) -> Vec<LookupStep> {
        let server = (!lookup.has_no_route(cx)).then_some(LookupStep::Server);
        server.into_iter().chain([LookupStep::Flood(Flood::reverse_path(cx.settings()))]).collect()
    }

    fn admits(&mut self, cx: &mut SchemeContext, item: &Candidate) -> bool {
        item.role == Role::Server || item.hops.0 >= cx.settings().search_admit
    }
}
