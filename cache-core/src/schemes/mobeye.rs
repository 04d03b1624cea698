//! MobEye (CLIR, section 2): every miss floods the whole mesh, and the first to acknowledge is
//! asked for the item.

use cache_common::maps::Features;

use super::scheme::{Flood, Lookup, LookupStep, Profile, Scheme, SchemeContext};

pub(super) struct MobEye;

impl Scheme for MobEye {
    fn profile(&self, cx: &SchemeContext) -> Profile {
        Profile::new(Features::NONE, cx.settings())
    }

    fn plan(&mut self, cx: &mut SchemeContext, _: &Lookup) -> Vec<LookupStep> {
        // A flood stops at a router that runs no daemon, and the server may be behind one.
        vec![LookupStep::Flood(Flood::wide(cx.settings())), LookupStep::Server]
    }
}
