//! Tries a table's mapping before anything is sent, for `init`, `check` and `preview`.

use std::sync::Arc;

use crate::config::{Settings, quote};
use crate::delivery::Evidence;
use crate::error::{Error, ErrorKind, Result};
use crate::mapping::advice::proposal::{self, setting};
use crate::mapping::advice::stray_rows::{Outlook, StrayRows};
use crate::mapping::advice::warnings::Mapping;
use crate::mapping::{Clues, Content, Fragment, Mapped, Role, TableVersion, column_sql, is_legal_topic, types};
use crate::pipeline::{Evaluator, RawRow};
use crate::postgres::Sql;
use crate::postgres::catalog::{Definition, Table};
use crate::postgres::outbox::expressions::{self, Expressions};
use crate::postgres::outbox::mark_trial::{self, Fault};
use crate::postgres::outbox::obstacles::Write;
use crate::postgres::outbox::{clues, cursor};
use crate::postgres::setup::Existing;

const TRIAL_ROWS: u32 = 10;

#[derive(Default)]
pub(crate) struct Findings {
    /// Each is certainly wrong.
    pub(crate) mistakes: Vec<Error>,
    pub(crate) warnings: Vec<Error>,
    clues: Vec<Clues>,
}

pub(crate) async fn propose(sql: &Sql, definition: &Definition) -> Result<String> {
    let clues = clues::read(sql, definition, None).await?;
    Ok(proposal::propose(&definition.name.to_string(), &definition.name.name, &clues))
}

/// Adds a block to the refusal of a table that has none.
pub(crate) async fn with_proposal(sql: &Sql, definition: &Definition, error: Error) -> Error {
    if error.kind() != ErrorKind::Settings || definition.has_block {
        return error;
    }
    let Ok(proposal) = propose(sql, definition).await else { return error };
    let hint = error.hint().unwrap_or_default();
    let hint = format!(
        "{hint}\nThis [[table]] block may describe the table. Put it at the end of the settings, and try it with \
         `outbox-relay preview`.\n\n{proposal}"
    );
    error.with_hint(hint)
}

pub(crate) async fn vet(sql: &Sql, definition: &Definition, table: &Table, settings: &Settings) -> Result<Findings> {
    let in_table = |error: Error| error.during(format!("table {}", table.name));
    let mut findings = Findings::default();
    match try_expressions(sql, table, settings).await {
        Ok(warning) => findings.warnings.extend(warning.map(in_table)),
        Err(error) if error.kind() == ErrorKind::Settings => findings.mistakes.push(in_table(error)),
        Err(error) => return Err(in_table(error)),
    }
    let marks: Vec<_> = table.status.iter().flat_map(|status| status.marks().map(move |mark| (status, mark))).collect();
    for (status, mark) in marks {
        // A table that cannot take our word for a failure works well until there is one, and then only lacks that mark.
        let is_vital = mark.is_from_block || mark.key == status.on_sent.key;
        let faults = match mark_trial::try_mark(sql, table, status, mark).await? {
            Some(fault) => vec![fault],
            None => Write { sql, table, mark: Some(mark) }.obstacles().await?,
        };
        findings.add(faults, is_vital);
    }
    if settings.retention.is_some() {
        findings.add(Write { sql, table, mark: None }.obstacles().await?, true);
    }
    let status = table.column(Role::Status).map(|column| column.name.as_str());
    let clues = clues::read(sql, definition, status).await?;
    let mapping = Mapping { layout: &table.layout, block: &table.block, names: &settings.rules.columns, clues: &clues };
    findings.mistakes.extend(mapping.unused_columns(&table.name.to_string(), definition.has_block).map(in_table));
    findings.warnings.extend(mapping.warnings().into_iter().map(in_table));
    if let Some(warning) = mapping.strange_words(&settings.status_words).filter(|_| table.status.is_some()) {
        findings.warnings.insert(0, in_table(warning));
    }
    if let Some(strays) = table.status.as_ref().and_then(|status| StrayRows::of(status, &clues))
        && findings.mistakes.is_empty()
    {
        let groups = clues::sampled_stray_groups(sql, table, &strays).await?;
        findings.warnings.extend(strays.judge(&groups).map(|(_, warning)| in_table(warning)));
    }
    Ok(Findings { clues, ..findings })
}

