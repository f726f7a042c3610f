//! diesel-async, whose transaction is a connection in a certain state.

use diesel::deserialize::{self, QueryableByName};
use diesel::pg::Pg;
use diesel::row::{Field, NamedRow, Row};
use diesel::sql_types::{Nullable, Text};
use diesel_async::{AnsiTransactionManager, AsyncPgConnection, RunQueryDsl, TransactionManager};

use crate::{Connection, Error, Transaction};

struct FirstColumn(Option<String>);

impl QueryableByName<Pg> for FirstColumn {
    fn build<'a>(row: &impl NamedRow<'a, Pg>) -> deserialize::Result<Self> {
        let field = Row::get(row, 0).ok_or("the row has no column")?;
        Ok(Self(field.value().map(|value| String::from_utf8(value.as_bytes().to_vec())).transpose()?))
    }
}

async fn run(
    connection: &mut AsyncPgConnection,
    statement: &str,
    parameters: &[Option<&str>],
) -> Result<Vec<Option<String>>, Error> {
    let mut query = diesel::sql_query(statement).into_boxed::<Pg>();
    for text in parameters {
        query = query.bind::<Nullable<Text>, _>(text.map(str::to_owned));
    }
    let rows: Vec<FirstColumn> = query.load(connection).await.map_err(Error::from_known)?;
    Ok(rows.into_iter().map(|row| row.0).collect())
}

query!(&mut AsyncPgConnection, |this| this);

impl Connection for &mut AsyncPgConnection {}

impl Transaction for &mut AsyncPgConnection {
    fn is_open(&mut self) -> bool {
        matches!(AnsiTransactionManager::transaction_manager_status_mut(&mut **self).transaction_depth(), Ok(Some(_)))
    }
}

#[cfg(feature = "consumer")]
const _: () = {
    use diesel_async::pooled_connection::deadpool::{Object, Pool, PoolError};

    use crate::Failure;

    impl super::Database for Pool<AsyncPgConnection> {
        type Connection = Object<AsyncPgConnection>;
        type Transaction<'c> = &'c mut AsyncPgConnection;

        async fn connect(&self) -> Result<Self::Connection, Error> {
            self.get().await.map_err(|error| match error {
                PoolError::Closed => Error::from_driver(Failure::Other, error),
                _ => Error::from_driver(Failure::Connection, error),
            })
        }

        async fn begin(connection: &mut Self::Connection) -> Result<Self::Transaction<'_>, Error> {
            AnsiTransactionManager::begin_transaction(&mut **connection).await.map_err(Error::from_known)?;
            Ok(connection)
        }

        async fn query_text(
            transaction: &mut Self::Transaction<'_>,
            statement: &str,
            parameters: &[Option<&str>],
        ) -> Result<Vec<Option<String>>, Error> {
            run(transaction, statement, parameters).await
        }

        async fn commit(transaction: Self::Transaction<'_>) -> Result<(), Error> {
            AnsiTransactionManager::commit_transaction(transaction).await.map_err(Error::from_known)
        }

        async fn rollback(transaction: Self::Transaction<'_>) -> Result<(), Error> {
            AnsiTransactionManager::rollback_transaction(transaction).await.map_err(Error::from_known)
        }
    }
};
