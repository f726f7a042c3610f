//! The TLS handshake with Postgres, trusting exactly what libpq would trust.

use std::io::ErrorKind::{NotADirectory, NotFound};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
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

/// The name of the protocol, for ALPN, after its length.
const PROTOCOL: &[u8] = b"\x0apostgresql";

/// Whether the certificates, the key and the revocation lists can be used.
pub(super) fn has_usable_files(options: &TlsOptions) -> bool {
    context(options).is_ok()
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
                refused(format!("the server's certificate is not trusted: {}", verdict.error_string())).with_hint(
                    "Check that sslrootcert has the authority that signed the certificate. If sslcrl is set, \
                         that list must come from the same authority.",
                )
            }
            _ if error.ssl_error().is_some() => refused(format!("the TLS handshake failed: {error}")),
            _ => Error::unavailable(format!("the TLS handshake broke off: {error}")),
        });
    }
    // Without Postgres's own opening, nothing else shows that the certificate's holder speaks its protocol.
    if options.is_direct && stream.ssl().selected_alpn_protocol() != Some(&PROTOCOL[1..]) {
        return Err(refused("the server did not agree on Postgres's protocol by ALPN".to_owned())
            .with_hint("sslnegotiation=direct needs Postgres 17 or later."));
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
    ssl.set_alpn_protos(PROTOCOL)?;
    SslStream::new(ssl, stream)
}

fn cannot_load(what: &'static str) -> impl Fn(ErrorStack) -> Error {
    move |error| refused(format!("cannot load {what}: {error}"))
}

fn context(options: &TlsOptions) -> Result<SslContext> {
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
    load_revocations(&mut builder, options).map_err(cannot_load("sslcrl or sslcrldir"))?;
    if let Some(certificate) = &options.certificate {
        load_identity(&mut builder, certificate, options)?;
    }
    Ok(builder.build())
}

fn load_identity(builder: &mut SslContextBuilder, certificate: &Path, options: &TlsOptions) -> Result<()> {
    match certificate.metadata() {
        Ok(_) => builder.set_certificate_chain_file(certificate).map_err(cannot_load("sslcert"))?,
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(()),
        Err(error) => {
            return Err(refused(format!("cannot read the certificate file {}: {error}", certificate.display()))
                .with_hint("To log in without a certificate, set sslcertmode=disable."));
        }
    }
    let bytes = read_key(&options.key)?;
    let password = options.key_password.as_ref().map_or("", |password| password.expose());
    let key = PKey::private_key_from_pem_passphrase(&bytes, password.as_bytes())
        .or_else(|error| PKey::private_key_from_der(&bytes).map_err(|_| error));
    key.and_then(|key| builder.set_private_key(&key)).map_err(cannot_load("sslkey (does it need sslpassword?)"))?;
    builder.check_private_key().map_err(cannot_load("sslkey, which is not the key of sslcert"))
}

fn read_key(path: &Path) -> Result<Vec<u8>> {
    let cannot_read = |error| refused(format!("cannot read the key file {}: {error}", path.display()));
    let metadata = path.metadata().map_err(cannot_read)?;
    // Root may share a key with a group, as Kubernetes and systemd do.
    let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    if !metadata.is_file() || metadata.mode() & forbidden != 0 {
        return Err(refused(format!("the key file {} is open to others, or is no regular file", path.display()))
            .with_hint("chmod it to 0600, or to 0640 if root owns it."));
    }
    std::fs::read(path).map_err(cannot_read)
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
    let list = options.revocation_list.as_ref().filter(|path| path.exists());
    if list.is_none() && options.revocation_folder.is_none() {
        return Ok(());
    }
    let store = builder.cert_store_mut();
    if let Some(list) = list {
        store.add_lookup(X509Lookup::file())?.load_crl_file(list, SslFiletype::PEM)?;
    }
    if let Some(folder) = &options.revocation_folder {
        store.add_lookup(X509Lookup::hash_dir())?.add_dir(folder, SslFiletype::PEM)?;
    }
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
