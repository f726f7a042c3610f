//! `dead-letters retry`: sends letters a batch at a time, and removes those that were acknowledged.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use super::choice::{Choice, connect};
use super::records::{Prepared, Records};
use super::rows::row_name;
use super::sender::{Outcomes, Sender};
use crate::error::{Error, Reason, Result, printable};
use crate::mapping::Record;
use crate::pipeline::Context;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::marks::Mark;
use crate::postgres::store::dead_letters::storable_reason;
use crate::postgres::store::parked_events::{self, Letter};
use crate::postgres::store::{diverted, pauses};

/// Less than the time for which Postgres lets a batch's transaction stay idle.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// What became of a dead letter in a retry.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retried {
    /// Its record was acknowledged, and the letter is removed.
    Delivered,
    /// Another retry was sending it, or it had just been removed.
    TakenByAnother,
    /// It failed again for this reason, which quotes nothing of the payload. The letter has the whole error.
    Kept(String),
    /// It was left as it is for this reason, such as a pause of its topic.
    NotTried(String),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Options {
    pub(super) to_topic: Option<String>,
    pub(super) is_from_row: bool,
    /// In events a second.
    pub(super) rate: Option<NonZeroU32>,
}

/// Tells `report` of each letter, a batch at a time.
pub(super) async fn retry(
    context: Context,
    choice: Choice,
    options: &Options,
    mut report: impl FnMut(&[(i64, Retried)]) -> Result<()>,
) -> Result<()> {
    let settings = context.settings.clone();
    if let Some(topic) = &options.to_topic {
        let admitted = settings.rules.admit_topic(Some(topic.as_bytes()));
        admitted.map_err(|problem| Error::settings(problem).during("--to-topic"))?;
    }
    let sql = connect(&settings).await?;
    let mut letters = choice.find(&sql, &settings.slot).await?;
    let mut sender = Sender::new(context, options.rate);
    let sql = sql.for_application_tables().await?;
    let mut records = Records::new(&sql, &settings, options.to_topic.as_deref(), options.is_from_row).await?;
    // A batch takes about a second at most, so that an interruption repeats little and a pause is soon seen.
    let most_letters = options.rate.map_or(usize::MAX, |rate| rate.get() as usize);
    while let Some(page) = letters.next_page(&sql).await? {
        for batch in letters.batches(&sql, page).await? {
            for ids in batch.chunks(most_letters) {
                let read = letters.read(&sql, ids).await?;
                // Mapping may take a connection of its own, which a pooler may not have to spare once the transaction has begun.
                let mut prepared = records.prepare(&read).await?;
                leave_paused(&sql, &settings.slot, &mut prepared).await?;
                let mut fates = ids.iter().map(|id| (*id, Retried::TakenByAnother)).collect();
                let sent =
                    retry_batch(&sql, read.into_iter().zip(prepared).collect(), &records, &mut sender, &mut fates)
                        .await?;
                report(&Vec::from_iter(fates))?;
                sent.map_err(|error| error.during("the dead letters that were not delivered are kept"))?;
            }
        }
    }
    diverted::forget_rowless(&sql, &settings).await;
    sql.close().await;
    Ok(())
}

/// Fails if all events are paused.
async fn leave_paused(sql: &Sql, slot: &str, prepared: &mut [Prepared]) -> Result<()> {
    for pause in pauses::read(sql, slot).await? {
        let Some(topic) = pause.topic else {
            return Err(Error::setup("the relay is paused, so no further dead letter is sent")
                .with_hint("`outbox-relay status` says why. After `outbox-relay resume`, retry them again."));
        };
        for letter in prepared.iter_mut() {
            if matches!(letter, Prepared::Record(record) if record.topic() == topic) {
                *letter = Prepared::NotTried(format!("topic {} is paused", printable(&topic)));
            }
        }
    }
    Ok(())
}

