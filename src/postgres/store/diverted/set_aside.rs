//! Finds the events that have left the usual course, by their ids and keys. These outlive their rows.

use crate::error::Result;
use crate::mapping::Record;
use crate::postgres::Sql;

pub(crate) struct SetAside {
    pub(crate) how: How,
    /// `None` for a logical message.
    pub(crate) table: Option<String>,
    pub(crate) id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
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

/// Gives up to `most` of each kind. Where one event is of several, what holds now comes last. A key may be a partition key.
pub(crate) async fn find(sql: &Sql, slot: &str, ids: &[String], keys: &[Vec<u8>], most: i64) -> Result<Vec<SetAside>> {
    // As they stand in a held record.
    let field = |name: &[u8]| [&(name.len() as u32).to_le_bytes(), name].concat();
    let fields: Vec<Vec<u8>> = keys.iter().map(|key| field(key)).collect();
    let mut found = Vec::new();
    for row in sql.query(include_str!("set_aside.sql"), &[&slot, &ids, &keys, &most, &fields]).await? {
        let record = row.try_get::<_, Option<&[u8]>>("record")?.map(|start| Record::from_stored_form(start, 0, None));
        let (mut id, mut key): (Option<String>, _) = (row.try_get("event_id")?, row.try_get("key")?);
        if let Some(record) = &record {
            id = record.id().map(str::to_owned);
            key = record.key().map(<[u8]>::to_vec);
            let has_key = keys.iter().any(|key| [record.key(), record.partition_key()].contains(&Some(key)));
            if !has_key && !id.as_ref().is_some_and(|id| ids.contains(id)) {
                continue;
            }
        }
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
        });
    }
    found.sort_by_key(|event| (matches!(event.how, How::Held { .. } | How::Parked { .. }), event.at_ms));
    Ok(found)
}
