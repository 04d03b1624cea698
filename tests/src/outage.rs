//! A chain of three routers whose way to the web can fail as real ones do.

use std::net::UdpSocket;

use crate::{Mesh, Topology};

/// The origin's name.
const NAME: &str = "mirror.example";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// The uplink loses every packet, those to the name server too.
    Silent,
    /// It answers each with an error.
    Refusing,
    /// Only the name server is silent.
    NoDns,
    /// The gateway's link to the mesh loses every packet.
    CutOff,
}

impl Outage {
    pub const ALL: [Self; 4] = [Self::Silent, Self::Refusing, Self::NoDns, Self::CutOff];

    /// Router 1 is the gateway, and all have a route to the web through it.
    pub fn mesh(args: &str) -> Mesh {
        let args = format!("--allow-origin 10.255.0.0/24 {args}");
        let mesh = Mesh::start_with_uplink(Topology::chain(3).build(), &args);
        mesh.uplink().route_chain(&mesh.lab);
        set_names(&mesh, true);
        mesh.wait_for_neighbours();
        mesh
    }

    /// The URL of `path` at the mesh's origin, by name.
    pub fn url(path: &str) -> String {
        format!("http://{NAME}{path}")
    }

    /// It lasts until the result is dropped.
    pub fn begin(self, mesh: &Mesh) -> impl Drop {
        match self {
            Self::Silent => mesh.uplink().silence(),
            Self::Refusing => mesh.uplink().refuse(),
            Self::CutOff => mesh.lab.link(1, 2).lose(100),
            Self::NoDns => {
                // A kept connection would need no name.
                mesh.origin.stop();
                mesh.origin.resume();
            }
        }
        set_names(mesh, false);
        let deaf = mesh.lab.nodes().iter().filter(|_| self != Self::Refusing);
        let _name_servers =
            deaf.map(|it| it.enter(|| UdpSocket::bind("127.0.0.1:53").unwrap())).collect();
        Lasting { mesh, _name_servers }
    }
}

struct Lasting<'a> {
    mesh: &'a Mesh,
    _name_servers: Vec<UdpSocket>,
}

impl Drop for Lasting<'_> {
    fn drop(&mut self) {
        set_names(self.mesh, true);
        self.mesh.uplink().restore();
        self.mesh.lab.link(1, 2).mend();
    }
}

fn set_names(mesh: &Mesh, resolve: bool) {
    for node in mesh.lab.nodes() {
        node.write("hosts", "127.0.0.1 localhost\n");
        if resolve {
            node.resolve(NAME, mesh.origin.addr().ip());
        }
    }
}
