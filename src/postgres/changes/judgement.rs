//! Finds out what `delivery/changes/` needs to know of the tables, and gives its verdict on each.

use std::collections::HashSet;

use super::partitions;
use super::wal::{self, Name, Search};
use crate::config::{Settings, quote};
use crate::delivery::audit::Passed;
use crate::delivery::changes::{Baseline, Findings, Inquiry, Need, PublicationChange};
use crate::error::Result;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::postgres::catalog::publication::{self, Coverage};
use crate::postgres::outbox::rows;
use crate::postgres::store::state::{self, TableState};

/// A table, as it was last found sound and as it is now.
pub(crate) struct Case<'a> {
    pub(crate) table: &'a Table,
    pub(crate) identity: &'a str,
    pub(crate) baseline: &'a Baseline,
    /// What the audit has passed, as it is stored.
    pub(crate) passed: Option<&'a Passed>,
    pub(crate) now: &'a Coverage,
}

/// The table's new baseline, or the cause of a gap.
pub(crate) type Verdict = Result<Baseline, String>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Nothing is written, and the standings are not to be stored.
    Survey,
    /// The relay's regular inspection, which leaves a table alone unless it has changed again.
    Inspection,
    /// The relay is about to store a position.
    Write,
}

impl Case<'_> {
    fn publication_change(&self) -> PublicationChange {
        // An identity is the table's oid, the publication's oid, the version of its row, and then its entries for the table.
        let [old, new] = [self.identity, &self.now.identity].map(|identity| identity.split(' ').collect::<Vec<_>>());
        if old == new {
            PublicationChange::None
        } else if old.get(..2) == new.get(..2) && old.get(3..) == new.get(3..) {
            PublicationChange::Options
        } else {
            PublicationChange::Entries
        }
    }

    fn inquiry(&self) -> Inquiry<'_> {
        let passed = self.now.audit_index(self.table).and(self.passed);
        Inquiry::new(self.baseline, &self.now.members, self.publication_change(), passed)
    }

    /// Whether a writer may yet commit a row that is hidden.
    pub(crate) fn is_watched(&self) -> bool {
        self.baseline.writers_before.is_some() || self.now.members.iter().any(|member| member.is_detaching)
    }

    /// A gap that the catalog shows by itself.
    fn plain_gap(&self, sql: &Sql, settings: &Settings) -> Option<String> {
        if let Some(unlogged) = &self.now.unlogged {
            return Some(format!("table {unlogged} is unlogged, so its rows do not reach the WAL"));
        }
        let change = self.publication_change();
        if change == PublicationChange::None {
            return None;
        }
        if let Err(problem) = self.now.check_publication(&settings.publication, self.table) {
            return Some(problem.message().to_owned());
        }
        let is_same_table = publication::table_oid(self.identity) == publication::table_oid(&self.now.identity);
        let may_go_on_hiding = change == PublicationChange::Entries && sql.server.decodes_with_stale_catalog();
        let publication = quote(&settings.publication);
        (!is_same_table || may_go_on_hiding).then(|| {
            format!(
                "publication {publication} or table {} was changed, if only for a moment, and Postgres may have left \
                 inserts out of the replication stream meanwhile",
                self.table.name
            )
        })
    }

    /// All that is to be found out before the WAL is read, and what to look for there.
    async fn prepare(&self, sql: &Sql, inquiry: &Inquiry<'_>, purpose: Purpose) -> Result<(Findings, Search<'_>)> {
        let Self { table, now, baseline, .. } = self;
        let mut findings = Findings::default();
        for partition in inquiry.attached() {
            partitions::read_attached(sql, table, partition, &mut findings).await?;
        }
        let departed = partitions::read_departed(sql, &inquiry.departed().collect::<Vec<_>>(), &mut findings).await?;
        if purpose != Purpose::Survey {
            let xid = match self.publication_change() {
                PublicationChange::None => baseline.writers_before,
                _ => Some(state::transaction_ids(sql).await?.1),
            };
            if let Some(xid) = xid {
                findings.writers_before = rows::old_writer(sql, table, xid).await?.and(Some(xid));
            }
        }
        let present = now.members.iter().map(|now| Name {
            name: now.member.name.clone(),
            is_member: !now.is_detaching,
            joined_by: inquiry.attached().find(|new| **new == now.member).map(|new| new.version.clone()),
            left_by: None,
        });
        let earlier =
            baseline.members.iter().map(|old| Name { name: old.name.clone(), is_member: true, ..Name::default() });
        let mut seen = HashSet::new();
        let older_xids: HashSet<u32> = findings.older_rows.iter().map(|row| row.xid).collect();
        let search = Search {
            oid: table.oid,
            names: present.chain(departed).chain(earlier).filter(|name| seen.insert(name.name.clone())).collect(),
            judged_to: baseline.judged_to,
            is_via_root: now.is_via_root || !table.is_partitioned,
            serial: table.serial().map(String::as_str),
            least_columns: match self.publication_change() {
                PublicationChange::Entries => now.published_columns(table),
                _ => 0,
            },
            telltales: inquiry.must_check_whole_table().then(|| table.needed_columns().collect()),
            older_xids: older_xids.into_iter().collect(),
        };
        Ok((findings, search))
    }

    async fn conclude(&self, sql: &Sql, inquiry: &Inquiry<'_>, findings: Findings) -> Result<Verdict> {
        let mut verdict = inquiry.conclude(findings);
        if let Ok(baseline) = &mut verdict
            && baseline.judged_to > self.baseline.judged_to
        {
            // The catalog was read before the WAL, so a change from between the two has yet to be judged.
            baseline.judged_to = baseline.judged_to.min(self.now.wal_end);
        }
        if let Ok(Baseline { owed, .. }) = &verdict
            && !owed.is_empty()
            && !rows::has_serials(sql, self.table, owed).await?
        {
            let change = if inquiry.has_news() { inquiry.change() } else { format!("{} was changed", self.table.name) };
            return Ok(Err(format!(
                "{change}, and that hid a row which is no longer in the table: the replication stream left the row \
                 out, and the relay cannot send it from the table"
            )));
        }
        Ok(verdict)
    }
}

