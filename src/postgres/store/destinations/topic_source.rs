//! What gives a table's rows their topics, and which topics got a new name when that changed.

use std::collections::BTreeSet;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::error::{Result, printable};
use crate::mapping::debezium::TopicRule;
use crate::mapping::{Fragment, Role, Rules, is_legal_topic};
use crate::postgres::Sql;
use crate::postgres::catalog::Table;
use crate::stored_json;

const MOST_TOPICS: usize = 10_000;
const MOST_LOGGED: usize = 20;

/// Format 1 is a JSON object with these members and a `version`.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TopicSource {
    /// A column or an expression.
    sql: String,
    prefix: String,
    /// The router's pattern and replacement, which take the place of the prefix.
    rule: Option<(String, String)>,
}

impl TopicSource {
    pub(crate) fn of(table: &Table, rules: &Rules) -> Self {
        let expression = || table.block.roles.get(&Role::Topic).map(ToString::to_string);
        let rule = rules.router.as_ref().and_then(|router| Some(&router.topic_rule.as_ref()?.written));
        Self {
            sql: table.quoted(Role::Topic).or_else(expression).unwrap_or_default(),
            prefix: table.layout.topic_prefix.to_owned(),
            rule: rule.map(|(pattern, topic)| (pattern.clone(), topic.replace("{database}", &table.database))),
        }
    }

    pub(super) fn encode(&self) -> String {
        stored_json::encode(1, self)
    }

    pub(super) fn decode(text: &str) -> Option<Self> {
        stored_json::decode(1, text)
    }

    /// From the value of its SQL to the topic.
    fn naming(&self) -> impl Fn(&str) -> String {
        let rule = self.rule.as_ref().and_then(|(pattern, replacement)| TopicRule::new(pattern, replacement).ok());
        move |value| rule.as_ref().map_or_else(|| format!("{}{value}", self.prefix), |rule| rule.apply(value))
    }

    /// Up to `most` topics that the table's newest rows have, the commonest first. A constant topic needs no row.
    #[cfg(feature = "cli")]
    pub(crate) async fn recent_topics(&self, sql: &Sql, table: &Table, most: usize) -> Result<Vec<String>> {
        const ROWS: usize = 10_000;
        let name = self.naming();
        if let Some(constant) = table.block.roles.get(&Role::Topic).and_then(Fragment::constant) {
            return Ok(vec![name(constant)]);
        }
        let order =
            table.serial().map(String::as_str).map(|serial| format!("order by {} desc", crate::config::quote(serial)));
        let query = format!(
            "select topic from (select ({})::text from {} {} limit {ROWS}) as newest (topic)
            where topic is not null group by topic order by count(*) desc, topic limit {most}",
            self.sql,
            table.name.to_sql(),
            order.unwrap_or_default()
        );
        match sql.query(&query, &[]).await {
            Ok(rows) => rows.iter().map(|row| Ok(name(row.try_get(0)?))).collect(),
            // Its expression may fail on one of them.
            Err(error) if error.is_of_statement() => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    /// Each pair of a former and a present topic, among the rows from before that transaction. Empty if they cannot be told.
    ///
    /// Only the relay evaluates the stored SQL, since a command may be run by a role that can do more.
    pub(super) async fn names_after(
        &self,
        former: &Self,
        sql: &Sql,
        table: &Table,
        xid: i64,
        until: Instant,
    ) -> Result<Vec<(String, String)>> {
        let Ok(former_sql) = Fragment::parse(&former.sql) else { return Ok(Vec::new()) };
        let only = table.block.only.as_ref().map_or_else(|| "true".to_owned(), ToString::to_string);
        let query = format!(
            "select distinct ({former_sql})::text, ({})::text from {}
            where age(xmin) > (select age('{xid}'::xid8::xid)) and ({only}) limit {MOST_TOPICS} + 1",
            self.sql,
            table.name.to_sql()
        );
        let time_left = until.saturating_duration_since(Instant::now()).as_millis().max(50);
        let time_limit = format!("statement_timeout = {time_left}");
        sql.begin(&["transaction_read_only = on", &time_limit, &sql.short_lock_wait()]).await?;
        let outcome = sql.query(&query, &[]).await;
        sql.rollback().await?;
        let rows = match outcome {
            Ok(rows) if rows.len() <= MOST_TOPICS => rows,
            outcome => {
                let cause = outcome.map_or_else(|error| error.one_line(), |_| "there are too many".to_owned());
                tracing::warn!(
                    "the topics of {} are chosen in a new way, and their old names could not be found: {}. No event is \
                     affected, but `verify` will call those that were sent under an old name missing, so give it --since",
                    table.name,
                    printable(&cause)
                );
                return Ok(Vec::new());
            }
        };
        let (old_name, new_name) = (former.naming(), self.naming());
        let mut pairs = BTreeSet::new();
        for row in rows {
            let values = row.try_get::<_, Option<&str>>(0)?.zip(row.try_get::<_, Option<&str>>(1)?);
            pairs.extend(values.map(|(old, new)| (old_name(old), new_name(new))));
        }
        pairs.retain(|(old, new)| is_legal_topic(old) && is_legal_topic(new));
        for (old, new) in pairs.iter().filter(|(old, new)| old != new).take(MOST_LOGGED) {
            tracing::info!("events of {} that went to topic {old} go to topic {new} from now on", table.name);
        }
        Ok(pairs.into_iter().collect())
    }
}