/// The inner error is the sink's. A letter that it left undecided is taken out of `fates`.
async fn retry_batch(
    sql: &Sql,
    mut letters: Vec<(Letter, Prepared)>,
    records: &Records,
    sender: &mut Sender,
    fates: &mut BTreeMap<i64, Retried>,
) -> Result<Result<()>> {
    // The locks keep two retries from both sending a letter.
    sql.begin(&[]).await?;
    let ids: Vec<i64> = letters.iter().map(|(letter, _)| letter.summary.id).collect();
    let locked = parked_events::lock(sql, &ids).await?;
    letters.retain(|(letter, _)| locked.contains(&letter.summary.id));
    let (batch, prepared): (Vec<Letter>, Vec<Prepared>) = letters.into_iter().unzip();
    let mut outcomes = Outcomes::new();
    let mut to_send: Vec<(usize, Record)> = Vec::new();
    for (index, prepared) in prepared.into_iter().enumerate() {
        let id = batch[index].summary.id;
        fates.remove(&id);
        match prepared {
            Prepared::Record(record) => to_send.push((index, record)),
            Prepared::Fails(reason) => drop(outcomes.insert(index, Err(reason))),
            Prepared::NotTried(reason) => drop(fates.insert(id, Retried::NotTried(reason))),
        }
    }
    let topics: Topics =
        to_send.iter().map(|(index, record)| (batch[*index].summary.id, record.topic().to_owned())).collect();
    let sent = keeping_alive(sql, sender.send(to_send, &mut outcomes)).await;
    settle(sql, &batch, records, &outcomes, &topics).await?;
    for (index, outcome) in outcomes {
        let fate = outcome.map_or_else(|reason| Retried::Kept(printable(reason.summary())), |()| Retried::Delivered);
        fates.insert(batch[index].summary.id, fate);
    }
    Ok(sent)
}

async fn keeping_alive(sql: &Sql, work: impl Future<Output = Result<()>>) -> Result<()> {
    let mut work = Box::pin(work);
    loop {
        match tokio::time::timeout(KEEPALIVE_INTERVAL, &mut work).await {
            Ok(outcome) => return outcome,
            Err(_) => sql.batch_execute("select").await?,
        }
    }
}

/// Ends the batch's transaction. The letters of each further table that is marked get one of their own, so that the relay never
/// holds one outbox while it waits for another.
async fn settle(sql: &Sql, batch: &[Letter], records: &Records, outcomes: &Outcomes, topics: &Topics) -> Result<()> {
    let mut by_table: BTreeMap<Option<&str>, ByOutcome<'_>> = BTreeMap::new();
    for (index, outcome) in outcomes {
        let letter = &batch[*index];
        let marked =
            letter.summary.table.as_deref().filter(|key| records.table(Some(key)).is_some_and(Table::is_marked));
        by_table.entry(marked).or_default().entry(outcome.as_ref().err()).or_default().push(letter);
    }
    if by_table.is_empty() {
        return sql.commit().await;
    }
    for (key, letters) in &by_table {
        sql.transaction(&[], || settle_table(sql, records.table(*key), letters, topics)).await?;
    }
    Ok(())
}

/// Where each letter's record was sent, by the letter's id.
type Topics = BTreeMap<i64, String>;

/// Letters by why they failed, if they did.
type ByOutcome<'a> = BTreeMap<Option<&'a Reason>, Vec<&'a Letter>>;

/// Removes the letters that were delivered, counts an attempt for those that failed, and marks the rows of both.
async fn settle_table(sql: &Sql, table: Option<&Table>, letters: &ByOutcome<'_>, topics: &Topics) -> Result<()> {
    for (reason, letters) in letters {
        let ids: Vec<i64> = letters.iter().map(|letter| letter.summary.id).collect();
        let mark = match reason.map(|reason| storable_reason(reason, sql.server.is_utf8())) {
            None => {
                let topics: Vec<&str> = ids.iter().map(|id| topics.get(id).map_or("", String::as_str)).collect();
                parked_events::remove(sql, &ids, &topics).await.map(|()| Mark::Sent)?
            }
            Some(reason) => parked_events::count_failure(sql, &ids, &reason).await.map(|()| Mark::Attempt(reason))?,
        };
        if let Some(table) = table {
            let names: Vec<_> = letters.iter().map(|letter| row_name(letter)).collect();
            mark.write(sql, table, names.iter()).await?;
        }
    }
    Ok(())
}
