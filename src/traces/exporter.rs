//! The thread that takes spans to the collector, and tells the log of those that are lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opentelemetry::{InstrumentationScope, Key, KeyValue};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::SpanExporter as _;

use super::collector::Collector;
use super::queue::{BATCH_SPANS, Queue, Waiting};
use super::transport::Transport;
use crate::error::{Error, Result};

const NAME: &str = env!("CARGO_PKG_NAME");
const VERSION: &str = env!("CARGO_PKG_VERSION");
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

struct Exporter {
    otlp: SpanExporter,
    transport: Arc<Transport>,
    /// Since the last warning.
    lost_spans: usize,
    cause: String,
    warned_at: Option<Instant>,
}

/// The thread lives as long as the process. It has a runtime of its own, since the exporter sleeps between its attempts.
pub(super) fn start(collector: Collector) -> Result<Arc<Queue>> {
    let failed = |error: &dyn std::fmt::Display| {
        Error::setup(format!("the export of spans cannot start, and events are sent without them: {error}"))
    };
    let builder = SpanExporter::builder().with_http().with_protocol(Protocol::HttpBinary);
    let builder = builder.with_endpoint(collector.uri()).with_timeout(collector.time_limit);
    let transport = Arc::new(Transport::new(collector));
    let mut otlp = builder.with_shared_http_client(transport.clone()).build().map_err(|error| failed(&error))?;
    otlp.set_resource(&resource());
    let exporter = Exporter { otlp, transport, lost_spans: 0, cause: String::new(), warned_at: None };
    let queue = Arc::new(Queue::default());
    let own_queue = queue.clone();
    let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(exporter.run(&own_queue)),
        Err(error) => tracing::warn!("{}", failed(&error).one_line()),
    };
    std::thread::Builder::new().name("traces".to_owned()).spawn(run).map_err(|error| failed(&error))?;
    Ok(queue)
}

/// `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` come first.
fn resource() -> Resource {
    let name = Resource::builder().build().get(&Key::new("service.name"));
    if name.is_some_and(|name| !name.as_str().starts_with("unknown_service")) {
        return Resource::builder().build();
    }
    Resource::builder().with_service_name(NAME).with_attribute(KeyValue::new("service.version", VERSION)).build()
}

impl Exporter {
    async fn run(mut self, queue: &Queue) {
        let scope = InstrumentationScope::builder(NAME).with_version(VERSION).build();
        loop {
            let Waiting { spans, dropped, flushes } = queue.take_when_due().await;
            if dropped > 0 {
                self.lose(dropped, "it takes them more slowly than they come".to_owned());
            }
            let mut spans = spans.into_iter();
            while spans.len() > 0 {
                let batch: Vec<_> = spans.by_ref().take(BATCH_SPANS).map(|span| span.into_data(&scope)).collect();
                let count = batch.len();
                if self.otlp.export(batch).await.is_err() {
                    // The others would each take as long to fail.
                    self.lose(count + spans.len(), self.transport.take_failure());
                    break;
                }
            }
            self.warn_of_losses();
            drop(flushes);
        }
    }

    fn lose(&mut self, spans: usize, cause: String) {
        self.lost_spans += spans;
        self.cause = cause;
    }

    fn warn_of_losses(&mut self) {
        if self.lost_spans == 0 || self.warned_at.is_some_and(|at| at.elapsed() < WARNING_INTERVAL) {
            return;
        }
        tracing::warn!(
            "{} spans did not reach {}: {}. Events are not affected. Check the collector, and the OTEL_EXPORTER_OTLP_* variables",
            std::mem::take(&mut self.lost_spans),
            self.transport.collector,
            self.cause
        );
        self.warned_at = Some(Instant::now());
    }
}
