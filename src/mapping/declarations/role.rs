//! The parts that a column can play, and the names that are recognised for each.

use std::collections::BTreeMap;

use crate::mapping::types;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Id,
    Topic,
    Key,
    PartitionKey,
    Payload,
    Headers,
    Seq,
    CreatedAt,
    Status,
    DispatchedAt,
    FailedAt,
    Attempts,
    LastError,
    NotBefore,
}

/// Each role with its key under `[outbox.columns]` and the column names that are recognised, best first.
pub(in crate::mapping) const ROLES: [(Role, &str, &[&str]); 14] = [
    (Role::Id, "id", &["id"]),
    (Role::Topic, "topic", &["topic", "exchange", AGGREGATE_TYPE]),
    (Role::Key, "key", &["dedup_key", "routing-key", "routing_key", "aggregateid"]),
    (Role::PartitionKey, "partition_key", &["partition_key"]),
    (Role::Payload, "payload", &["payload", "message"]),
    (Role::Headers, "headers", &["headers"]),
    (Role::Seq, "seq", &["seq"]),
    (Role::CreatedAt, "created_at", &["created_at", "inserted_at"]),
    (Role::Status, "status", &["status"]),
    (Role::DispatchedAt, "dispatched_at", &["dispatched_at", "relayed_at"]),
    (Role::FailedAt, "failed_at", &["failed_at"]),
    (Role::Attempts, "attempts", &["attempts", "attempt"]),
    (Role::LastError, "last_error", &["last_error"]),
    (Role::NotBefore, "not_before", &["not_before"]),
];

/// Those of the table that `init` makes.
pub(in crate::mapping) const DEFAULT_COLUMNS: [&str; 8] =
    ["seq", "id", "created_at", "topic", "dedup_key", "partition_key", "payload", "headers"];

pub(in crate::mapping) const AGGREGATE_TYPE: &str = "aggregatetype";

impl Role {
    /// The roles that go into a record. They lead [`ROLES`].
    pub(crate) const SENT: [Self; 6] =
        [Self::Id, Self::Topic, Self::Key, Self::PartitionKey, Self::Payload, Self::Headers];

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        ROLES.iter().map(|(role, ..)| *role)
    }

    pub(crate) fn setting(self) -> &'static str {
        ROLES[self as usize].1
    }

    #[cfg(feature = "cli")]
    pub(crate) fn recognised(self) -> &'static [&'static str] {
        ROLES[self as usize].2
    }

    pub(in crate::mapping) fn fits(self, type_oid: u32) -> bool {
        match self {
            Self::CreatedAt | Self::DispatchedAt | Self::FailedAt => types::is_time(type_oid),
            Self::NotBefore => matches!(type_oid, types::TIMESTAMPTZ | types::TIMESTAMP),
            Self::Attempts => types::is_integer(type_oid),
            _ => true,
        }
    }
}

/// The `[outbox.columns]` settings. An empty name says that no column has the role.
pub(crate) type ColumnNames = BTreeMap<Role, String>;
