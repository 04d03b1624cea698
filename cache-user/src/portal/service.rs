//! The portal as the proxy calls it, for residents and for other routers.

use http::Response;
use http::request::Parts;

use super::Portal;
#[cfg(feature = "portal")]
use super::pages;
use crate::engine::OriginTask;
use crate::message::payload::Payload;

impl crate::proxy::state::PortalService for Portal {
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
