//! Assertions about the outbox, for an application's tests. They need Postgres, and neither Kafka nor a relay.
//!
//! ```no_run
//! use outbox_relay_client::{Event, testing::outbox};
//!
//! # async fn place_order(id: i64) {}
//! # #[cfg(feature = "sqlx")]
//! # async fn example(pool: sqlx::PgPool, placed: Event) {
//! outbox(&pool).assert_enqueues(place_order(7), &[placed]).await;
//! outbox(&pool).assert_enqueues_nothing(place_order(7)).await;
//! # }
//! ```
//!
//! They compare topics, payloads, keys, types, headers and times to send, in order. They see every row of the table, so
//! give each test that runs at the same time a database or a schema of its own.

use serde_json::{Map, Value};

use crate::{Connection, Error, Event, ToEvent, text_forms};

type Row = Map<String, Value>;

/// Columns that differ from one run to the next.
const INCIDENTAL: [&str; 4] = ["id", "created_at", "inserted_at", "updated_at"];

/// The outbox as this connection sees it. Its table is that of the first expected event, or else `outbox_messages`.
pub fn outbox<C: Connection>(connection: C) -> Outbox<C> {
    Outbox { connection, table: None }
}

/// See [`outbox`]. Each assertion panics if it does not hold, or if a statement fails.
#[derive(Debug)]
pub struct Outbox<C> {
    connection: C,
    table: Option<String>,
}

impl<C: Connection> Outbox<C> {
    /// Looks at this table. The name is read as in SQL.
    #[must_use]
    pub fn table(self, name: impl Into<String>) -> Self {
        Self { table: Some(name.into()), ..self }
    }

    /// Runs `action`, asserts that it added exactly these events, and returns its output.
    pub async fn assert_enqueues<T>(mut self, action: impl Future<Output = T>, expected: &[impl ToEvent]) -> T {
        let expected = self.events(expected);
        let before = or_panic(self.rows().await);
        let output = action.await;
        let mut added = or_panic(self.rows().await);
        // A relay may have marked an older row meanwhile.
        let is_same = |one: &Row, other: &Row| one.get("id").map_or(one == other, |id| other.get("id") == Some(id));
        added.retain(|row| !before.iter().any(|old| is_same(old, row)));
        self.compare(added, &expected).await;
        output
    }

    /// Runs `action`, asserts that it added no event, and returns its output.
    pub async fn assert_enqueues_nothing<T>(self, action: impl Future<Output = T>) -> T {
        self.assert_enqueues(action, &[] as &[Event]).await
    }

    /// Asserts that the table holds exactly these events. This also works inside a transaction that the test rolls back.
    pub async fn assert_holds(mut self, expected: &[impl ToEvent]) {
        let expected = self.events(expected);
        let rows = or_panic(self.rows().await);
        self.compare(rows, &expected).await;
    }

    fn events(&mut self, expected: &[impl ToEvent]) -> Vec<Event> {
        let events: Vec<Event> = expected.iter().map(|event| or_panic(event.to_event()).into_owned()).collect();
        if self.table.is_none() {
            self.table = events.first().and_then(|event| event.table.clone());
        }
        events
    }

    async fn compare(&mut self, mut actual: Vec<Row>, events: &[Event]) {
        let expected = or_panic(self.rows_for(events).await);
        for (place, row) in actual.iter_mut().enumerate() {
            // An event without a key has its id there.
            let id = row.get("id").map(|id| id.as_str().map_or_else(|| id.to_string(), str::to_owned));
            let model = expected.get(place).or(expected.last());
            row.retain(|column, _| model.is_none_or(|model| model.contains_key(column)));
            for (column, value) in row.iter_mut() {
                if id.is_some() && value.as_str() == id.as_deref() && model.is_some_and(|model| model[column].is_null())
                {
                    *value = Value::Null;
                }
            }
        }
        let lines =
            |rows: &[Row]| rows.iter().map(|row| format!("\n    {}", Value::from(row.clone()))).collect::<String>();
        assert!(
            actual == expected,
            "the outbox does not have the expected events\n  expected {}:{}\n  found {}:{}",
            expected.len(),
            lines(&expected),
            actual.len(),
            lines(&actual),
        );
    }

    /// In the order of their insertion, as far as the table tells it.
    async fn rows(&mut self) -> Result<Vec<Row>, Error> {
        let table = self.of_layout("outbox").await?;
        let query = format!(
            "select whole::text from (select to_jsonb(outbox.*) as whole, ctid as place from {table} as outbox) as outbox
             order by whole -> 'seq', case when jsonb_typeof(whole -> 'id') = 'number' then whole -> 'id' end,
                whole -> 'created_at', place"
        );
        self.objects(&query, &[]).await
    }

    /// The rows that these events would give, from the very expressions that `enqueue` inserts.
    async fn rows_for(&mut self, events: &[Event]) -> Result<Vec<Row>, Error> {
        let query = format!(
            "select to_jsonb(outbox.*)::text from (
                select {} from (select null::text, $1, $2::jsonb, $3, $4, $5::jsonb, $6::timestamptz, $7, $8::bytea)
                    as event (p1, p2, p3, p4, p5, p6, p7, p8, p9)
            ) as outbox",
            self.of_layout("select_list").await?
        );
        let mut rows = Vec::new();
        for event in events {
            let arguments = event.arguments();
            rows.extend(self.objects(&query, &arguments.each_ref().map(Option::as_deref)).await?);
        }
        for row in &mut rows {
            row.retain(|column, _| !INCIDENTAL.contains(&column.as_str()));
        }
        Ok(rows)
    }

    async fn of_layout(&mut self, field: &str) -> Result<String, Error> {
        let table = text_forms::literal(self.table.as_deref().unwrap_or("outbox_messages"));
        let query = format!("select (outbox_relay.read_layout({table})).{field}::text");
        self.connection.query_text(&query, &[]).await?.pop().flatten().ok_or_else(Error::unexpected_answer)
    }

    async fn objects(&mut self, query: &str, parameters: &[Option<&str>]) -> Result<Vec<Row>, Error> {
        let parse = |text: Option<String>| serde_json::from_str(&text?).ok();
        let rows = self.connection.query_text(query, parameters).await?;
        rows.into_iter().map(parse).collect::<Option<_>>().ok_or_else(Error::unexpected_answer)
    }
}

fn or_panic<T>(result: Result<T, Error>) -> T {
    result.unwrap_or_else(|error| panic!("cannot compare the outbox with the expected events: {error}: {error:?}"))
}
