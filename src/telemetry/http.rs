//! `/livez`, `/readyz` and `/metrics`, served from a thread of their own so that no client can disturb delivery.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::{Concern, Roster};
use crate::error::{Error, Result};

const DEFAULT_ADDRESS: &str = "127.0.0.1:9464";
/// Past this, the oldest connection is closed, so that idle clients cannot shut a probe out.
const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 32 * 1024;
const BUCKETS_S: [f64; 14] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0];

/// Installs the process's metrics recorder and starts to serve. `listen` is the `http.listen` setting.
pub(crate) fn serve(listen: Option<&str>, roster: Roster) -> Result<()> {
    let address = listen.unwrap_or(DEFAULT_ADDRESS);
    if address.is_empty() {
        return Ok(());
    }
    let listener = match std::net::TcpListener::bind(address) {
        Ok(listener) => listener,
        Err(error) if listen.is_none() => {
            tracing::warn!("no probes or metrics: cannot listen on {address} ({error}); set http.listen");
            return Ok(());
        }
        Err(error) => return Err(Error::setup(format!("http.listen: cannot listen on {address}: {error}"))),
    };
    let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS_S).and_then(PrometheusBuilder::install_recorder);
    let metrics = metrics.map_err(|error| Error::setup(format!("cannot record metrics: {error}")))?;
    let start = || -> io::Result<_> {
        tracing::info!("probes and metrics at http://{}", listener.local_addr()?);
        listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _inside = runtime.enter();
            TcpListener::from_std(listener)?
        };
        std::thread::Builder::new()
            .name("http".to_owned())
            .spawn(move || runtime.block_on(accept(listener, roster, metrics)))
    };
    start().map(drop).map_err(|error| Error::setup(format!("cannot serve HTTP: {error}")))
}

async fn accept(listener: TcpListener, roster: Roster, metrics: PrometheusHandle) {
    let mut connections: VecDeque<AbortOnDropHandle<()>> = VecDeque::new();
    // Without upkeep, a histogram that nobody scrapes keeps every sample.
    let mut upkeep = tokio::time::interval(Duration::from_secs(5));
    loop {
        tokio::select! {
            _ = upkeep.tick() => metrics.run_upkeep(),
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => {
                    connections.retain(|connection| !connection.is_finished());
                    if connections.len() >= MAX_CONNECTIONS {
                        connections.pop_front();
                    }
                    connections.push_back(AbortOnDropHandle::new(tokio::spawn(converse(stream, roster.clone(), metrics.clone()))));
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
        }
    }
}

async fn converse(stream: TcpStream, roster: Roster, metrics: PrometheusHandle) {
    let service = hyper::service::service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(respond(&request, &roster, &metrics)))
    });
    let mut server = http1::Builder::new();
    server.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST_BYTES);
    drop(tokio::time::timeout(CONNECTION_TIME, server.serve_connection(TokioIo::new(stream), service)).await);
}

/// What a query such as `exclude=held,stopped` leaves out of readiness.
fn excluded(query: &str) -> Vec<Concern> {
    let words = query.strip_prefix("exclude=").unwrap_or_default();
    let concerns = [("held", Concern::Held), ("stopped", Concern::Stopped)].into_iter();
    concerns.filter(|(word, _)| words.split(',').any(|given| given == *word)).map(|(_, concern)| concern).collect()
}

fn respond<B>(request: &Request<B>, roster: &Roster, metrics: &PrometheusHandle) -> Response<String> {
    let mut content_type = "text/plain; charset=utf-8";
    let (status, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned())
        }
        "/livez" if roster.is_alive() => (StatusCode::OK, "alive\n".to_owned()),
        "/livez" => (StatusCode::SERVICE_UNAVAILABLE, "the relay's main loop has stopped responding\n".to_owned()),
        "/readyz" => {
            let readiness = roster.readiness(&excluded(request.uri().query().unwrap_or_default()));
            (
                if readiness.is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
                format!("{readiness}\n"),
            )
        }
        "/metrics" => {
            content_type = "text/plain; version=0.0.4; charset=utf-8";
            (StatusCode::OK, roster.without_former(&metrics.render()))
        }
        _ => (StatusCode::NOT_FOUND, "try /livez, /readyz or /metrics\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}
