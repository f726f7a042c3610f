//! The publication: whether it gives every insert of a table, and how to make it so.

use pgwire_replication::Lsn;
use postgres_protocol::escape::escape_literal;
use tokio_postgres::Row;
use tokio_postgres::types::PgLsn;

use super::definition::has_children;
use super::{Table, members};
use crate::config::{TableName, quote};
use crate::delivery::audit::AuditIndex;
use crate::delivery::changes::{Baseline, Present};
use crate::error::{Error, Result};
use crate::postgres::Sql;
use crate::postgres::connect::grants::{BYPASS_ROW_SECURITY, grant_create, if_denied, or_print};

/// Tells a publication that `init` made, and so may change or drop, from one that belongs to someone else.
pub(in crate::postgres) const OWN_COMMENT: &str = "Made by outbox-relay";

/// How the publication stands to one table.
#[derive(Debug, Clone)]
pub(crate) struct Coverage {
    pub(crate) identity: String,
    pub(crate) publication_oid: Option<u32>,
    /// The table and its partitions.
    pub(crate) members: Vec<Present>,
    /// Where the WAL ended when this was read.
    pub(crate) wal_end: Lsn,
    has_inserts: bool,
    pub(crate) is_via_root: bool,
    pub(crate) is_listed: bool,
    is_renamed_to_ancestor: bool,
    /// The table, or one of its partitions, whose rows do not go through the WAL.
    pub(crate) unlogged: Option<String>,
    has_row_filter: bool,
    columns_left_out: Vec<String>,
    has_row_security: bool,
    has_children: bool,
    /// The publication has no tables but the outboxes.
    pub(crate) is_exclusive: bool,
}

/// Postgres 14 cannot publish a schema.
fn with_published_schemas(sql: &Sql, query: &str) -> String {
    let by_schema = match sql.server.major_version {
        ..=14 => "select oid, xmin, oid as pnpubid, oid as pnnspid from pg_publication where false",
        _ => "select oid, xmin, pnpubid, pnnspid from pg_publication_namespace",
    };
    query.replace("{by_schema}", by_schema)
}

/// While this stays the same, so does every table's [`Coverage`]. It costs as much as the database has tables, but far less for each.
pub(crate) async fn catalog_version(sql: &Sql) -> Result<String> {
    Ok(sql.query_one(&with_published_schemas(sql, include_str!("sql/version.sql")), &[]).await?.try_get(0)?)
}

pub(crate) async fn coverage(sql: &Sql, publication: &str, tables: &[Table]) -> Result<Vec<Coverage>> {
    let names: Vec<String> = tables.iter().map(|table| table.name.to_sql()).collect();
    let statement = with_published_schemas(sql, include_str!("sql/coverage.sql"));
    let rows = super::of_tables::query(sql, &statement, publication, &names).await;
    let grant = || format!("Grant usage on the outbox's schema to {}.", sql.role());
    let rows = rows.map_err(|error| if_denied(error, grant))?;
    let members = members::read(sql, publication, &names).await?;
    rows.iter().zip(members).map(|(row, members)| Coverage::from_row(row, members)).collect()
}

impl Coverage {
    fn from_row(row: &Row, members: Vec<Present>) -> Result<Self> {
        Ok(Self {
            identity: row.try_get("identity")?,
            publication_oid: row.try_get("publication_oid")?,
            members,
            wal_end: Lsn(row.try_get::<_, PgLsn>("wal_end")?.into()),
            has_inserts: row.try_get("has_inserts")?,
            is_via_root: row.try_get("is_via_root")?,
            is_listed: row.try_get::<_, Option<bool>>("is_listed")?.unwrap_or(false),
            is_renamed_to_ancestor: row.try_get("is_renamed_to_ancestor")?,
            unlogged: row.try_get("unlogged")?,
            has_row_filter: row.try_get("has_row_filter")?,
            columns_left_out: row.try_get("columns_left_out")?,
            has_row_security: row.try_get("has_row_security")?,
            has_children: row.try_get("has_children")?,
            is_exclusive: row.try_get("is_exclusive")?,
        })
    }

