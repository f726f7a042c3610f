//! Writing events to the outbox.

use std::borrow::Cow;

use crate::drivers::require_open;
use crate::{Error, Event, ToEvent, Transaction, text_forms};

/// What became of an event.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[must_use = "a `Duplicate` was not written, which is a lost event if two different events were given one dedup key"]
pub enum Enqueued {
    /// It was inserted, and has this id.
    New(String),
    /// The outbox already has an event with its dedup key. Nothing was written, and the transaction goes on.
    Duplicate,
}

impl Enqueued {
    /// Whether the event was inserted.
    pub fn is_new(&self) -> bool {
        matches!(self, Self::New(_))
    }

    fn of(id: Option<String>) -> Self {
        id.map_or(Self::Duplicate, Self::New)
    }
}

/// Writes an event to the outbox. It is published if and when the transaction commits.
pub async fn enqueue(mut transaction: impl Transaction, event: &impl ToEvent) -> Result<Enqueued, Error> {
    let event = checked(event)?;
    require_open(&mut transaction)?;
    insert_one(&mut transaction, &event).await
}

/// Writes events in order, and says for each what became of it. If one is not valid, none is written.
///
/// Events that follow each other and have one table take one round trip. Postgres limits that to 1 GB.
pub async fn enqueue_all(mut transaction: impl Transaction, events: &[impl ToEvent]) -> Result<Vec<Enqueued>, Error> {
    let events = events.iter().map(checked).collect::<Result<Vec<_>, _>>()?;
    require_open(&mut transaction)?;
    let mut outcomes = Vec::with_capacity(events.len());
    let mut rest = &events[..];
    while let Some(first) = rest.first() {
        let (batch, later) = rest.split_at(rest.iter().take_while(|event| event.table == first.table).count());
        match batch {
            [event] => outcomes.push(insert_one(&mut transaction, event).await?),
            _ => outcomes.extend(insert_many(&mut transaction, batch).await?),
        }
        rest = later;
    }
    Ok(outcomes)
}

fn checked(event: &impl ToEvent) -> Result<Cow<'_, Event>, Error> {
    let event = event.to_event()?;
    event.check()?;
    Ok(event)
}

/// A chosen table is a constant of the statement, so that Postgres reads its layout once for each plan.
fn layout(event: &Event) -> String {
    match &event.table {
        Some(table) => format!("outbox_relay.layout_of({})", text_forms::literal(table)),
        None => "null".to_owned(),
    }
}

async fn insert_one(transaction: &mut impl Transaction, event: &Event) -> Result<Enqueued, Error> {
    let statement = format!(
        "select outbox_relay.insert_event({}, $1, $2::jsonb, $3, $4, $5::jsonb, $6::timestamptz, $7, $8::bytea)",
        layout(event)
    );
    let arguments = event.arguments();
    let parameters = arguments.each_ref().map(Option::as_deref);
    let id = transaction.query_text(&statement, &parameters).await?.pop().ok_or_else(Error::unexpected_answer)?;
    Ok(Enqueued::of(id))
}

async fn insert_many(transaction: &mut impl Transaction, events: &[Cow<'_, Event>]) -> Result<Vec<Enqueued>, Error> {
    let statement = format!(
        "select to_json(outbox_relay.insert_events({}, $1::text[], $2::jsonb[], $3::text[], $4::text[], $5::jsonb[],
            $6::timestamptz[], $7::text[], $8::bytea[]))::text",
        layout(&events[0])
    );
    let rows: Vec<_> = events.iter().map(|event| event.arguments()).collect();
    let arrays: [Option<String>; 8] = std::array::from_fn(|column| {
        let values = || rows.iter().map(|row| row[column].as_deref());
        values().any(|value| value.is_some()).then(|| text_forms::array(values()))
    });
    let parameters = arrays.each_ref().map(Option::as_deref);
    let answer = transaction.query_text(&statement, &parameters).await?.pop().flatten();
    let ids = answer.and_then(|ids| serde_json::from_str::<Vec<Option<String>>>(&ids).ok());
    Ok(ids.ok_or_else(Error::unexpected_answer)?.into_iter().map(Enqueued::of).collect())
}