impl Findings {
    fn add(&mut self, faults: Vec<Fault>, is_vital: bool) {
        for fault in faults {
            match fault {
                Fault::Certain(error) if is_vital => self.mistakes.push(error),
                Fault::Certain(error) | Fault::Likely(error) => self.warnings.push(error),
            }
        }
    }

    /// Fails if rows that are not pending may still be waiting. A slot that took the table on would never send them.
    pub(crate) async fn check_stranded(&self, sql: &Sql, table: &Table, existing: Option<Existing>) -> Result<()> {
        let most_tolerated = match existing {
            Some(Existing::Skip) => return Ok(()),
            Some(Existing::Send) => Outlook::Unknown,
            None => Outlook::Finished,
        };
        let Some(strays) = table.status.as_ref().and_then(|status| StrayRows::of(status, &self.clues)) else {
            return Ok(());
        };
        match strays.judge(&clues::stray_groups(sql, table, &strays).await?) {
            Some((outlook, refusal)) if outlook > most_tolerated => {
                Err(refusal.during(format!("table {}", table.name)))
            }
            _ => Ok(()),
        }
    }
}

/// A mistake is an error of the settings. What is returned is only a warning.
async fn try_expressions(sql: &Sql, table: &Table, settings: &Settings) -> Result<Option<Error>> {
    let block = &table.block;
    let source = TableVersion::of(table, &settings.rules);
    let mut expression_types = Vec::new();
    if let Some(date) = block.roles.get(&Role::CreatedAt)
        && table.column(Role::CreatedAt).is_none()
    {
        return Err(Error::settings(format!("created_at: the table has no column {date} that holds a time"))
            .with_hint(columns_hint(table)));
    }
    if source.needs_postgres() || block.pending.is_some() {
        let sql = expressions::read_only(Sql::reconnect(&sql.server).await?).await?;
        let prepared = Expressions::prepare(&sql, &source, &settings.rules).await;
        expression_types = prepared.map_err(|error| explained(table, error))?.types;
        if let Some(pending) = &block.pending {
            expressions::try_condition(&sql, table, pending)
                .await
                .map_err(|error| explained(table, error.during("pending")))?;
        }
        sql.close().await;
    }
    check_types(table, &expression_types)?;
    if let Some(topic) =
        block.roles.get(&Role::Topic).and_then(Fragment::constant).filter(|topic| !is_legal_topic(topic))
    {
        return Err(Error::settings(format!("topic: {topic:?} is not a legal Kafka name"))
            .with_hint("Use 1 to 249 of the letters a-z and A-Z, digits, '.', '_' and '-'."));
    }
    if source.needs_postgres() { try_rows(sql, &source, settings).await } else { Ok(None) }
}

fn check_types(table: &Table, expression_types: &[u32]) -> Result<()> {
    let layout = &table.layout;
    let type_of = |slot: Option<usize>| layout.type_of(slot?, expression_types);
    if type_of(layout.slot(Role::Payload)) == Some(types::OID) {
        let given = table.block.roles.get(&Role::Payload).map(Fragment::to_string);
        let value =
            given.or_else(|| table.column(Role::Payload).map(|column| column_sql(&column.name))).unwrap_or_default();
        return Err(Error::settings(format!(
            "value: {value} is an oid, so the number of a large object would be sent, and not its content"
        ))
        .with_hint(format!("Set {} in its [[table]] block.", setting("value", &format!("lo_get({value})")))));
    }
    let is_wrong_constant =
        table.block.partition.as_ref().and_then(Fragment::constant).is_some_and(|text| text.parse::<u32>().is_err());
    if is_wrong_constant || type_of(layout.partition).is_some_and(|oid| types::is_time(oid) || oid == types::BOOL) {
        return Err(Error::settings("partition: expected a whole number")
            .with_hint("To pick the partition by a value's hash, set partition_key."));
    }
    Ok(())
}