    /// The baseline of a table whose earlier changes are of no concern.
    pub(crate) fn baseline(&self) -> Baseline {
        Baseline::fresh(&self.members, self.wal_end)
    }

    /// The baseline to assume where an earlier release has stored none. Its publication may still have changed since.
    pub(crate) fn first_baseline(&self) -> Baseline {
        Baseline::fresh(&self.members, Lsn::ZERO)
    }

    /// How many of the table's columns the stream gives, at least.
    pub(crate) fn published_columns(&self, table: &Table) -> usize {
        let is_published = |name: &&String| !table.declared(name).is_generated && !self.columns_left_out.contains(name);
        table.columns.iter().map(|column| &column.name).filter(is_published).count()
    }

    /// Refuses a table that has gained inheritance children, as a TimescaleDB hypertable does with its first row.
    pub(crate) fn check_children(&self, table: &Table) -> Result<()> {
        if self.has_children { Err(has_children(&table.name)) } else { Ok(()) }
    }

    /// The table's audit index, unless the stream would not carry its column.
    pub(crate) fn audit_index(&self, table: &Table) -> Option<AuditIndex> {
        let is_left_out = table.serial().is_some_and(|column| self.columns_left_out.contains(column));
        if is_left_out { None } else { table.audit_index.clone() }
    }

    /// Refuses a table whose rows the relay could not all see, whatever the publication.
    pub(crate) fn check_table(&self) -> Result<()> {
        if let Some(unlogged) = &self.unlogged {
            return Err(Error::setup(format!(
                "table {unlogged} is unlogged or foreign, so its rows never reach the WAL"
            ))
            .with_hint(format!("Run: alter table {unlogged} set logged;")));
        }
        Ok(())
    }

    /// Refuses a table that the role cannot read whole. The stream does not mind that.
    pub(crate) fn check_row_security(&self, table: &Table) -> Result<()> {
        let problem = format!(
            "row-level security on {} applies to the relay's role, so the relay may not see every row. It needs to, \
             in order to find and resend missed events, update status columns, delete old rows and answer `status`",
            table.name
        );
        if self.has_row_security { Err(Error::setup(problem).with_hint(BYPASS_ROW_SECURITY)) } else { Ok(()) }
    }

    /// Refuses a publication that would not give every insert of the table, whole.
    pub(crate) fn check_publication(&self, publication: &str, table: &Table) -> Result<()> {
        let quoted = quote(publication);
        let name = &table.name;
        let left_out = table.needed_columns().find(|column| self.columns_left_out.contains(column));
        let relist =
            format!("Run: alter publication {quoted} drop table {name}; alter publication {quoted} add table {name};");
        let (problem, fix) = if self.publication_oid.is_none() {
            ("does not exist".to_owned(), "Run `outbox-relay init`.".to_owned())
        } else if !self.has_inserts {
            (
                "does not publish inserts".to_owned(),
                format!("Run: alter publication {quoted} set (publish = 'insert');"),
            )
        } else if !self.is_listed {
            (format!("does not include table {name}"), format!("Run: alter publication {quoted} add table {name};"))
        } else if self.is_renamed_to_ancestor {
            (
                format!("publishes {name} under its parent's name"),
                "List the parent in outbox.tables instead.".to_owned(),
            )
        } else if self.has_row_filter {
            (format!("has a row filter on {name}, which would skip events"), relist)
        } else if let Some(column) = left_out {
            (format!("has a column list for {name} that leaves out {column:?}"), relist)
        } else {
            return Ok(());
        };
        Err(Error::setup(format!("publication {quoted} {problem}")).with_hint(fix))
    }
}

