//! Keeps the names of held hosts resolving while DNS is gone, so that intercepted clients still
//! connect. `docs/using/outages.md` says how it behaves.
//!
//! | Module | Job |
//! |---|---|
//! | `outage` | When entries are written, and which |
//! | `mesh` | Asking other routers for their hosts, and answering them |
//! | `held` | The hosts whose content is at this router |
//! | `resolver` | Whether DNS answers |
//! | `hosts_file` | The entries, and their removal however the daemon ends |
//! | `host_name` | Which names may be entered |

mod held;
mod host_name;
mod hosts_file;
mod mesh;
mod outage;
mod resolver;

pub(crate) use hosts_file::HostsFile;
pub(crate) use mesh::MeshHosts;
pub(crate) use outage::bridge_outages;

/// The most names in any list. dnsmasq forwards 150 queries at once, and each name is asked for.
const MAX_HOSTS: usize = 100;
