//! What takes the place of the parts that `cargo xtask dist --small` leaves out.

pub(crate) fn lacks(part: &str) -> String {
    format!("this small build has no {part}: install the full package, cache-user")
}

#[cfg(not(feature = "bench"))]
pub(crate) mod bench {
    #[derive(clap::Args)]
    #[command(disable_help_flag = true)]
    pub(crate) struct Command {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        ignored: Vec<String>,
    }

    impl Command {
        pub(crate) fn run(&self) -> anyhow::Result<()> {
            anyhow::bail!(super::lacks("`bench` command"))
        }
    }
}

#[cfg(not(feature = "tls"))]
pub(crate) mod tls {
    use std::io;
    use std::path::Path;

    pub(crate) struct TlsClient;

    impl TlsClient {
        pub(crate) fn new(ca_file: Option<&Path>) -> anyhow::Result<Self> {
            anyhow::ensure!(ca_file.is_none(), super::lacks("TLS client, which --ca-file is for"));
            Ok(Self)
        }

        pub(crate) async fn connect<S>(&self, _host: &str, _stream: S) -> io::Result<S> {
            Err(io::Error::other(super::lacks("TLS client")))
        }
    }
}

#[cfg(not(feature = "bzip2"))]
pub(crate) mod bzip2 {
    pub(crate) fn decoder(
        _memory: usize,
    ) -> std::io::Result<Box<dyn crate::inflate::Decompressor>> {
        Err(std::io::Error::other(super::lacks("bzip2 decoder")))
    }
}

#[cfg(not(feature = "xz"))]
pub(crate) mod xz {
    pub(crate) fn decoder(
        _memory: usize,
    ) -> std::io::Result<Box<dyn crate::inflate::Decompressor>> {
        Err(std::io::Error::other(super::lacks("xz decoder")))
    }
}

#[cfg(not(feature = "zstd"))]
pub(crate) mod zstd {
    pub(crate) fn decoder(
        _memory: usize,
    ) -> std::io::Result<Box<dyn crate::inflate::Decompressor>> {
        Err(std::io::Error::other(super::lacks("zstd decoder")))
    }
}
