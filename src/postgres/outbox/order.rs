//! The nearest that a table comes to insertion order, and a row's position in it.

use postgres_protocol::escape::escape_literal;

use crate::config::quote;
use crate::mapping::{Role, types};
use crate::postgres::catalog::Table;

/// The text of each of [`Order::terms`] for one row.
pub(crate) type SortKey = Vec<Option<String>>;

/// How far the id of a savepoint may be from that of its transaction, for its rows to be put among the others.
const SAVEPOINT_REACH: u32 = 256;

pub(crate) struct Order {
    /// A column that counts up, or else one that dates the rows.
    pub(super) column: Option<String>,
    /// Rows that the column does not tell apart go by their transactions.
    is_by_transaction: bool,
    /// The column that dates the rows is of a type for that.
    has_times: bool,
}

impl Order {
    pub(crate) fn of(table: &Table) -> Self {
        let name = |role| table.column(role).map(|column| column.name.clone());
        let counts_up = table.column(Role::Id).is_some_and(|id| types::is_integer(id.type_oid));
        let counting_id = if counts_up { name(Role::Id) } else { None };
        let counter = name(Role::Seq).or_else(|| table.serial().cloned()).or(counting_id);
        let has_times = table.column(Role::CreatedAt).is_some_and(|date| types::is_time(date.type_oid));
        Self { is_by_transaction: counter.is_none(), has_times, column: counter.or_else(|| name(Role::CreatedAt)) }
    }

    fn list(&self, by_transaction: [&str; 3]) -> Vec<String> {
        let mut terms = Vec::from_iter(self.column.as_deref().map(quote));
        if self.is_by_transaction {
            terms.extend(by_transaction.map(str::to_owned));
        }
        terms
    }

    /// What the rows are sorted by. For a counter, that is its column in SQL.
    pub(super) fn keys(&self) -> String {
        self.list(["turn", "cmin", "ctid"]).join(", ")
    }

    /// A query for `rows` in this order. They are what follows `select`, with `width` values and no `order by`.
    pub(super) fn query(&self, rows: &str, width: usize) -> String {
        if !self.is_by_transaction {
            return format!("select {rows} order by {}", self.keys());
        }
        let names: Vec<String> = (0..width).map(|sort_key| format!("value_{sort_key}")).collect();
        format!(
            include_str!("sql/by_transaction.sql"),
            names = names.join(", "),
            reach = SAVEPOINT_REACH,
            is_instant = if self.has_times { "date <> date_trunc('second', date)" } else { "false" },
            date = self.column.as_deref().map_or("0".to_owned(), quote),
            rows = rows,
        )
    }

    /// The expressions that give a row's [`SortKey`].
    pub(crate) fn terms(&self) -> Vec<String> {
        self.list(["xmin", "cmin", "ctid"])
    }

    /// A condition that holds only for rows which came before this position when it was read. It may be null for others.
    pub(super) fn before(&self, sort_key: &SortKey) -> Option<String> {
        let literals: Vec<Option<String>> = sort_key.iter().map(|text| text.as_deref().map(escape_literal)).collect();
        let (own, rest) = literals.split_at_checked(usize::from(self.column.is_some()))?;
        let tie = match rest {
            [] if !self.is_by_transaction => "false".to_owned(),
            // An age wraps around after two billion transactions. A delete that was rolled back leaves an `xmax` and
            // changes `cmin`, so within a transaction the row's address must agree too. Any row but that of a first
            // command may have taken the turn of a later id.
            [Some(xmin), Some(cmin), Some(ctid)] if self.is_by_transaction => format!(
                "age({xmin}::xid) >= 0 and age(xmin)::bigint - age({xmin}::xid) \
                 > case when cmin::text = '0' and xmax = '0'::xid then 0 else {SAVEPOINT_REACH} end \
                 or xmin = {xmin}::xid and xmax = '0'::xid \
                 and cmin::text::bigint <= {cmin}::bigint and ctid < {ctid}::tid"
            ),
            _ => return None,
        };
        Some(match (self.column.as_deref().map(quote), own) {
            (Some(column), [Some(value)]) => format!("{column} < {value} or {column} = {value} and ({tie})"),
            (Some(column), _) => format!("{column} is not null or ({tie})"),
            (None, _) => tie,
        })
    }
}
