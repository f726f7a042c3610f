//! One HTTP request on a connection of its own. They are too rare for a pool.

use http_body_util::{BodyExt, Limited};
use hyper::http::request::Builder;
use hyper_util::rt::TokioIo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::task::AbortOnDropHandle;

use super::connection::{Trust, cause, connect};
use crate::clock::time_limit;
use crate::config::{HttpsFiles, Url};

const MOST_BYTES: usize = 8 << 20;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// For a part of a path, or a value in a form.
pub(crate) fn escaped(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, ESCAPED)
}

/// The status and the body. The request's path must start with the URL's.
pub(crate) async fn send(
    files: &HttpsFiles,
    trust: Trust,
    url: &Url,
    request: Builder,
    body: String,
) -> Result<(u16, String), String> {
    let request = request
        .header("host", &url.authority)
        .header("user-agent", "outbox-relay")
        .header("content-length", body.len());
    let request = request.body(body).map_err(|_| "a name, a token or a header cannot be put in a request")?;
    let answer = async { exchange(connect(files, trust, url, &[]).await?, request).await };
    tokio::time::timeout(time_limit::HTTP, answer).await.map_err(|_| format!("no answer in {:?}", time_limit::HTTP))?
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: hyper::Request<String>,
) -> Result<(u16, String), String> {
    let failed = |error: hyper::Error| cause(&error);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.map_err(failed)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let response = sender.send_request(request).await.map_err(failed)?;
    let status = response.status().as_u16();
    let body = Limited::new(response.into_body(), MOST_BYTES).collect().await;
    let body = body.map_err(|error| match error.downcast::<hyper::Error>() {
        Ok(error) => failed(*error),
        Err(_) => "its answer is beyond the limit of 8 MiB".to_owned(),
    })?;
    Ok((status, String::from_utf8_lossy(&body.to_bytes()).into_owned()))
}
