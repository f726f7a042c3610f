//! Which outbox table, if any, a relation in the stream belongs to.

use std::collections::HashMap;
use std::sync::Arc;

use super::moved_rows::MovedRows;
use super::ownership::{self, Owner, Partitions};
use crate::config::Settings;
use crate::error::{ErrorKind, Result};
use crate::mapping::table::continuity;
use crate::mapping::{ColumnNames, Provenance, TableVersion, types};
use crate::pgoutput::Relation;
use crate::pipeline::plan_completion;
use crate::postgres::Sql;
use crate::postgres::catalog::publication::Coverage;
use crate::postgres::catalog::{Table, dropped_table};
use crate::postgres::store::state::TableState;

/// How to read the rows of a relation that is an outbox, or a partition of one.
pub(crate) struct OutboxRelation {
    /// `None` for a table that matched a pattern and is gone.
    pub(crate) table: Option<u16>,
    pub(crate) has_status: bool,
    pub(crate) version: Arc<TableVersion>,
    pub(super) moved: MovedRows,
    /// Set if a role has gone to a column that was added.
    pub(crate) new_roles: Option<ColumnNames>,
}

pub(crate) struct Relations {
    tables: Vec<Table>,
    /// For each table, the columns that had roles in its newest rows.
    roles: Vec<ColumnNames>,
    partitions: Partitions,
    /// Set once the stream has come to a table that matches a pattern and is not among `tables`.
    pub(super) meets_newcomer: bool,
    base_types: HashMap<u32, u32>,
    /// `None` for another program's table.
    sources: HashMap<u32, Option<OutboxRelation>>,
}

impl Relations {
    pub(crate) fn new(tables: &[Table], coverage: &[Coverage], states: &[TableState]) -> Self {
        Self {
            partitions: Partitions::new(tables, coverage, states),
            tables: tables.to_vec(),
            roles: tables.iter().map(Table::roles).collect(),
            meets_newcomer: false,
            base_types: HashMap::new(),
            sources: HashMap::new(),
        }
    }

    pub(crate) fn learn_type(&mut self, oid: u32, namespace: &str, name: &str) {
        // The stream writes `pg_catalog` as the empty string.
        if namespace.is_empty()
            && let Some(base) = types::builtin_oid(name)
        {
            self.base_types.insert(oid, base);
        }
    }

    /// The outer `None` means that the stream never described the relation.
    pub(crate) fn get(&self, oid: u32) -> Option<Option<&OutboxRelation>> {
        self.sources.get(&oid).map(Option::as_ref)
    }

    /// For a transaction that is still open, of which the catalog shows nothing yet.
    pub(super) fn may_be_ours(&self, relation: &Relation) -> bool {
        self.evident_owner(relation).is_some() || self.partitions.candidate(relation, &self.tables).is_some()
    }

    /// Takes in a relation's columns as they are from here on. Returns it if it is ours.
    pub(crate) async fn learn(
        &mut self,
        mut relation: Relation,
        xid: Option<u32>,
        sql: &Sql,
        settings: &Settings,
    ) -> Result<Option<&OutboxRelation>> {
        for column in &mut relation.columns {
            column.type_oid = self.base_types.get(&column.type_oid).copied().unwrap_or(column.type_oid);
        }
        let oid = relation.oid;
        let mut owner = self.evident_owner(&relation).map(Owner::Table);
        if owner.is_none() {
            owner = self.partitions.owner(&relation, xid, &self.tables, sql, settings).await?;
        }
        if owner.is_none() {
            owner = ownership::by_pattern(&relation, xid, &self.tables, sql, settings).await?;
        }
        self.meets_newcomer |= owner == Some(Owner::Newcomer);
        let source = match owner {
            Some(Owner::Table(index)) => Some(self.describe(index, true, relation, sql, settings).await?),
            Some(Owner::Uncertain(index)) => Some(self.describe(index, false, relation, sql, settings).await?),
            Some(Owner::Gone) => Some(self.describe_dropped(&relation, sql, settings).await?),
            Some(Owner::Newcomer) | None => None,
        };
        Ok(self.sources.entry(oid).insert_entry(source).into_mut().as_ref())
    }

