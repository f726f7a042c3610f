//! The statements that an administrator must still run before the role can do all of `init` and `run`. It reads only the
//! catalog, so one privilege that is missing hides no other.

use super::Sql;
use super::catalog::{Definition, new_table_trigger, patterns, publication};
use super::store::migrations;
use super::store::state::State;
use crate::config::{Settings, TableName, quote};
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::Status;

const WRITE: &str = "select, insert, update, delete";
/// Each with the privileges that the relay uses.
pub(crate) const STATE_TABLES: &[(&str, &str)] = &[
    ("migrations", "select"),
    ("signing_key", "select"),
    ("slots", WRITE),
    ("tables", WRITE),
    ("dead_letters", WRITE),
    ("dead_letter_pieces", "select, insert"),
    ("held_events", WRITE),
    ("held_topics", WRITE),
    ("unsent_rows", WRITE),
    ("diverted_events", WRITE),
    ("destinations", WRITE),
    ("scheduled_events", WRITE),
    ("pauses", WRITE),
    ("skips", WRITE),
    ("handovers", WRITE),
    ("transactions_without_events", "select, delete"),
];

#[derive(Default)]
pub(crate) struct Lacks {
    /// In the order in which they must run.
    statements: Vec<String>,
    /// Schema `outbox_relay` is another role's, and has yet to get its tables.
    needs_script: bool,
    role: String,
    database: String,
}

/// An outbox, as far as publishing it goes.
struct Outbox {
    name: TableName,
    exists: bool,
    /// Or will be, once `init` has made it.
    is_owned: bool,
    is_published: bool,
}

/// Fails unless the schema is this release's or a later one's, and the role has all that `run` needs.
pub(crate) async fn require(sql: &Sql, settings: &Settings) -> Result<()> {
    // An upgrade may bring the grants with it, so it is asked for first.
    let schema = migrations::require(sql).await;
    if !schema.as_ref().is_err_and(Error::is_denial) {
        schema?;
    }
    let (mut lacks, _) = Lacks::of_role(sql, settings).await?;
    lacks.read_state(sql).await?;
    let mut names = settings.tables.clone();
    let state = if lacks.statements.is_empty() { State::read(sql, &settings.slot).await? } else { None };
    for (name, _) in patterns::matches(sql, settings).await? {
        // A table that has only come to match a pattern is no reason to leave the others unrelayed.
        if state.as_ref().is_none_or(|state| state.table(&name.to_string()).is_some()) {
            names.push(name);
        }
    }
    lacks.read_outboxes(sql, settings, names).await?;
    let Some(fix) = lacks.fix() else { return Ok(()) };
    Err(Error::new(ErrorKind::NotInitialized, "the role lacks privileges that the relay needs").with_hint(fix))
}

impl Lacks {
    /// What it lacks whatever the tables, and the facts about it.
    async fn of_role(sql: &Sql, settings: &Settings) -> Result<(Self, tokio_postgres::Row)> {
        let facts = sql.query_one(include_str!("catalog/sql/role.sql"), &[&settings.publication]).await?;
        let role = quote(facts.try_get("name")?);
        let mut lacks = Self { role: role.clone(), database: quote(facts.try_get("database")?), ..Self::default() };
        if !facts.try_get::<_, bool>("may_replicate")? {
            lacks.add(if facts.try_get("is_on_rds")? {
                format!("grant rds_replication to {role};")
            } else {
                format!("alter role {role} replication;")
            });
        }
        if facts.try_get::<_, Option<bool>>("may_use_state")? == Some(false) {
            lacks.add(format!("grant usage on schema outbox_relay to {role};"));
        }
        Ok((lacks, facts))
    }

    pub(crate) async fn read(sql: &Sql, settings: &Settings) -> Result<Self> {
        let (mut lacks, facts) = Self::of_role(sql, settings).await?;
        let role = lacks.role.clone();
        let has_state = lacks.read_state(sql).await?;
        lacks.needs_script = !has_state && facts.try_get::<_, Option<bool>>("owns_state")? == Some(false);

        let mut unpublished = lacks.read_outboxes(sql, settings, patterns::all(sql, settings).await?).await?;
        let owns_publication: Option<bool> = facts.try_get("owns_publication")?;
        // The relay never changes another program's publication, so no privilege would help there.
        let is_ours = owns_publication.is_none() || publication::is_own(sql, &settings.publication).await?;
        unpublished.retain(|outbox| is_ours && !outbox.is_published);
        let may_publish = owns_publication != Some(false) && unpublished.iter().all(|outbox| outbox.is_owned);
        let creates = !has_state || may_publish && owns_publication.is_none();
        if creates && !facts.try_get::<_, bool>("may_create")? {
            lacks.add(format!("grant create on database {} to {role};", lacks.database));
        }
        for outbox in unpublished.iter().filter(|outbox| !outbox.exists) {
            lacks.read_new_table(sql, settings, &outbox.name, may_publish).await?;
        }
        let names = unpublished.iter().map(|outbox| &outbox.name);
        if !may_publish && owns_publication.is_none() {
            lacks.add(publication::create_sql(&settings.publication, names));
        } else if !may_publish {
            for name in names {
                lacks.add(publication::add_table_sql(&settings.publication, name));
            }
        }
        if !facts.try_get::<_, bool>("is_superuser")? && new_table_trigger::is_missing(sql, settings).await? {
            // Whoever makes the schema owns it, and the role has yet to put its tables there.
            if facts.try_get::<_, Option<bool>>("owns_state")?.is_none() {
                lacks.add(format!("create schema outbox_relay authorization {role};"));
            }
            lacks.add(new_table_trigger::create_sql(settings));
        }
        Ok(lacks)
    }

