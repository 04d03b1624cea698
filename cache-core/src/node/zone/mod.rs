//! Broadcasts: what routers say about themselves, and their searches.

mod beacon;
pub(crate) mod floods;
mod messages;
pub(crate) mod reverse_paths;
mod searches;

use beacon::Beacon;
use floods::Floods;
use reverse_paths::ReversePaths;

pub(crate) struct Broadcasts {
    floods: Floods,
    pub beacon: Beacon,
    pub paths: ReversePaths,
}

impl Broadcasts {
    pub(crate) fn new() -> Self {
        Self { floods: Floods::new(), beacon: Beacon::default(), paths: ReversePaths::new() }
    }
}
