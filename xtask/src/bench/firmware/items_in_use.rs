//! What one large download leaves of the items that a router's clients use.

use cache_lab::{Mesh, StaticFile, Topology};

use super::{Finding, MB};
use crate::bench::figures::Target::AtLeast;

pub(super) fn measure(args: &str) -> Finding {
    let mesh = Mesh::start_with_uplink(Topology::chain(4).build(), &format!("--memory 16M {args}"));
    let items: Vec<_> = (0..100).map(|n| mesh.publish(&format!("/{n}"), 50_000, 3_600)).collect();
    items.iter().cycle().take(3 * items.len()).for_each(|item| drop(mesh.fetch(4, item)));
    mesh.fetch(4, &mesh.origin.host("/image", StaticFile::new(9 * MB)).item());
    let left = items.iter().filter(|item| mesh.daemon(4).holds(item)).count();
    Finding("Of 100 items in use, left after 9 MB at `16M`", left as f64, AtLeast(90.0))
}
