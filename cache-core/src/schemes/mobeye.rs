//! MobEye (CLIR, section 2): every miss floods the whole mesh, and the first to acknowledge is
//! asked for the item.

use cache_common::maps::Features;

use super::{Context, Flood, Lookup, Profile, Scheme, Step};

pub(super) struct MobEye;

impl Scheme for MobEye {
    fn profile(&self, cx: &Context) -> Profile {
        Profile::new(Features::NONE, cx.settings())
    }

    fn plan(&mut self, cx: &mut Context, _: &Lookup) -> Vec<Step> {
        // A flood stops at a router that runs no daemon, and the server may be behind one.
        vec![Step::Flood(Flood::wide(cx.settings())), Step::Server]
    }
}