/// A verdict for each case. The WAL is read once for all, and only if a table has changed.
pub(crate) async fn judge(
    sql: &Sql,
    settings: &Settings,
    cases: &[Case<'_>],
    purpose: Purpose,
) -> Result<Vec<Verdict>> {
    let mut verdicts = Vec::new();
    let mut open = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let gap = case.plain_gap(sql, settings);
        let inquiry = case.inquiry();
        let is_unfinished = case.is_watched() || !case.baseline.owed.is_empty();
        if gap.is_none() && (inquiry.has_news() || is_unfinished && purpose != Purpose::Inspection) {
            let (mut findings, search) = case.prepare(sql, &inquiry, purpose).await?;
            findings.has_retention = settings.retention.is_some();
            let needs_wal = inquiry.need(&findings) != Need::No;
            open.push((index, inquiry, findings, needs_wal.then_some(search)));
        }
        verdicts.push(gap.map_or_else(|| Ok(case.baseline.clone()), Err));
    }
    let searches: Vec<&Search<'_>> = open.iter().filter_map(|(.., search)| search.as_ref()).collect();
    let mut wal = Ok(Vec::new().into_iter());
    if !searches.is_empty() {
        if purpose != Purpose::Survey {
            // A writer that has just ended may have committed asynchronously.
            state::flush_wal(sql, &settings.slot).await?;
        }
        wal = wal::hidden_rows(sql, settings, &searches).await?.map(Vec::into_iter);
    }
    for (index, inquiry, mut findings, search) in open {
        if search.is_some() {
            findings.wal = wal.as_mut().map(Iterator::next).map_err(|obstacle| obstacle.clone()).transpose();
        }
        verdicts[index] = cases[index].conclude(sql, &inquiry, findings).await?;
    }
    Ok(verdicts)
}

/// The horizon from which a resend also covers the rows that partitions have brought since the table was last judged.
pub(crate) async fn horizon_for_resend(
    sql: &Sql,
    table: &Table,
    recorded: Option<&TableState>,
    now: &Coverage,
) -> Result<Option<i64>> {
    // A horizon speaks only for the table that it was taken on, not for another that has taken its name.
    let Some(recorded) = recorded.filter(|recorded| recorded.is_of(table)) else { return Ok(None) };
    let mut horizon = recorded.horizon;
    if let Some(baseline) = &recorded.baseline {
        for partition in Inquiry::new(baseline, &now.members, PublicationChange::None, None).attached() {
            horizon = partitions::horizon_before(sql, table, partition, horizon).await?;
        }
    }
    Ok(horizon)
}
