//! Compares an outbox's rows on the two servers.

use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::outbox::filter::Filter;
use crate::postgres::outbox::marks::Mark;
use crate::postgres::outbox::rows;

const BATCH_ROWS: usize = 1000;

/// One outbox, on both servers.
pub(crate) struct Pair<'a> {
    pub(crate) old: &'a Sql,
    pub(crate) old_table: &'a Table,
    pub(crate) new: &'a Sql,
    pub(crate) new_table: &'a Table,
}

impl Pair<'_> {
    /// The labels of those among the new server's newest rows that the old server does not have.
    pub(crate) async fn only_on_new(&self) -> Result<Vec<String>> {
        let newest =
            format!("{} order by age(xmin) limit {BATCH_ROWS}", rows::labels_sql(self.new_table, &Filter::all()));
        let mut labels = rows::labels(self.new, self.new_table, &newest).await?;
        let on_old = rows::labels_among(self.old, self.old_table, &labels, Filter::all()).await?;
        labels.retain(|label| !on_old.contains(label));
        Ok(labels)
    }

    pub(crate) async fn count_on_new(&self, labels: &[String]) -> Result<usize> {
        Ok(rows::labels_among(self.new, self.new_table, labels, Filter::all()).await?.len())
    }

    /// Gives the new server's rows the marks that the subscription has not brought: it may have ended before the last were made, or
    /// carry only inserts. The rows from before `horizon` were applied. Returns how many it marked.
    pub(crate) async fn carry_marks(&self, horizon: i64) -> Result<usize> {
        let Self { old, old_table, new, new_table } = *self;
        if !new_table.is_marked() || new_table.pending().is_none() {
            return Ok(0);
        }
        let pending = |table| Filter::undelivered(table, None).of_events(table);
        let labels = rows::labels_sql(new_table, &pending(new_table));
        new.batch_execute(&format!("declare pending no scroll cursor with hold for {labels}")).await?;
        let mut marked = 0;
        loop {
            let labels = rows::labels(new, new_table, &format!("fetch {BATCH_ROWS} from pending")).await?;
            if labels.is_empty() {
                new.batch_execute("close pending").await?;
                return Ok(marked);
            }
            let on_old = rows::labels_among(old, old_table, &labels, Filter::all()).await?;
            let still_pending = rows::labels_among(old, old_table, &labels, pending(old_table)).await?;
            let failed = rows::labels_among(old, old_table, &labels, Filter::failed(old_table)).await?;
            let applied = Filter::written_before(&(horizon as u32).to_string());
            let applied = rows::labels_among(new, new_table, &labels, applied).await?;
            // An applied row that the old server no longer has was deleted there once it had been sent.
            let is_settled = |label: &&String| {
                (on_old.contains(*label) || applied.contains(*label)) && !still_pending.contains(*label)
            };
            let (parked, sent): (Vec<&String>, Vec<&String>) =
                labels.iter().filter(is_settled).partition(|label| failed.contains(*label));
            marked += parked.len() + sent.len();
            Mark::SentIfPending.write(new, new_table, rows::named_by(new_table, sent).iter()).await?;
            let mark = Mark::Failed("it was parked before the handover".to_owned());
            mark.write(new, new_table, rows::named_by(new_table, parked).iter()).await?;
        }
    }
}
