//! The TLS handshake with Postgres, trusting exactly what libpq would trust.

use std::net::IpAddr;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslFiletype, SslMethod, SslMode as Mode, SslVerifyMode};
use openssl::x509::store::X509Lookup;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509Ref, X509VerifyResult};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use crate::config::{SslMode, TlsOptions, authorities};
use crate::error::{Error, ErrorKind, Result};

fn refused(message: String) -> Error {
    Error::new(ErrorKind::Credentials, message)
}

/// Returns the stream and the server's `tls-server-end-point`, for channel binding.
pub(super) async fn handshake(
    stream: TcpStream,
    host: &str,
    options: &TlsOptions,
) -> Result<(SslStream<TcpStream>, Option<Vec<u8>>)> {
    // The files are read for each connection, so that renewed certificates are picked up.
    let context = context(options)?;
    let mut stream = open(&context, stream, host, options).map_err(|error| refused(format!("TLS: {error}")))?;
    if let Err(error) = Pin::new(&mut stream).connect().await {
        return Err(match stream.ssl().verify_result() {
            verdict if verdict != X509VerifyResult::OK && stream.ssl().verify_mode() != SslVerifyMode::NONE => {
                refused(format!("the server's certificate is not trusted: {}", verdict.error_string()))
                    .with_hint("Set sslrootcert to the file of the authority that signed it.")
            }
            _ if error.ssl_error().is_some() => refused(format!("the TLS handshake failed: {error}")),
            _ => Error::unavailable(format!("the TLS handshake broke off: {error}")),
        });
    }
    let certificate = stream.ssl().peer_certificate();
    if options.mode == SslMode::VerifyFull && !certificate.as_ref().is_some_and(|presented| is_for(presented, host)) {
        return Err(refused(format!("the server's certificate is not for the host name {host:?}"))
            .with_hint("Connect by a name that the certificate lists."));
    }
    Ok((stream, certificate.and_then(|presented| end_point(&presented))))
}

fn open(
    context: &SslContext,
    stream: TcpStream,
    host: &str,
    options: &TlsOptions,
) -> Result<SslStream<TcpStream>, ErrorStack> {
    let mut ssl = Ssl::new(context)?;
    if options.sends_name && host.parse::<IpAddr>().is_err() {
        ssl.set_hostname(host)?;
    }
    ssl.set_alpn_protos(b"\x0apostgresql")?;
    SslStream::new(ssl, stream)
}

fn context(options: &TlsOptions) -> Result<SslContext> {
    let cannot_load = |what: &'static str| move |error: ErrorStack| refused(format!("cannot load {what}: {error}"));
    let mut builder = builder(options).map_err(cannot_load("OpenSSL"))?;
    match &options.root_certificate {
        None => authorities::trust(&mut builder).map_err(cannot_load("the system's certificates"))?,
        // As in libpq, a root certificate that exists is checked against whatever the mode.
        Some(path) if path.exists() => builder.set_ca_file(path).map_err(cannot_load("sslrootcert"))?,
        Some(path) if options.mode >= SslMode::VerifyCa => {
            return Err(refused(format!("the root certificate file {} does not exist", path.display()))
                .with_hint("Set sslrootcert to your authority's file, or to \"system\"."));
        }
        Some(_) => builder.set_verify(SslVerifyMode::NONE),
    }
    if options.revocation_list.exists() {
        load_revocations(&mut builder, options).map_err(cannot_load("sslcrl"))?;
    }
    if options.certificate.exists() {
        builder.set_certificate_chain_file(&options.certificate).map_err(cannot_load("sslcert"))?;
        let bytes = std::fs::read(&options.key)
            .map_err(|error| refused(format!("cannot read the key file {}: {error}", options.key.display())))?;
        let password = options.key_password.as_ref().map_or("", |password| password.expose());
        let key = PKey::private_key_from_pem_passphrase(&bytes, password.as_bytes())
            .or_else(|error| PKey::private_key_from_der(&bytes).map_err(|_| error));
        key.and_then(|key| builder.set_private_key(&key)).map_err(cannot_load("sslkey (does it need sslpassword?)"))?;
    }
    Ok(builder.build())
}

fn builder(options: &TlsOptions) -> Result<SslContextBuilder, ErrorStack> {
    let mut builder = SslContext::builder(SslMethod::tls_client())?;
    builder.set_min_proto_version(Some(options.min_version))?;
    builder.set_max_proto_version(options.max_version)?;
    builder.set_mode(Mode::AUTO_RETRY | Mode::ACCEPT_MOVING_WRITE_BUFFER | Mode::ENABLE_PARTIAL_WRITE);
    // The server makes a TLS record of each small message. Without this, each would cost two system calls.
    builder.set_read_ahead(true);
    builder.set_verify(SslVerifyMode::PEER);
    Ok(builder)
}

fn load_revocations(builder: &mut SslContextBuilder, options: &TlsOptions) -> Result<(), ErrorStack> {
    let store = builder.cert_store_mut();
    store.add_lookup(X509Lookup::file())?.load_crl_file(&options.revocation_list, SslFiletype::PEM)?;
    store.set_flags(X509VerifyFlags::CRL_CHECK | X509VerifyFlags::CRL_CHECK_ALL)
}

/// libpq's rule, which is wider than OpenSSL's: the common name counts unless an alternative name of the host's own
/// kind is present, and an address may be listed as a DNS name.
fn is_for(certificate: &X509Ref, host: &str) -> bool {
    let address = host.parse::<IpAddr>().ok().map(|address| match address {
        IpAddr::V4(v4) => v4.octets().to_vec(),
        IpAddr::V6(v6) => v6.octets().to_vec(),
    });
    let mut checks_common_name = true;
    for name in certificate.subject_alt_names().iter().flatten() {
        if name.dnsname().is_some_and(|name| matches(name, host))
            || address.is_some() && name.ipaddress() == address.as_deref()
        {
            return true;
        }
        checks_common_name &= if address.is_some() { name.ipaddress().is_none() } else { name.dnsname().is_none() };
    }
    let common_name = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
    let common_name = common_name.and_then(|entry| str::from_utf8(entry.data().as_slice()).ok());
    checks_common_name && common_name.is_some_and(|name| matches(name, host))
}

fn matches(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => {
            !label.is_empty() && !domain.is_empty() && domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

/// RFC 5929: the certificate's hash, by the hash of its signature but no weaker than SHA-256.
fn end_point(certificate: &X509Ref) -> Option<Vec<u8>> {
    let digest = match certificate.signature_algorithm().object().nid().signature_algorithms()?.digest {
        Nid::MD5 | Nid::SHA1 => MessageDigest::sha256(),
        other => MessageDigest::from_nid(other)?,
    };
    Some(certificate.digest(digest).ok()?.to_vec())
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_wildcard_stands_for_exactly_one_label() {
        assert!(matches("*.db.example", "a.DB.example") && matches("db.example", "DB.example"));
        for host in ["db.example", "a.b.db.example", ".db.example", "a.db.example.evil"] {
            assert!(!matches("*.db.example", host), "{host}");
        }
    }
}
