//! A connection to an HTTP server, with TLS if its URL asks for that.

use std::pin::Pin;
use std::time::Duration;

use openssl::error::ErrorStack;
use openssl::ssl::{Ssl, SslConnector, SslFiletype, SslMethod};
use openssl::x509::X509VerifyResult;
use openssl::x509::store::X509StoreBuilder;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;
use tokio_util::either::Either;

use crate::config::{HttpsFiles, Url, authorities};

const CONNECT_TIME: Duration = Duration::from_secs(5);

/// Which authorities count where the settings name a file of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    #[cfg(any(feature = "avro", feature = "traces"))]
    OwnFile,
    /// A login is often at a public provider.
    SystemToo,
}

/// `protocols` are those to offer in the TLS handshake, each behind its length. The caller limits the time of that handshake.
pub(crate) async fn connect(
    files: &HttpsFiles,
    trust: Trust,
    url: &Url,
    protocols: &[u8],
) -> Result<Either<TcpStream, SslStream<TcpStream>>, String> {
    let connected = tokio::time::timeout(CONNECT_TIME, TcpStream::connect((url.host.as_str(), url.port))).await;
    let stream = connected.map_err(|_| "connecting timed out")?.map_err(|error| error.to_string())?;
    stream.set_nodelay(true).map_err(|error| error.to_string())?;
    if !url.is_secure {
        return Ok(Either::Left(stream));
    }
    let stream = tls(files, trust, &url.host, protocols).and_then(|ssl| SslStream::new(ssl, stream));
    let setting = files.authority_setting;
    let mut stream = stream.map_err(|error| format!("cannot load {setting}, or a PEM file beside it: {error}"))?;
    let handshake = Pin::new(&mut stream).connect().await;
    handshake.map_err(|error| match stream.ssl().verify_result() {
        X509VerifyResult::OK => format!("the TLS handshake failed: {error}"),
        verdict => format!("its certificate is not trusted ({verdict}); set {setting}"),
    })?;
    Ok(Either::Right(stream))
}

/// The files are read each time, so that renewed ones are picked up.
fn tls(files: &HttpsFiles, trust: Trust, host: &str, protocols: &[u8]) -> Result<Ssl, ErrorStack> {
    let mut builder = SslConnector::builder(SslMethod::tls_client())?;
    authorities::trust(&mut builder)?;
    if let Some(path) = &files.authority {
        if trust != Trust::SystemToo {
            builder.set_cert_store(X509StoreBuilder::new()?.build());
        }
        builder.set_ca_file(path)?;
    }
    if let Some(path) = &files.certificate {
        builder.set_certificate_chain_file(path)?;
        builder.set_private_key_file(files.key.as_ref().unwrap_or(path), SslFiletype::PEM)?;
    }
    if !protocols.is_empty() {
        builder.set_alpn_protos(protocols)?;
    }
    builder.build().configure()?.into_ssl(host)
}

/// Hyper's own message only names the step that failed.
pub(crate) fn cause(error: &hyper::Error) -> String {
    std::error::Error::source(error).map_or_else(|| error.to_string(), ToString::to_string)
}
