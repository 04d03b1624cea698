//! The residents' portal: what the mesh offers, by plain links. `docs/using/portal.md` says how it
//! behaves.
//!
//! | Module | Job |
//! |---|---|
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

use std::cell::RefCell;
use std::rc::Rc;

use http::Response;
use http::request::Parts;

use crate::engine::{Cache, OriginTask};
use crate::http::{Payload, Proxy};
use crate::stock::Stock;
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
    pub(crate) fn start(cache: Cache, proxy: Proxy, stock: Stock, greeting: Greeting) -> Rc<Self> {
        let catalog = Catalog::start(cache, proxy.clone(), stock);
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

impl crate::http::Portal for Portal {
    #[cfg(feature = "portal")]
    fn page<'a>(&'a self, request: &'a Parts) -> OriginTask<'a, Response<Payload>> {
        Box::pin(pages::respond(self, request))
    }

    #[cfg(not(feature = "portal"))]
    fn page<'a>(&'a self, _: &'a Parts) -> OriginTask<'a, Response<Payload>> {
        unreachable!("this build refuses --portal")
    }

    fn answer<'a>(&'a self, question: &'a str) -> OriginTask<'a, Option<Vec<u8>>> {
        Box::pin(async move {
            let question = crate::json::from_slice(question.as_bytes()).ok()?;
            serde_json::to_vec(&self.catalog.answer(&question).await?).ok()
        })
    }
}
