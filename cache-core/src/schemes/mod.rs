//! The caching schemes. Each is one file that says where to look for an item, what to learn from
//! passing traffic, and what to keep. The node does the rest, the same way for all.

mod auto;
mod baseline;
mod cache_data;
mod cache_path;
mod clir;
mod context;
mod coop;
mod dpip;
mod hybrid;
mod ixp;
mod mobeye;
mod scheme;
mod simple_search;

pub(crate) use context::Context;
pub use coop::{best_radius, flood_cost};
pub(crate) use scheme::{
    Candidate, Flood, Holder, Lookup, PassingReply, PassingRequest, Profile, Recovery, Role,
    Scheme, Step,
};

use crate::{Settings, named_enum};

macro_rules! schemes {
    ($($variant:ident => $label:literal, $new:expr;)*) => {
        named_enum! {
            /// A value of `--scheme`.
            pub enum SchemeName {
                $(#[doc = concat!("`--scheme ", $label, "`.")] $variant => $label,)*
            }
        }

        impl SchemeName {
            pub(crate) fn build(self, settings: &Settings) -> Box<dyn Scheme> {
                match self {
                    $(Self::$variant => Box::new($new(settings)),)*
                }
            }
        }
    };
}

schemes! {
    Auto => "auto", auto::Auto::new;
    None => "none", |_| baseline::Baseline::NoCache;
    Simple => "simple", |_| baseline::Baseline::SimpleCache;
    HopByHop => "hop-by-hop", |_| baseline::Baseline::HopByHop;
    CacheData => "cache-data", cache_data::CacheData::new;
    CachePath => "cache-path", cache_path::CachePath::new;
    Hybrid => "hybrid", hybrid::Hybrid::new;
    Coop => "coop", coop::Coop::new;
    Ixp => "ixp", ixp::Ixp::new;
    Dpip => "dpip", dpip::Dpip::new;
    Clir => "clir", clir::Clir::new;
    MobEye => "mobeye", |_| mobeye::MobEye;
    SimpleSearch => "simple-search", |_| simple_search::SimpleSearch;
}