async fn try_rows(sql: &Sql, source: &Arc<TableVersion>, settings: &Settings) -> Result<Option<Error>> {
    let samples = cursor::newest(sql, &source.table, TRIAL_ROWS, false).await.unwrap_or_default();
    let rows: Vec<_> = samples.into_iter().map(|values| RawRow::sample(source, values)).collect();
    // The registry has a check of its own, and may be away.
    let mut settings = settings.clone();
    settings.rules.schemas = None;
    let fix = "Correct the table's [[table]] block. `outbox-relay preview` shows what each row gives.";
    let mapped = match Evaluator::new(&sql.server, &settings, false).map_all(&rows).await {
        Err(error) if error.is_of_class(&["25", "42"]) => return Err(error.of_settings().with_hint(fix)),
        mapped => mapped?,
    };
    let events =
        mapped.iter().filter_map(|mapped| if let Mapped::Event(event) = mapped { Some(&event.content) } else { None });
    let failures: Vec<_> = events
        .clone()
        .filter_map(|content| if let Content::Unmappable(bad) = content { Some(bad) } else { None })
        .collect();
    let Some(first) = failures.first() else { return Ok(None) };
    let tried = events.count();
    let error = Error::settings(format!(
        "{} of {tried} rows that were tried give no record: {}",
        failures.len(),
        first.reason.summary()
    ))
    .with_hint(fix);
    let run = failures.iter().filter(|bad| bad.fails_expression).count();
    if run == tried && !(Evidence { run, ..Evidence::default() }).blames_rows() { Err(error) } else { Ok(Some(error)) }
}

fn columns_hint(table: &Table) -> String {
    let names: Vec<String> = table.columns.iter().map(|column| column_sql(&column.name)).collect();
    format!("Correct that key in the table's [[table]] block. The table's columns are {}.", names.join(", "))
}

/// Adds the fix to Postgres's refusal of an expression. Its message starts with the expression's key.
fn explained(table: &Table, error: Error) -> Error {
    #[expect(clippy::disallowed_methods, reason = "the expression was given no row")]
    let error = error.disclosed();
    if !error.is_of_class(&["0A", "22", "25", "3F", "42"]) {
        return error;
    }
    let block = &table.block;
    let conditions = [("only", &block.only), ("pending", &block.pending)];
    let mut all = block
        .record_expressions()
        .chain(conditions.into_iter().filter_map(|(key, sql)| Some((key.to_owned(), sql.as_ref()?))));
    let Some((key, sql)) = all.find(|(key, _)| error.message().starts_with(&format!("{key}: "))) else { return error };
    let is_column = |name: &str| table.declarations.contains_key(name);
    let is_miscased = |column: &&String| sql.names().any(|name| !is_column(name) && name.eq_ignore_ascii_case(column));
    let text = sql.to_string();
    let is_bare_text = text.chars().all(|character| character.is_alphanumeric() || "._-/+".contains(character));
    let hint = match table.columns.iter().map(|column| &column.name).find(is_miscased) {
        _ if error.is_of_class(&["42501"]) => "Grant that to the relay's role.".to_owned(),
        Some(column) => format!("In SQL, a name with capitals needs double quotes: {}", quote(column)),
        None if is_bare_text && !matches!(key.as_str(), "only" | "pending") => {
            format!(
                "A constant needs quotes: {}. {}",
                setting(&key, &format!("'{text}'")),
                columns_hint(table).replacen("Correct that key", "Or name a column", 1)
            )
        }
        None => error.hint().map_or_else(|| columns_hint(table), |hint| format!("{hint} {}", columns_hint(table))),
    };
    error.of_settings().with_hint(hint)
}