    async fn describe(
        &mut self,
        index: usize,
        is_certain: bool,
        relation: Relation,
        sql: &Sql,
        settings: &Settings,
    ) -> Result<OutboxRelation> {
        let Relation { oid, namespace, name, columns } = relation;
        let rules = &settings.rules;
        let table = &mut self.tables[index];
        let known = &mut self.roles[index];
        // The router's schemas tell of defaults and of `not null`, which may be what has changed.
        if rules.router.is_some() {
            match Table::find(sql, &table.name, settings).await {
                Ok(Some(current)) => table.definition.declarations.extend(current.definition.declarations),
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Ok(None) | Err(_) => {}
            }
        }
        let mut described = table.clone();
        if !is_certain {
            // Its numbers say nothing about the outbox's rows.
            described.audit_index = None;
        }
        let mut source = TableVersion::new(described.into(), columns.into(), Provenance::Stream(oid), rules);
        source.conditions.extend(table.unmoved.clone().map(|condition| ("pending".to_owned(), condition)));
        let completion = plan_completion(&source, sql, settings).await?;
        source.is_outdated = completion.as_ref().is_some_and(|completion| !completion.is_needless());
        let (columns, younger) = match completion {
            Some(completion) => (completion.columns.into(), completion.younger),
            None => (source.columns.clone(), Vec::new()),
        };
        let completed = source.with_columns(columns, rules);
        let mut new_roles = None;
        if !is_certain {
            let cause = format!("{namespace}.{name} may have been a partition of {}", table.name);
            source.refuse(format!(
                "{cause}, and the relay cannot tell. If it was, send this event with `outbox-relay dead-letters \
                 retry`; otherwise discard the event"
            ));
        } else if let Ok(layout) = &completed.layout {
            let roles = continuity::roles(layout, &completed.columns);
            let has = |name: &String| completed.columns.iter().any(|column| column.name == *name);
            let mut continued = continuity::check(known, &completed.columns, &younger, &rules.columns, &table.block);
            if known.values().all(has) {
                continued = continued.and(continuity::check_displaced(known, &roles, &rules.columns, &table.block));
            }
            if let Err(lost) = continued {
                source.refuse(lost.during("the table").one_line());
            } else if roles != *known && known.values().all(has) {
                for change in continuity::changes(known, &roles) {
                    tracing::warn!(table = %table.name, "table {}: {change}", table.name);
                }
                known.clone_from(&roles);
                new_roles = Some(roles);
            }
        }
        let moved = MovedRows::new(table, &completed, &settings.status_words);
        Ok(OutboxRelation {
            table: Some(index as u16),
            has_status: is_certain && table.is_marked(),
            version: Arc::new(source),
            moved,
            new_roles,
        })
    }

    async fn describe_dropped(&self, relation: &Relation, sql: &Sql, settings: &Settings) -> Result<OutboxRelation> {
        let table = dropped_table::describe(sql, relation, &self.tables, settings).await?;
        let (columns, provenance) = (table.columns.clone(), Provenance::Stream(relation.oid));
        let version = Arc::new(TableVersion::new(table.into(), columns, provenance, &settings.rules));
        Ok(OutboxRelation { table: None, has_status: false, version, moved: MovedRows::Never, new_roles: None })
    }

    fn evident_owner(&self, relation: &Relation) -> Option<usize> {
        // By oid it may have been renamed since, and by name it may have been dropped and made again.
        let is_named =
            |table: &Table| table.name.name == relation.name && table.name.schema.as_ref() == Some(&relation.namespace);
        let by_oid = self.tables.iter().position(|table| table.oid == relation.oid);
        by_oid.or_else(|| self.tables.iter().position(is_named))
    }
}
