//! What the producer's reports mean for the records' receipts.

use std::sync::Arc;

use kafka_protocol::ResponseError;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::types::RDKafkaRespErr;

use crate::delivery::producer::{Failure, Queued, Report};
use crate::sink::Receipt;
use crate::sink::kafka::client::cluster::Cluster;
use crate::sink::kafka::client::reports::{Accused, FailedRecord, NOT_AUTHORIZED, is_large};
use crate::sink::kafka::watch::judge;

/// Travels through the producer with a record.
pub(super) struct Token {
    pub(super) receipt: Receipt,
    /// `None` is the time of sending.
    pub(super) timestamp_ms: Option<i64>,
}

/// Both clients then have the same words for an error.
pub(super) fn code(error: ResponseError) -> Code {
    RDKafkaRespErr::try_from(i32::from(error.code())).map_or(Code::Unknown, Code::from)
}

pub(super) fn answer_receipts(report: Report<Token>, cluster: &Arc<Cluster>) {
    let Report { partition_id, records, failure, limit_bytes } = report;
    let was_whole_batch = records.len() == 1;
    let mut has_shrunk = false;
    for Queued { record, token: Token { receipt, timestamp_ms } } in records {
        let Some(failure) = failure else {
            receipt.acknowledge();
            continue;
        };
        let topic = record.topic();
        let size_bytes = record.size();
        match failure {
            Failure::Abandoned => drop(receipt),
            Failure::Batch(error) => {
                let Cluster { batch_size, timestamps, .. } = &**cluster;
                let is_stamped_now = timestamp_ms.is_none();
                let failed =
                    FailedRecord { topic, size_bytes, is_stamped_now, was_whole_batch, batch_bytes: limit_bytes };
                failed.answer(receipt, code(error), batch_size, timestamps, None);
            }
            Failure::Producer(ResponseError::ClusterAuthorizationFailed) => receipt.postpone(NOT_AUTHORIZED),
            Failure::Producer(error) => {
                receipt.postpone(format!("kafka refuses the relay's producer: {}", code(error)))
            }
            Failure::NoOffset => receipt.postpone(format!("kafka gave no offset for a record of {topic}")),
            Failure::HungUp if !is_large(size_bytes) => {
                if !std::mem::replace(&mut has_shrunk, true) {
                    cluster.batch_size.shrink_requests(limit_bytes, "a broker hung up on a large batch");
                }
            }
            Failure::HungUp if receipt.is_alone() => {
                let accused =
                    Accused { receipt, topic: topic.to_owned(), partition: partition_id.index as i32, size_bytes };
                tokio::spawn(judge(cluster.clone(), accused));
            }
            Failure::HungUp => receipt.suspect(),
        }
    }
}
