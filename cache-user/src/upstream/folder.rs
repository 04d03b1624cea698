//! `--serve`: a folder that answers as a web origin would.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};

use crate::files::html::{self, Page};
use crate::files::{Listing, folders, media_type};
use crate::message::payload::{Chunks, Payload};
use crate::rules::fields;
use crate::rules::mirrors::Site;
use crate::rules::range::{self, Selection};
use crate::rules::url::Url;
use crate::runtime::task;

/// How long a changed file may go unnoticed, unless a rule says otherwise.
const CACHE_CONTROL: &str = "max-age=300";
const CHUNK: u64 = 64 << 10;

enum OpenedFile {
    File(File, Metadata),
    Listing(Listing),
}

/// Whatever cannot be published is "not found", whatever the reason.
pub(crate) async fn respond(
    site: &Site,
    method: &Method,
    url: &Url,
    request: &HeaderMap,
) -> Response<Payload> {
    let mut response = Response::new(Payload::EMPTY);
    if !matches!(*method, Method::GET | Method::HEAD) {
        *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
        response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    let path = site.path_of(url).unwrap_or_default();
    let (is_folder, folder) = (path.ends_with(b"/"), site.folder.clone());
    let content_type = media_type(if is_folder { folders::INDEX.as_bytes() } else { &path });
    let after = url.query().and_then(|it| it.strip_prefix("after=")).unwrap_or_default().to_owned();
    let open = move || match is_folder {
        true => match folders::open(&folder, &[&path, folders::INDEX.as_bytes()].concat()) {
            Err(_) => folders::list(&folder, &path, &after).map(OpenedFile::Listing),
            Ok((file, metadata)) => Ok(OpenedFile::File(file, metadata)),
        },
        false => folders::open(&folder, &path).map(|(file, it)| OpenedFile::File(file, it)),
    };
    match task::blocking(open).await.unwrap_or_else(Err) {
        Ok(OpenedFile::Listing(listing)) => {
            let page = Page::new(&String::from_utf8_lossy(&url.decoded_path()));
            let page = page.listing(&listing, |link| link.to_owned()).finish();
            let etag = format!("\"{}\"", &blake3::hash(page.as_bytes()).to_hex()[..32]);
            *response.body_mut() = Payload::Whole(page.into());
            response.headers_mut().extend([
                (header::ETAG, fields::value(etag)),
                (header::CACHE_CONTROL, HeaderValue::from_static("max-age=60")),
                (header::CONTENT_TYPE, HeaderValue::from_static(html::CONTENT_TYPE)),
            ]);
        }
        Ok(OpenedFile::File(file, metadata)) if metadata.is_file() => {
            let etag = fields::value(etag(&metadata));
            let unchanged = request.get(header::IF_NONE_MATCH) == Some(&etag);
            response.headers_mut().insert(header::ETAG, etag);
            if unchanged {
                *response.status_mut() = StatusCode::NOT_MODIFIED;
            } else {
                let unread = narrow(request, &mut response, metadata.len());
                let len = unread.end - unread.start;
                let reader = FileChunks { file: Arc::new(file), opened: metadata.clone(), unread };
                *response.body_mut() = Payload::generated(reader, Some(len));
            }
            let headers = response.headers_mut();
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static(CACHE_CONTROL));
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
            headers.extend(
                metadata
                    .modified()
                    .ok()
                    .and_then(fields::date_value)
                    .map(|date| (header::LAST_MODIFIED, date)),
            );
        }
        Ok(OpenedFile::File(_, metadata)) if metadata.is_dir() => {
            *response.status_mut() = StatusCode::MOVED_PERMANENTLY;
            let location = fields::value(format!("{}/", url.without_query()));
            response.headers_mut().insert(header::LOCATION, location);
        }
        other => {
            log::debug!("{:?} is not published: {:?}", url.as_str(), other.err());
            *response.status_mut() = StatusCode::NOT_FOUND;
            *response.body_mut() = Payload::Whole(Bytes::from_static(b"not found\n"));
        }
    }
    response
}

/// The bytes to send of a file of `len`. The cache asks for one range at most.
fn narrow(request: &HeaderMap, response: &mut Response<Payload>, len: u64) -> Range<u64> {
    let Selection::Parts(parts) = range::select(request, response.headers(), len) else {
        return 0..len;
    };
    let [part] = &parts[..] else { return 0..len };
    *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    response.headers_mut().insert(header::CONTENT_RANGE, fields::value(range::describe(part, len)));
    part.clone()
}

/// Equal on servers that hold copies with the same times, so that anycast validates.
fn etag(metadata: &Metadata) -> String {
    format!("\"{:x}.{:x}-{:x}\"", metadata.mtime(), metadata.mtime_nsec(), metadata.len())
}

struct FileChunks {
    file: Arc<File>,
    opened: Metadata,
    unread: Range<u64>,
}

impl Chunks for FileChunks {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let (file, offset) = (Arc::clone(&self.file), self.unread.start);
        let len = CHUNK.min(self.unread.end - offset);
        if len == 0 {
            return Ok(None);
        }
        let read = move || {
            let mut chunk = vec![0; len as usize];
            file.read_exact_at(&mut chunk, offset)?;
            io::Result::Ok((chunk, file.metadata()?))
        };
        let (chunk, now) = task::blocking(read).await??;
        if (now.modified()?, now.len()) != (self.opened.modified()?, self.opened.len()) {
            return Err(io::Error::other("the file changed while it was being read"));
        }
        self.unread.start += len;
        Ok(Some(chunk.into()))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;
    use std::path::Path;

    use http_body_util::BodyExt;
    use nix::sys::stat::Mode;

    use super::*;
    use crate::rules::fixtures::url;

    async fn get(folder: &Path, path: &str) -> Response<Payload> {
        let site = Site { host: "files".into(), prefix: String::new(), folder: folder.into() };
        respond(&site, &Method::GET, &url(&format!("http://files{path}")), &HeaderMap::new()).await
    }

    #[tokio::test]
    async fn nothing_outside_the_folder_is_published() {
        let top = tempfile::tempdir().unwrap();
        let folder = top.path().join("site");
        fs::create_dir_all(folder.join("sub")).unwrap();
        fs::write(top.path().join("outside"), "outside").unwrap();
        fs::write(folder.join("sub/index.html"), "inside").unwrap();
        symlink(folder.join("sub/index.html"), folder.join("a link")).unwrap();
        symlink("../outside", folder.join("out")).unwrap();
        symlink("..", folder.join("up")).unwrap();
        nix::unistd::mkfifo(&folder.join("fifo"), Mode::S_IRWXU).unwrap();

        for path in ["/sub/", "/a%20link"] {
            let body = get(&folder, path).await.into_body().collect().await.unwrap();
            assert_eq!(body.to_bytes(), "inside");
        }
        assert_eq!(get(&folder, "/sub").await.headers()["location"], "http://files/sub/");
        let absolute = format!("/{}/outside", top.path().display());
        for path in
            ["/../outside", "/..%2Foutside", "/out", "/up/outside", "/fifo", "/a%00", &absolute]
        {
            assert_eq!(get(&folder, path).await.status(), 404, "{path}");
        }
    }

    #[tokio::test]
    async fn a_file_rewritten_while_it_is_read_never_completes() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        fs::write(&path, [1; 100_000]).unwrap();
        let mut body = get(folder.path(), "/file").await.into_body();
        body.frame().await.unwrap().unwrap();
        fs::write(&path, [2; 100_001]).unwrap();
        assert!(body.collect().await.is_err());
    }
}
