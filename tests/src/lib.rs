//! A lab of network namespaces in which real daemons run. `docs/internals/testing.md` introduces
//! it.
//!
//! ```no_run
//! use cache_lab::{Mesh, Topology, require_lab};
//!
//! require_lab!();
//! let mesh = Mesh::start(Topology::chain(3).build(), "--scheme simple");
//! let item = mesh.publish("/tile.png", 2_000, 60);
//! assert_eq!(mesh.fetch(3, &item).hops, Some(2));
//! ```
//!
//! Routers are numbered from 1, as in the papers. The lab panics when it cannot do as asked, since
//! its callers are tests.

mod adb;
mod air;
mod apt;
mod babel;
mod batman;
mod board;
mod cache_status;
mod client;
mod compat;
mod content;
mod crowd;
mod daemon;
mod guest;
mod hosted_file;
mod lab;
mod link;
mod mesh;
mod message;
mod node;
mod origin;
mod outage;
mod process;
mod program;
mod radio;
pub mod registries;
mod release;
mod requirement;
mod sandbox;
mod static_file;
mod status;
mod topology;
mod traffic;
mod uplink;
mod wait;

pub use adb::Adb;
pub use air::{Air, Field, RANGE, Rate, Usage, Waypoint};
pub use apt::{Apt, AptLayout, AptRepository, serve_file};
pub use cache_status::Answerer;
pub use client::{Download, Request, Response};
pub use content::{Item, content};
pub use crowd::{beside_slow_readers, burst};
pub use daemon::{ADMIN, Daemon, PROXY};
pub use guest::Guest;
pub use hosted_file::HostedFile;
pub use lab::Lab;
pub use link::Link;
pub use mesh::Mesh;
pub use node::Node;
pub use origin::{Origin, Received, Reply};
pub use outage::Outage;
pub use process::{Finished, Process};
pub use program::{Program, cargo, find_program};
pub use radio::{RADIO, on_machine};
pub use release::Release;
pub use requirement::{GUEST_MARK, in_guest, lacking, skip};
pub use static_file::{StaticFile, Validators};
pub use status::Status;
pub use topology::{Family, Routing, Topology};
pub use traffic::Traffic;
pub use uplink::Uplink;
pub use wait::{patience, wait_for, wait_until};