    fn add(&mut self, statement: String) {
        if !self.statements.contains(&statement) {
            self.statements.push(statement);
        }
    }

    /// Returns whether the relay's own tables are there.
    async fn read_state(&mut self, sql: &Sql) -> Result<bool> {
        let query = "select bool_and(has_table_privilege(c.oid, privilege))
            from pg_class c join pg_namespace n on n.oid = relnamespace, string_to_table($2, ', ') as privilege
            where nspname = 'outbox_relay' and relname = $1::text::name";
        let mut exists = false;
        for (table, privileges) in STATE_TABLES {
            let has_all: Option<bool> = sql.query_one(query, &[table, privileges]).await?.try_get(0)?;
            exists |= has_all.is_some();
            if has_all == Some(false) {
                self.add(format!("grant {privileges} on outbox_relay.{table} to {};", self.role));
            }
        }
        Ok(exists)
    }

    async fn read_outboxes(&mut self, sql: &Sql, settings: &Settings, names: Vec<TableName>) -> Result<Vec<Outbox>> {
        let mut outboxes: Vec<Outbox> = Vec::new();
        for (definition, name) in Definition::find_each(sql, &names, settings).await?.into_iter().zip(names) {
            let outbox = match definition {
                Some(definition) => self.read_table(sql, settings, definition).await?,
                None if settings.is_default_table(&name) => {
                    let schema = name.schema.or_else(|| sql.server.schemas.first().cloned());
                    Outbox { name: TableName { schema, ..name }, exists: false, is_owned: true, is_published: false }
                }
                None => continue,
            };
            if outboxes.iter().all(|earlier| earlier.name != outbox.name) {
                outboxes.push(outbox);
            }
        }
        Ok(outboxes)
    }

    async fn read_table(&mut self, sql: &Sql, settings: &Settings, definition: Definition) -> Result<Outbox> {
        let Definition { name, oid, columns, block, .. } = &definition;
        let layout = if settings.marks_rows { settings.rules.layout(columns, &definition, &[]).ok() } else { None };
        let status = layout.and_then(|layout| Status::resolve(&layout, block, &settings.status_words).ok()?);
        let is_marked = |column: &&str| status.iter().flat_map(Status::marks).any(|mark| mark.assigns(column));
        let marked: Vec<&str> = columns.iter().map(|column| column.name.as_str()).filter(is_marked).collect();
        let query = include_str!("catalog/sql/table_privileges.sql");
        let has = sql.query_one(query, &[oid, &marked, &settings.publication]).await?;
        let role = self.role.clone();
        if !has.try_get::<_, bool>("usage")? {
            self.add(format!("grant usage on schema {} to {role};", quote(name.schema.as_deref().unwrap_or_default())));
        }
        let mut grants = Vec::new();
        for privilege in ["select", "update"].into_iter().chain(settings.retention.map(|_| "delete")) {
            if !has.try_get::<_, bool>(privilege)? {
                grants.push(format!("grant {privilege} on {} to {role};", name.to_sql()));
            }
        }
        if !grants.is_empty() {
            self.add(grants.join(" "));
        }
        if has.try_get("has_row_security")? {
            self.add(format!("alter role {role} bypassrls;"));
        }
        Ok(Outbox {
            name: name.clone(),
            exists: true,
            is_owned: has.try_get("is_owner")?,
            is_published: has.try_get("is_published")?,
        })
    }

    /// The default table must be there before it is published, so whoever publishes it makes it.
    async fn read_new_table(&mut self, sql: &Sql, settings: &Settings, name: &TableName, by_role: bool) -> Result<()> {
        let query = "select array(select privilege from unnest('{usage,create}'::text[]) as privilege
            where not has_schema_privilege(oid, privilege)) from pg_namespace where nspname = $1::text::name";
        let found = sql.query_opt(query, &[&name.schema]).await?;
        let schema = quote(name.schema.as_deref().unwrap_or_default());
        let role = self.role.clone();
        let lacking: Vec<&str> = found.as_ref().map_or(Ok(vec!["usage", "create"]), |row| row.try_get(0))?;
        if found.is_none() {
            self.add(format!("create schema {schema};"));
        }
        for privilege in lacking.into_iter().filter(|privilege| by_role || *privilege == "usage") {
            self.add(format!("grant {privilege} on schema {schema} to {role};"));
        }
        if !by_role {
            let privileges = if settings.retention.is_some() { "select, delete" } else { "select" };
            self.add(migrations::default_table(name).trim_end().to_owned());
            self.add(format!("grant {privileges} on {} to {role};", name.to_sql()));
        }
        Ok(())
    }

    /// `None` if the role has all that it needs.
    pub(crate) fn fix(&self) -> Option<String> {
        let Self { statements, database, .. } = self;
        if self.needs_script {
            return Some(format!(
                "Schema outbox_relay is another role's. Have an administrator run the output of \
                 `outbox-relay init --print --role` in database {database}."
            ));
        }
        let script = statements.join("\n");
        (!script.is_empty()).then(|| format!("Have an administrator run this in database {database}:\n{script}"))
    }
}
