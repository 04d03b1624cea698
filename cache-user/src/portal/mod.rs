//! The residents' portal: what the mesh offers, by plain links. `docs/using/portal.md` says how it
//! behaves.
//!
//! | Module | Job |
//! |---|---|
//! | `service` | What the proxy calls |
//! | `pages` | What a resident's browser asks for |
//! | `content` | The files behind the links |
//! | `directory` | Asking the mesh what it offers |
//! | `catalog` | What this router offers. It is in every build, so that other routers' portals can show it |

mod catalog;
#[cfg(feature = "portal")]
mod content;
#[cfg(feature = "portal")]
mod directory;
#[cfg(feature = "portal")]
mod pages;
mod service;

use std::cell::RefCell;
use std::rc::Rc;

use crate::engine::Cache;
use crate::pins::Pins;
use crate::proxy::Proxy;
use catalog::Catalog;

/// The operator's own words.
#[cfg_attr(not(feature = "portal"), expect(dead_code, reason = "no page shows them"))]
pub(crate) struct Greeting {
    pub title: Option<String>,
    pub text: Vec<String>,
}

pub(crate) struct Portal {
    catalog: Rc<Catalog>,
    greeting: RefCell<Greeting>,
    #[cfg(feature = "portal")]
    directory: directory::Directory,
}

impl Portal {
    pub(crate) fn start(cache: Cache, proxy: Proxy, pins: Pins, greeting: Greeting) -> Rc<Self> {
        let catalog = Catalog::start(cache, proxy.clone(), pins);
        let portal = Rc::new(Self {
            #[cfg(feature = "portal")]
            directory: directory::Directory::new(Rc::clone(&catalog)),
            catalog,
            greeting: greeting.into(),
        });
        proxy.set_portal(portal.clone());
        portal
    }

    pub(crate) fn set_greeting(&self, greeting: Greeting) {
        self.greeting.replace(greeting);
    }
}
