//! Finds the events that have left the usual course, by their ids and keys. These outlive their rows.

use super::Outline;
use crate::error::Result;
use crate::mapping::{Record, RowKey};
use crate::postgres::Sql;
use crate::postgres::connect::Parameter;

pub(crate) struct SetAside {
    pub(crate) how: How,
    /// `None` for a logical message.
    pub(crate) table: Option<String>,
    pub(crate) id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
    pub(crate) partition_key: Option<Vec<u8>>,
    pub(crate) row_key: Option<RowKey>,
    /// Known only for a held event that is small.
    pub(crate) value: Option<Vec<u8>>,
    pub(crate) written_ms: Option<i64>,
    /// When it was set aside so.
    pub(crate) at_ms: Option<i64>,
}

pub(crate) enum How {
    Discarded,
    /// By a retry or a redirect, to this topic.
    Sent(String),
    Parked {
        letter: i64,
        error: String,
    },
    Held {
        cause: Option<String>,
    },
}

/// An event is sought if any of these fits it. A key may be a partition key.
#[derive(Default)]
pub(crate) struct Sought {
    pub(crate) ids: Vec<String>,
    pub(crate) row_keys: Vec<RowKey>,
    pub(crate) keys: Vec<Vec<u8>>,
    /// These two are only for the events that were stored without an id.
    pub(crate) keys_without_id: Vec<Vec<u8>>,
    pub(crate) topics_without_id: Vec<String>,
}

/// Gives up to `most` of each kind, some of which may not be sought. Where one event is of several kinds, what holds now
/// comes last.
pub(crate) async fn find(sql: &Sql, slot: &str, sought: &Sought, most: i64) -> Result<Vec<SetAside>> {
    let Sought { ids, row_keys, keys, keys_without_id, topics_without_id } = sought;
    // As they stand in a held record.
    let field = |name: &Vec<u8>| [&(name.len() as u32).to_le_bytes(), name.as_slice()].concat();
    let [fields, fields_without_id] = [keys, keys_without_id].map(|keys| keys.iter().map(field).collect::<Vec<_>>());
    let row_keys: Vec<&str> = row_keys.iter().map(RowKey::json).collect();
    let parameters: [&dyn Parameter; _] =
        [&slot, ids, keys, &most, &fields, &row_keys, keys_without_id, &fields_without_id, topics_without_id];
    let mut found = Vec::new();
    for row in sql.query(include_str!("set_aside.sql"), &parameters).await? {
        let record = row.try_get::<_, Option<&[u8]>>("record")?.map(|start| Record::from_stored_form(start, 0, None));
        let (id, key, partition_key) = match &record {
            Some(record) => (
                record.id().map(str::to_owned),
                record.key().map(<[u8]>::to_vec),
                record.partition_key().map(<[u8]>::to_vec),
            ),
            None => (row.try_get("event_id")?, row.try_get("key")?, row.try_get("partition_key")?),
        };
        found.push(SetAside {
            how: match row.try_get("kind")? {
                "held" => How::Held { cause: row.try_get("cause")? },
                "parked" => How::Parked { letter: row.try_get("letter")?, error: row.try_get("cause")? },
                _ => row.try_get::<_, Option<String>>("sent_to")?.map_or(How::Discarded, How::Sent),
            },
            table: row.try_get("table_name")?,
            topic: row.try_get("topic")?,
            written_ms: row.try_get("written_ms")?,
            at_ms: row.try_get("at_ms")?,
            id,
            key,
            partition_key,
            row_key: row_key(&row)?,
            value: record.as_ref().and_then(Record::value).map(<[u8]>::to_vec),
        });
    }
    found.sort_by_key(|event| (matches!(event.how, How::Held { .. } | How::Parked { .. }), event.at_ms));
    Ok(found)
}

fn row_key(row: &tokio_postgres::Row) -> Result<Option<RowKey>, tokio_postgres::Error> {
    Ok(row.try_get::<_, Option<&str>>("row_key")?.map(RowKey::from_json))
}

/// Visits each held event that came from a table.
pub(crate) async fn for_each_held(
    sql: &Sql,
    slot: &str,
    mut visit: impl FnMut(Outline<'_>, Option<RowKey>),
) -> Result<()> {
    let query = "select table_name, record, row_key::text from outbox_relay.held_events where slot = $1 and table_name is not null";
    let visit_row = |row: tokio_postgres::Row| {
        let record = Record::from_stored_form(row.try_get(1)?, 0, None);
        let outline =
            Outline { table: row.try_get(0)?, id: record.id(), topic: Some(record.topic()), key: record.key() };
        visit(outline, row_key(&row)?);
        Ok(())
    };
    sql.for_each(query, &[&slot], visit_row).await.map(drop)
}

pub(crate) async fn for_each_parked(
    sql: &Sql,
    slot: &str,
    mut visit: impl FnMut(Outline<'_>, Option<RowKey>),
) -> Result<()> {
    let query = "select table_name, event_id, topic, key, row_key::text from outbox_relay.dead_letters where slot = $1";
    let visit_row = |row: tokio_postgres::Row| {
        visit(Outline::read(&row)?, row_key(&row)?);
        Ok(())
    };
    sql.for_each(query, &[&slot], visit_row).await.map(drop)
}
