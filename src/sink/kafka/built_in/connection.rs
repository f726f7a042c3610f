//! One connection to a broker: a request, and then its response.

use std::fmt;
use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{ApiKey, ApiVersionsRequest, ApiVersionsResponse, RequestHeader, ResponseHeader};
use kafka_protocol::protocol::{Decodable, Encodable, StrBytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

/// Enough for the leaders of some hundred thousand partitions.
const MOST_RESPONSE_BYTES: u32 = 16 << 20;
/// A body up to this size is copied behind its header, so that both go out in one write.
const JOINED_BYTES: usize = 64 * 1024;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// Why a connection is of no more use.
#[derive(Debug)]
pub(super) enum Fault {
    HungUp(io::Error),
    Login(String),
    Other(String),
}

impl Fault {
    pub(super) fn malformed(error: impl fmt::Display) -> Self {
        Self::Other(format!("a message is malformed: {error}"))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::HungUp(error) => write!(f, "the broker closed the connection ({error})"),
            Self::Login(reason) | Self::Other(reason) => f.write_str(reason),
        }
    }
}

pub(super) struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    client_id: StrBytes,
    correlation_id: i32,
    versions: Vec<ApiVersion>,
}

impl Connection {
    /// Asks the broker which versions it speaks.
    pub(super) async fn greet(stream: Box<dyn Stream>, client_id: &str) -> Result<Self, Fault> {
        let client_id = StrBytes::from_string(client_id.to_owned());
        let mut connection =
            Self { stream: BufReader::new(stream), client_id, correlation_id: 0, versions: Vec::new() };
        connection.ask_versions().await?;
        Ok(connection)
    }

    pub(super) async fn ask_versions(&mut self) -> Result<(), Fault> {
        let response: ApiVersionsResponse =
            self.call_at(ApiKey::ApiVersions, 0, &ApiVersionsRequest::default()).await?;
        self.versions = response.api_keys;
        Ok(())
    }

    /// The highest of these that the broker speaks.
    pub(super) fn version(&self, key: ApiKey, ours: RangeInclusive<i16>) -> Result<i16, Fault> {
        let theirs = self.versions.iter().find(|versions| versions.api_key == key as i16);
        let shared = theirs.map(|theirs| theirs.min_version.max(*ours.start())..=theirs.max_version.min(*ours.end()));
        shared.and_then(Iterator::max).ok_or_else(|| {
            Fault::Other(format!(
                "the broker takes no version of {key:?} that the built-in client has; set kafka.client = \"librdkafka\""
            ))
        })
    }

    pub(super) async fn call<Response: Decodable>(
        &mut self,
        key: ApiKey,
        versions: RangeInclusive<i16>,
        request: &(impl Encodable + Sync),
    ) -> Result<Response, Fault> {
        self.call_at(key, self.version(key, versions)?, request).await
    }

    async fn call_at<Response: Decodable>(
        &mut self,
        key: ApiKey,
        version: i16,
        request: &(impl Encodable + Sync),
    ) -> Result<Response, Fault> {
        let mut body = Vec::new();
        request.encode(&mut body, version).map_err(Fault::malformed)?;
        self.exchange(key, version, body).await
    }

    pub(super) async fn exchange<Response: Decodable>(
        &mut self,
        key: ApiKey,
        version: i16,
        body: Vec<u8>,
    ) -> Result<Response, Fault> {
        self.send(key, version, body).await?;
        let length = self.stream.read_u32().await.map_err(Fault::HungUp)?;
        if length > MOST_RESPONSE_BYTES {
            return Err(Fault::Other("its answer is not Kafka's, or is too large; check security.protocol".to_owned()));
        }
        let mut frame = vec![0; length as usize];
        self.stream.read_exact(&mut frame).await.map_err(Fault::HungUp)?;
        let mut frame = Bytes::from(frame);
        let header =
            ResponseHeader::decode(&mut frame, key.response_header_version(version)).map_err(Fault::malformed)?;
        if header.correlation_id != self.correlation_id {
            return Err(Fault::malformed("it answers another request"));
        }
        Response::decode(&mut frame, version).map_err(Fault::malformed)
    }

    async fn send(&mut self, key: ApiKey, version: i16, body: Vec<u8>) -> Result<(), Fault> {
        self.correlation_id = self.correlation_id.wrapping_add(1) & i32::MAX;
        let header = RequestHeader::default()
            .with_request_api_key(key as i16)
            .with_request_api_version(version)
            .with_correlation_id(self.correlation_id)
            .with_client_id(Some(self.client_id.clone()));
        let header_version = key.request_header_version(version);
        let header_bytes = header.compute_size(header_version).map_err(Fault::malformed)?;
        let (joined, rest) = body.split_at(body.len().min(JOINED_BYTES));
        let mut start = Vec::with_capacity(4 + header_bytes + joined.len());
        start.put_i32(i32::try_from(header_bytes + body.len()).map_err(Fault::malformed)?);
        header.encode(&mut start, header_version).map_err(Fault::malformed)?;
        start.put_slice(joined);
        for part in [&start[..], rest] {
            self.stream.write_all(part).await.map_err(Fault::HungUp)?;
        }
        Ok(())
    }

    /// Waits while no request is out. Safe to cancel.
    pub(super) async fn closed(&mut self) -> Fault {
        self.stream.read_u8().await.map_or_else(Fault::HungUp, |_| Fault::malformed("it answers no request"))
    }
}

pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(Fault::Other(format!("no answer in {limit:?}"))))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use kafka_protocol::messages::{MetadataResponse, ProduceResponse};
    use proptest::collection::vec;
    use proptest::prelude::{Just, any, prop_oneof};

    use super::*;

    fn answered_by<Response: Decodable>(key: ApiKey, version: i16, bytes: Vec<u8>) -> Result<Response, Fault> {
        let stream: Box<dyn Stream> = Box::new(tokio::io::join(io::Cursor::new(bytes), tokio::io::sink()));
        let mut connection = Connection {
            stream: BufReader::new(stream),
            client_id: "".into(),
            correlation_id: 0,
            versions: Vec::new(),
        };
        connection.exchange(key, version, Vec::new()).now_or_never().unwrap()
    }

    fn framed(correlation_id: i32, body: &[u8]) -> Vec<u8> {
        [&(4 + body.len() as u32).to_be_bytes(), &correlation_id.to_be_bytes(), body].concat()
    }

    #[test]
    fn a_response_that_is_too_large_or_to_another_request_is_a_fault() {
        let produce =
            |bytes| answered_by::<ProduceResponse>(ApiKey::Produce, 8, bytes).map_err(|fault| fault.to_string());
        assert!(produce(framed(1, &[0; 8])).is_ok());
        assert!(produce(framed(2, &[0; 8])).unwrap_err().contains("another request"));
        // This is how an alert of TLS begins.
        assert!(produce(vec![0x15, 3, 3, 0, 2]).unwrap_err().contains("security.protocol"));
    }

    #[test]
    fn no_response_causes_a_panic() {
        let byte = prop_oneof![4 => Just(0), 2 => 1..4u8, 1 => any::<u8>()];
        crate::seeded::check((vec(byte, 0..120), 4..=12i16), |(body, version)| {
            drop(answered_by::<MetadataResponse>(ApiKey::Metadata, version, framed(1, &body)));
            drop(answered_by::<ProduceResponse>(ApiKey::Produce, version.min(8), framed(1, &body)));
        });
    }
}
