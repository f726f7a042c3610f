//! Where the system keeps the authorities that it trusts.

use std::path::PathBuf;

use openssl::error::ErrorStack;
use openssl::ssl::SslContextBuilder;

/// The system's own OpenSSL knows the place, and one that is built in must be told. Both heed `SSL_CERT_FILE` and
/// `SSL_CERT_DIR` by themselves.
pub(crate) fn unknown_to_openssl() -> Option<PathBuf> {
    let is_named = ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
    if is_named || !cfg!(feature = "vendored") { None } else { openssl_probe::probe().cert_file }
}

pub(crate) fn trust(builder: &mut SslContextBuilder) -> Result<(), ErrorStack> {
    builder.set_default_verify_paths()?;
    unknown_to_openssl().map_or(Ok(()), |path| builder.set_ca_file(path))
}
