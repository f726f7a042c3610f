//! What other users of the database have set up that would make a mark or a delete fail, or do nothing.

use tokio_postgres::error::SqlState;

use super::deletion::ForeignKey;
use super::mark_trial::Fault;
use super::trigger_trial::{Interference, try_triggers};
use crate::error::{Error, Result};
use crate::mapping::SetList;
use crate::postgres::Sql;
use crate::postgres::catalog::Table;

/// One of the relay's statements on an outbox.
pub(crate) struct Write<'a> {
    pub(crate) sql: &'a Sql,
    pub(crate) table: &'a Table,
    /// `None` for retention's delete.
    pub(crate) mark: Option<&'a SetList>,
}

impl Write<'_> {
    /// All of them. This runs the table's triggers, so it is for `init` and `check`.
    pub(crate) async fn obstacles(&self) -> Result<Vec<Fault>> {
        let mut faults: Vec<Fault> = self.refusal().await?.map(Fault::Certain).into_iter().collect();
        faults.extend(self.rules().await?);
        for Interference { cause, is_certain, is_denial } in try_triggers(self.sql, self.table, self.mark).await? {
            let fix = if is_denial {
                "Grant that to the relay's role, or make the trigger's function `security definer`"
            } else {
                "Change the trigger so that it lets the relay's role do this"
            };
            faults.push(self.fault(is_certain, &cause, fix));
        }
        if self.mark.is_none() {
            faults.extend(ForeignKey::all(self.sql, self.table).await?.iter().map(|key| self.foreign_key(key)));
        }
        Ok(faults)
    }

    /// Postgres's own verdict on the statement, which it gives for each partition as it readies the plan. That covers replica
    /// identities, the row filters and column lists of publications, and the privileges that the mark's expressions need.
    pub(crate) async fn refusal(&self) -> Result<Option<Error>> {
        let Self { sql, table, mark } = *self;
        let name = table.name.to_sql();
        let statement = match mark {
            Some(mark) => format!("explain update {name} set {}", mark.to_sql(&table.columns, "'refused'::text")),
            None => format!("explain delete from {name}"),
        };
        let planned = sql.briefly(async {
            sql.batch_execute("set local search_path to default").await?;
            sql.query(&statement, &[]).await
        });
        let Err(error) = planned.await else { return Ok(None) };
        if error.is_denial() && self.has_own_privileges().await? {
            return Ok(Some(self.error(true, error.message(), "Grant that to the relay's role")));
        }
        let is_of_replica_identity = error.has_sqlstate(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE)
            || error.has_sqlstate(&SqlState::INVALID_COLUMN_REFERENCE);
        if !is_of_replica_identity {
            // The mark's own faults are found by its trial.
            return Ok(None);
        }
        let query = include_str!("sql/publications_of_changes.sql");
        let publications: String = sql.query_one(query, &[&table.oid, &mark.is_none()]).await?.try_get(0)?;
        let changes = if mark.is_some() { "updates" } else { "deletes" };
        let fix = format!(
            "Give the table, or each partition, a primary key or a replica identity that suits the row filter and \
             the column list of publication {publications}, or have that publication publish no {changes} of the \
             table"
        );
        Ok(Some(self.error(true, error.message(), &fix)))
    }

    /// A lack of these, or a policy on the outbox itself, is told of with the SQL for it.
    async fn has_own_privileges(&self) -> Result<bool> {
        let query = "select has_schema_privilege(relnamespace, 'usage') and has_table_privilege(oid, 'select')
                and not row_security_active(oid) and (not $3 or has_table_privilege(oid, 'delete'))
                and not exists (select from unnest($2) as name where not has_column_privilege(c.oid, name, 'update'))
            from pg_class c where oid = $1";
        let names = self.table.columns.iter().map(|column| column.name.as_str());
        let assigned: Vec<&str> = names.filter(|name| self.mark.is_some_and(|mark| mark.assigns(name))).collect();
        Ok(self.sql.query_one(query, &[&self.table.oid, &assigned, &self.mark.is_none()]).await?.try_get(0)?)
    }

    async fn rules(&self) -> Result<Vec<Fault>> {
        let query = "select rulename::text, ev_qual::text = '<>' from pg_rewrite
            where ev_class = $1 and is_instead and ev_enabled in ('O', 'A') and ev_type::text = case when $2 then '4' else '2' end";
        let mut faults = Vec::new();
        for rule in self.sql.query(query, &[&self.table.oid, &self.mark.is_none()]).await? {
            let cause = format!("rule {:?} does something else instead", rule.try_get::<_, &str>(0)?);
            faults.push(self.fault(rule.try_get(1)?, &cause, "Drop or disable the rule"));
        }
        Ok(faults)
    }

    fn foreign_key(&self, ForeignKey { name, referrer, forbids, referred, .. }: &ForeignKey) -> Fault {
        let table = &self.table.name;
        let (problem, fix) = if !forbids {
            let problem = format!("retention also deletes or changes rows of {referrer}, by its foreign key {name:?}");
            (problem, "If those rows are to stay as they are, drop that foreign key.".to_owned())
        } else {
            let problem = format!("retention keeps each row that foreign key {name:?} of {referrer} refers to");
            let fix = match referred {
                Some(_) => "Delete the referring rows before retention is due, or drop that foreign key.".to_owned(),
                None => format!(
                    "So that retention can skip those rows without first failing to delete them, run: grant select \
                     on {referrer} to {};",
                    self.sql.role()
                ),
            };
            (problem, fix)
        };
        Fault::Likely(Error::settings(format!("table {table}: {problem}")).with_hint(fix))
    }

    fn fault(&self, is_certain: bool, cause: &str, fix: &str) -> Fault {
        let error = self.error(is_certain, cause, fix);
        if is_certain { Fault::Certain(error) } else { Fault::Likely(error) }
    }

    fn error(&self, is_certain: bool, cause: &str, fix: &str) -> Error {
        let verb = if is_certain { "cannot" } else { "may fail to" };
        let (write, way_out) = match self.mark {
            Some(mark) => (format!("{} {verb} mark", mark.key), "set outbox.status.mark = false"),
            None => (format!("retention {verb} delete"), "leave outbox.retention unset"),
        };
        Error::settings(format!("table {}: {write} a row: {cause}", self.table.name))
            .with_hint(format!("{fix}. Or {way_out}."))
    }
}
