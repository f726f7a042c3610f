//! Where an HTTP server is, and what TLS with it needs.

use std::path::PathBuf;

use hyper::Uri;

#[derive(Debug, Clone)]
pub(crate) struct HttpsFiles {
    /// The setting that gives `authority`, for messages.
    pub(crate) authority_setting: &'static str,
    pub(crate) authority: Option<PathBuf>,
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
}

#[derive(Debug, Clone)]
pub(crate) struct Url {
    pub(crate) is_secure: bool,
    /// The host, and the port if one was given.
    pub(crate) authority: String,
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) path: String,
}

impl Url {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let expected =
            "expected an http:// or https:// URL without a user name or a password, which have settings of their own";
        let uri: Uri = text.parse().map_err(|_| expected)?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(expected.to_owned());
        };
        let is_secure = scheme == "https";
        let usual_port = (authority.as_str() == authority.host()).then_some(if is_secure { 443 } else { 80 });
        // A URL is shown in messages, so one that may hold a secret is refused.
        if authority.host().is_empty() || text.contains(['@', '?', '#', ';']) {
            return Err(expected.to_owned());
        }
        Ok(Self {
            is_secure,
            authority: authority.to_string(),
            host: authority.host().trim_matches(['[', ']']).to_owned(),
            port: authority.port_u16().or(usual_port).ok_or(expected)?,
            path: uri.path().to_owned(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_unless_it_may_hold_a_secret() {
        let parts = |text| Url::parse(text).map(|url| (url.host, url.port, url.path));
        assert_eq!(parts("https://registry/apis/v2"), Ok(("registry".to_owned(), 443, "/apis/v2".to_owned())));
        assert_eq!(parts("http://[::1]:8081"), Ok(("::1".to_owned(), 8081, "/".to_owned())));
        for wrong in [
            "registry:8081",
            "ftp://a",
            "http://",
            "http://a:99999",
            "http://me:secret@a",
            "http://a/?key=1",
            "http://a/b c",
        ] {
            assert!(parts(wrong).is_err(), "{wrong}");
        }
    }
}
