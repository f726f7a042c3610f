//! What the client needs of a driver.

use crate::Error;

/// Runs the client's statements, which all take text and give one column of text. Implement it for a driver that has no
/// feature here, together with [`Transaction`] or [`Connection`].
pub trait Query: Send {
    /// Binds each parameter as `text`, and gives the first column of each row. [`Error::from_driver`] makes its error.
    fn query_text(
        &mut self,
        statement: &str,
        parameters: &[Option<&str>],
    ) -> impl Future<Output = Result<Vec<Option<String>>, Error>> + Send;
}

/// An open transaction.
///
/// | Driver | Pass |
/// |---|---|
/// | sqlx | `&mut transaction`, or a `&mut PgConnection` such as `&mut *transaction` |
/// | SeaORM | `&transaction` |
/// | diesel-async | The `&mut AsyncPgConnection` that `transaction` gives its closure |
/// | tokio-postgres, deadpool-postgres | `&transaction` |
#[diagnostic::on_unimplemented(
    note = "pass the transaction that writes your data, so that both commit together",
    note = "each driver is a feature of this crate: sqlx, sqlx-08, sea-orm, diesel-async, tokio-postgres, deadpool-postgres"
)]
pub trait Transaction: Query {
    /// For a type that does not tell by itself. A write fails with [`Error::NoTransaction`] unless this is true.
    fn is_open(&mut self) -> bool {
        true
    }
}

/// A pool, a client or a connection, which need not be in a transaction.
pub trait Connection: Query {}

pub(crate) fn require_open(transaction: &mut impl Transaction) -> Result<(), Error> {
    if transaction.is_open() { Ok(()) } else { Err(Error::NoTransaction) }
}

/// A pool from which a [consumer](crate::consumer) takes its transactions.
///
/// | Pool | The handler gets a `&mut` of |
/// |---|---|
/// | sqlx's `PgPool` | `sqlx::Transaction` |
/// | SeaORM's `DatabaseConnection` | `DatabaseTransaction` |
/// | deadpool-postgres's `Pool` | Its `Transaction` |
/// | diesel-async's deadpool `Pool` | `&mut AsyncPgConnection` |
#[cfg(feature = "consumer")]
pub trait Database: Send + Sync + 'static {
    /// What a transaction borrows.
    type Connection: Send;
    /// An open transaction.
    type Transaction<'c>: Send;

    /// Takes a connection from the pool.
    fn connect(&self) -> impl Future<Output = Result<Self::Connection, Error>> + Send;

    /// Begins a transaction.
    fn begin(connection: &mut Self::Connection) -> impl Future<Output = Result<Self::Transaction<'_>, Error>> + Send;

    /// As [`Query::query_text`].
    fn query_text(
        transaction: &mut Self::Transaction<'_>,
        statement: &str,
        parameters: &[Option<&str>],
    ) -> impl Future<Output = Result<Vec<Option<String>>, Error>> + Send;

    /// Commits.
    fn commit(transaction: Self::Transaction<'_>) -> impl Future<Output = Result<(), Error>> + Send;

    /// Rolls back. It must fail if the connection is lost.
    fn rollback(transaction: Self::Transaction<'_>) -> impl Future<Output = Result<(), Error>> + Send;
}
