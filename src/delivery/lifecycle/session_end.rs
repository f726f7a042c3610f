//! How a session ends when nothing has failed.

use crate::delivery::{Finding, SpoolFailure};

const RECONNECTS: &str = "the relay reconnects, and continues where it was";

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum SessionEnd {
    Stopped,
    /// Under `--until-caught-up`.
    CaughtUp,
    /// Another session follows.
    Restart(Restart),
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Restart {
    #[error("reloaded; reconnecting with the certificates and secrets as they are now")]
    Reload,
    #[error("the backlog has been read in chunks, and the stream takes over again; {RECONNECTS}")]
    BackToStream,
    #[error("a new table matches outbox.tables; {RECONNECTS}")]
    NewTable,
    #[error("a table that matched outbox.tables has been dropped; {RECONNECTS}")]
    DroppedTable,
    #[error("outbox.allowed_topics or outbox.denied_topics has changed; {RECONNECTS}")]
    NewTopicLists,
    #[error("the stream is past the text that is not UTF-8; {RECONNECTS}")]
    RawTextPassed,
    #[error("a large transaction must be read without streaming: {0}; {RECONNECTS}")]
    StopStreaming(SpoolFailure),
    #[error("the stream is past the transaction that could not be streamed; {RECONNECTS}")]
    ResumeStreaming,
    #[error("the index that {0} is audited by has changed; {RECONNECTS}")]
    NewAuditIndex(String),
    #[error("table {0} has gained status columns; {RECONNECTS}")]
    NewStatusColumns(String),
    #[error("table {0} has gained a not_before column; {RECONNECTS}")]
    NewTimeColumn(String),
    #[error("publish_via_partition_root has changed; {RECONNECTS}")]
    NewPartitionRoot,
    #[error("the slot is being handed over to another server, so the relay lets go of it")]
    HandedOver,
    #[error("{}", match .0 {
        Finding::Void(_) => "the commit in kafka's progress record is not in this database's WAL, as after a restore; sending all that the slot holds",
        Finding::Genuine(_) => "reading the slot again, to mark rows that kafka has already",
    })]
    ProgressRecord(Finding),
}
