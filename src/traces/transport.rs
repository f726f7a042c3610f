//! Carries the exporter's requests. OTLP's message is the same over gRPC, which only frames it and has a status of its own.

use std::sync::{Mutex, PoisonError};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::{http1, http2};
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue, TE};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo};
use opentelemetry_http::{HttpClient, HttpError};

use super::collector::Collector;
use crate::http::{Trust, cause, connect};

const MOST_ANSWER_BYTES: usize = 64 << 10;
/// The gRPC statuses after which OTLP allows another attempt.
const PASSING_STATUSES: [u8; 6] = [1, 4, 10, 11, 14, 15];

#[derive(Debug)]
pub(super) struct Transport {
    pub(super) collector: Collector,
    /// Kept from one request that went well for the next.
    connection: Mutex<Option<Connection>>,
    /// The exporter's own error does not tell the cause.
    failure: Mutex<String>,
}

#[derive(Debug)]
enum Connection {
    Http(http1::SendRequest<Full<Bytes>>),
    Grpc(http2::SendRequest<Full<Bytes>>),
}

impl Connection {
    async fn is_ready(&mut self) -> bool {
        match self {
            Self::Http(sender) => sender.ready().await.is_ok(),
            Self::Grpc(sender) => sender.ready().await.is_ok(),
        }
    }
}

impl Transport {
    pub(super) fn new(collector: Collector) -> Self {
        Self { collector, connection: Mutex::default(), failure: Mutex::default() }
    }

    pub(super) fn take_failure(&self) -> String {
        std::mem::take(&mut self.failure.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn note_failure(&self, failure: String) {
        *self.failure.lock().unwrap_or_else(PoisonError::into_inner) = failure;
    }

    async fn connection(&self) -> Result<Connection, String> {
        let kept = self.connection.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(mut kept) = kept
            && kept.is_ready().await
        {
            return Ok(kept);
        }
        let Collector { url, files, is_grpc, .. } = &self.collector;
        let stream = TokioIo::new(connect(files, Trust::OwnFile, url, if *is_grpc { b"\x02h2" } else { b"" }).await?);
        // Each of these tasks ends when its sender is dropped.
        if *is_grpc {
            let (sender, task) = http2::handshake(TokioExecutor::new(), stream).await.map_err(|error| cause(&error))?;
            tokio::spawn(task);
            Ok(Connection::Grpc(sender))
        } else {
            let (sender, task) = http1::handshake(stream).await.map_err(|error| cause(&error))?;
            tokio::spawn(task);
            Ok(Connection::Http(sender))
        }
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<Response<Bytes>, String> {
        let mut connection = self.connection().await?;
        let response = match &mut connection {
            Connection::Http(sender) => sender.send_request(self.as_http(request)?).await,
            Connection::Grpc(sender) => sender.send_request(as_grpc(request)).await,
        };
        let (mut head, body) = response.map_err(|error| cause(&error))?.into_parts();
        let body = Limited::new(body, MOST_ANSWER_BYTES).collect().await.map_err(|error| error.to_string())?;
        if !head.status.is_success() {
            self.note_failure(format!("it answers with HTTP status {}", head.status));
        } else if self.collector.is_grpc {
            let status = body.trailers().unwrap_or(&head.headers).get("grpc-status");
            let status: u8 =
                status.and_then(|text| text.to_str().ok()?.parse().ok()).ok_or("it does not speak gRPC")?;
            if status != 0 {
                self.note_failure(format!("it answers with gRPC status {status}"));
                let may_pass = PASSING_STATUSES.contains(&status);
                head.status = if may_pass { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::BAD_REQUEST };
            }
        }
        *self.connection.lock().unwrap_or_else(PoisonError::into_inner) = Some(connection);
        Ok(Response::from_parts(head, Bytes::new()))
    }

    fn as_http(&self, mut request: Request<Bytes>) -> Result<Request<Full<Bytes>>, &'static str> {
        let url = &self.collector.url;
        *request.uri_mut() = url.path.parse().map_err(|_| "its path cannot be put in a request")?;
        request.headers_mut().insert(HOST, url.authority.parse().map_err(|_| "its name cannot be put in a request")?);
        Ok(request.map(Full::new))
    }
}

/// The message goes behind a zero, for no compression, and its length.
fn as_grpc(mut request: Request<Bytes>) -> Request<Full<Bytes>> {
    request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    request.map(|message| Full::from([&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()))
}

#[async_trait::async_trait]
impl HttpClient for Transport {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let time_limit = self.collector.time_limit;
        let outcome = tokio::time::timeout(time_limit, self.exchange(request)).await;
        let outcome = outcome.unwrap_or_else(|_| Err(format!("it has not answered in {time_limit:?}")));
        Ok(outcome.inspect_err(|failure| self.note_failure(failure.clone()))?)
    }
}
