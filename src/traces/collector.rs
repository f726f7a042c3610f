//! Where spans go, by OpenTelemetry's standard variables. The exporter reads the headers and the resource by itself.

use std::path::PathBuf;
use std::time::Duration;

use crate::config::{HttpsFiles, Url};
use crate::error::{Error, Result};

const GRPC_PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";

#[derive(Debug, Clone)]
pub(super) struct Collector {
    /// With the whole path of an export.
    pub(super) url: Url,
    pub(super) is_grpc: bool,
    pub(super) files: HttpsFiles,
    pub(super) time_limit: Duration,
}

/// For `check`: where spans go. `None` if tracing is off.
#[cfg(feature = "cli")]
pub(crate) fn describe() -> Option<Result<String>> {
    Collector::from_environment().transpose().map(|collector| Ok(format!("spans go to {}", collector?)))
}

impl Collector {
    /// `None` if tracing is off.
    pub(super) fn from_environment() -> Result<Option<Self>> {
        Self::read(|name| std::env::var(name).ok().filter(|text| !text.is_empty()))
    }

    fn read(variable: impl Fn(&str) -> Option<String>) -> Result<Option<Self>> {
        // Each has a form for traces alone, which comes first.
        let named = |ending: &str| {
            let names = [format!("OTEL_EXPORTER_OTLP_TRACES_{ending}"), format!("OTEL_EXPORTER_OTLP_{ending}")];
            names.into_iter().find_map(|name| Some((variable(&name)?, name)))
        };
        let value = |ending: &str| named(ending).map(|(text, _)| text);
        let is_true = |text: Option<String>| text.is_some_and(|text| text.eq_ignore_ascii_case("true"));
        let is_wanted = variable("OTEL_TRACES_EXPORTER").is_none_or(|names| names.to_lowercase().contains("otlp"));
        let Some((endpoint, endpoint_name)) = named("ENDPOINT") else { return Ok(None) };
        if !is_wanted || is_true(variable("OTEL_SDK_DISABLED")) {
            return Ok(None);
        }
        let is_grpc = match named("PROTOCOL") {
            None => false,
            Some((protocol, name)) => match protocol.to_lowercase().as_str() {
                "http/protobuf" => false,
                "grpc" => true,
                _ => return Err(refusal(&name, r#""http/protobuf" or "grpc""#)),
            },
        };
        let scheme = match is_grpc && !endpoint.contains("://") {
            true if is_true(value("INSECURE")) => "http://",
            true => "https://",
            false => "",
        };
        let mut url = Url::parse(&format!("{scheme}{endpoint}"))
            .map_err(|_| refusal(&endpoint_name, "an http:// or https:// URL, without a password or a query"))?;
        if is_grpc {
            url.path = GRPC_PATH.to_owned();
        } else if !endpoint_name.contains("TRACES") {
            url.path = format!("{}/v1/traces", url.path.trim_end_matches('/'));
        }
        let time_limit_ms = match named("TIMEOUT") {
            None => 10_000,
            Some((text, name)) => text.parse::<u32>().map_err(|_| refusal(&name, "a number of milliseconds"))?,
        };
        // Zero stands for no limit.
        let time_limit = Duration::from_millis(if time_limit_ms == 0 { u32::MAX } else { time_limit_ms }.into());
        let files = HttpsFiles {
            authority_setting: "OTEL_EXPORTER_OTLP_CERTIFICATE",
            authority: value("CERTIFICATE").map(PathBuf::from),
            certificate: value("CLIENT_CERTIFICATE").map(PathBuf::from),
            key: value("CLIENT_KEY").map(PathBuf::from),
        };
        Ok(Some(Self { url, is_grpc, files, time_limit }))
    }

    pub(super) fn uri(&self) -> String {
        format!("{}://{}{}", if self.url.is_secure { "https" } else { "http" }, self.url.authority, self.url.path)
    }
}

/// It leaves out the path, which may hold a token.
impl std::fmt::Display for Collector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the collector at {}, by {}", self.url.authority, if self.is_grpc { "grpc" } else { "http/protobuf" })
    }
}

fn refusal(variable: &str, expected: &str) -> Error {
    Error::settings(format!("{variable}: expected {expected}; events are sent as usual, and get no spans"))
        .with_hint("Correct it, or set OTEL_TRACES_EXPORTER=none to do without spans.")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(variables: &str) -> Result<Option<String>> {
        let variables = variables.replace('~', "OTEL_EXPORTER_OTLP_");
        let find = |name: &str| variables.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        Ok(Collector::read(|name| find(name).map(str::to_owned))?.map(|collector| collector.uri()))
    }

    #[test]
    fn the_variables_mean_what_the_specification_says() {
        let grpc = |scheme| Some(format!("{scheme}://a:4317{GRPC_PATH}"));
        for (variables, wanted) in [
            ("~PROTOCOL=grpc", None),
            ("~ENDPOINT=http://a OTEL_SDK_DISABLED=TRUE", None),
            ("~ENDPOINT=http://a OTEL_TRACES_EXPORTER=none", None),
            ("~ENDPOINT=https://a/otlp/", Some("https://a/otlp/v1/traces".to_owned())),
            ("~ENDPOINT=http://a ~TRACES_ENDPOINT=http://b/own", Some("http://b/own".to_owned())),
            ("~ENDPOINT=a:4317 ~PROTOCOL=grpc", grpc("https")),
            ("~ENDPOINT=a:4317 ~PROTOCOL=http/json ~TRACES_PROTOCOL=grpc ~INSECURE=true", grpc("http")),
        ] {
            assert_eq!(uri(variables).unwrap(), wanted, "{variables}");
        }
        for wrong in ["~ENDPOINT=http://me:secret@a", "~ENDPOINT=a:4318", "~ENDPOINT=http://a ~PROTOCOL=http/json"] {
            assert!(!uri(wrong).unwrap_err().one_line().contains("secret"));
        }
    }
}