/// The table that an identity was taken on.
pub(crate) fn table_oid(identity: &str) -> Option<u32> {
    identity.split(' ').next()?.parse().ok()
}

/// Only inserts are published, so the tables need no replica identity for their updates and deletes.
pub(crate) fn create_sql<'a>(publication: &str, tables: impl Iterator<Item = &'a TableName>) -> String {
    let tables: Vec<String> = tables.map(TableName::to_sql).collect();
    format!(
        "create publication {0} {1}with (publish = 'insert', publish_via_partition_root = true);\n\
         comment on publication {0} is {2};",
        quote(publication),
        if tables.is_empty() { String::new() } else { format!("for table {} ", tables.join(", ")) },
        escape_literal(OWN_COMMENT),
    )
}

pub(crate) async fn create(sql: &Sql, publication: &str, tables: &[Table]) -> Result<()> {
    let created = sql.batch_execute(&create_sql(publication, tables.iter().map(|table| &table.name))).await;
    let Err(error) = created else { return Ok(()) };
    let may_create: bool =
        sql.query_one("select has_database_privilege(current_database(), 'create')", &[]).await?.try_get(0)?;
    let fix = || {
        if may_create {
            or_print(format!(
                "Only a table's owner may publish it: alter table {} owner to {};",
                tables[0].name,
                sql.role()
            ))
        } else {
            grant_create(sql)
        }
    };
    Err(if_denied(error, fix).during("cannot create the publication"))
}

pub(crate) async fn is_own(sql: &Sql, publication: &str) -> Result<bool> {
    let query =
        "select from pg_publication where pubname = $1::text::name and obj_description(oid, 'pg_publication') = $2";
    Ok(sql.query_opt(query, &[&publication, &OWN_COMMENT]).await?.is_some())
}

/// The statements that would make an existing publication give every insert of the tables again.
pub(crate) async fn repairs(
    sql: &Sql,
    publication: &str,
    tables: &[Table],
    coverage: &[Coverage],
) -> Result<Vec<String>> {
    let quoted = quote(publication);
    let mut statements = Vec::new();
    if coverage.iter().any(|coverage| !coverage.has_inserts) {
        let actions = "select concat_ws(', ', 'insert', case when pubupdate then 'update' end, case when pubdelete then 'delete' end,
            case when pubtruncate then 'truncate' end) from pg_publication where pubname = $1::text::name";
        let actions: String = sql.query_one(actions, &[&publication]).await?.try_get(0)?;
        statements.push(format!("alter publication {quoted} set (publish = {});", escape_literal(&actions)));
    }
    let is_own = is_own(sql, publication).await?;
    for (table, coverage) in tables.iter().zip(coverage) {
        let add = add_table_sql(publication, &table.name);
        if !coverage.is_listed {
            statements.push(add);
        } else if is_own && (coverage.has_row_filter || !coverage.columns_left_out.is_empty()) {
            statements.push(format!("alter publication {quoted} drop table {}; {add}", table.name.to_sql()));
        }
    }
    Ok(statements)
}

pub(crate) fn add_table_sql(publication: &str, table: &TableName) -> String {
    format!("alter publication {} add table {};", quote(publication), table.to_sql())
}

/// Runs a statement that only the publication's owner may run.
pub(crate) async fn alter(sql: &Sql, statement: &str) -> Result<()> {
    let fix = || format!("Have the owner of the publication and its tables run this, then try again: {statement}");
    sql.batch_execute(statement).await.map_err(|error| if_denied(error, fix).during("cannot change the publication"))
}

/// Makes every walsender forget what it knows of how these tables are published.
pub(crate) fn refresh_sql(tables: &[&Table]) -> String {
    let names: Vec<String> = tables.iter().map(|table| table.name.to_sql()).collect();
    let name = "outbox_relay_refresh";
    format!(
        "create publication {name} for table {} with (publish = 'insert'); drop publication {name};",
        names.join(", ")
    )
}
