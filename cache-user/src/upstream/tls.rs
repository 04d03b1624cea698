//! The TLS client for `https://` origins.

use std::cell::OnceCell;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::os::input::read_file;

/// Debian's bundle of all roots has a tenth of this.
const MAX_CA_FILE: u64 = 2 << 20;

/// The system's roots are loaded at first use: most routers never need them in memory.
pub(super) struct TlsClient(OnceCell<TlsConnector>);

impl TlsClient {
    pub(super) fn new(ca_file: Option<&Path>) -> Result<Self> {
        let Some(path) = ca_file else { return Ok(Self(OnceCell::new())) };
        let roots = read_roots(path)
            .with_context(|| format!("cannot use the CA file {}", path.display()))?;
        Ok(Self(connector(roots).into()))
    }

    pub(super) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        host: &str,
        stream: S,
    ) -> io::Result<TlsStream<S>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        self.0.get_or_init(|| connector(system_roots())).connect(name, stream).await
    }
}

fn read_roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(&read_file(path, MAX_CA_FILE)?) {
        roots.add(certificate?)?;
    }
    ensure!(!roots.is_empty(), "it holds no PEM certificate");
    Ok(roots)
}

fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        log::warn!("no root certificates found: install ca-certificates, or give --ca-file");
    }
    roots
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds for MIPS")]
fn connector(roots: RootCertStore) -> TlsConnector {
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
            .with_safe_default_protocol_versions()
            .expect("ring supports rustls's default versions");
    Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into()
}
