//! The caching schemes. Each is one file that says where to look for an item, what to learn from
//! passing traffic, and what to keep. The node does the rest, the same way for all.

mod auto;
mod baseline;
mod cache_data;
mod cache_path;
mod clir;
mod coop;
mod dpip;
mod hybrid;
mod ixp;
mod mobeye;
mod scheme;
mod simple_search;

use crate::settings::Settings;
use auto::Auto;
use baseline::Baseline;
use cache_data::CacheData;
use cache_path::CachePath;
use clir::Clir;
use coop::Coop;
use dpip::Dpip;
use hybrid::Hybrid;
use ixp::Ixp;
use mobeye::MobEye;
use simple_search::SimpleSearch;

pub use crate::config::SchemeName;
pub use coop::{best_radius, flood_cost};
pub(crate) use scheme::{
    Candidate, Flood, Holder, Lookup, LookupStep, PassingReply, PassingRequest, Profile, Recovery,
    Role, Scheme, SchemeContext,
};

pub(crate) fn build(name: SchemeName, settings: &Settings) -> Box<dyn Scheme> {
    match name {
        SchemeName::Auto => Box::new(Auto::new(settings)),
        SchemeName::None => Box::new(Baseline::NoCache),
        SchemeName::Simple => Box::new(Baseline::SimpleCache),
        SchemeName::HopByHop => Box::new(Baseline::HopByHop),
        SchemeName::CacheData => Box::new(CacheData::new(settings)),
        SchemeName::CachePath => Box::new(CachePath::new(settings)),
        SchemeName::Hybrid => Box::new(Hybrid::new(settings)),
        SchemeName::Coop => Box::new(Coop::new(settings)),
        SchemeName::Ixp => Box::new(Ixp::new(settings)),
        SchemeName::Dpip => Box::new(Dpip::new(settings)),
        SchemeName::Clir => Box::new(Clir::new(settings)),
        SchemeName::MobEye => Box::new(MobEye),
        SchemeName::SimpleSearch => Box::new(SimpleSearch),
    }
}
