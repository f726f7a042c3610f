//! SeaORM.

use sea_orm::{ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, Statement, Value};

use crate::{Connection, Error, Transaction};

async fn run(
    connection: &impl ConnectionTrait,
    statement: &str,
    parameters: &[Option<&str>],
) -> Result<Vec<Option<String>>, Error> {
    let values: Vec<Value> = parameters.iter().map(|text| text.map(str::to_owned).into()).collect();
    let rows = connection.query_all_raw(Statement::from_sql_and_values(DbBackend::Postgres, statement, values)).await;
    rows.and_then(|rows| rows.iter().map(|row| row.try_get_by_index(0)).collect()).map_err(Error::from_known)
}

query!(&DatabaseTransaction, |this| *this);
query!(&mut DatabaseTransaction, |this| &**this);
query!(&DatabaseConnection, |this| *this);

impl Transaction for &DatabaseTransaction {}
impl Transaction for &mut DatabaseTransaction {}
impl Connection for &DatabaseConnection {}

#[cfg(feature = "consumer")]
impl super::Database for DatabaseConnection {
    type Connection = DatabaseConnection;
    type Transaction<'c> = DatabaseTransaction;

    async fn connect(&self) -> Result<Self, Error> {
        Ok(self.clone())
    }

    async fn begin(pool: &mut Self) -> Result<DatabaseTransaction, Error> {
        sea_orm::TransactionTrait::begin(pool).await.map_err(Error::from_known)
    }

    async fn query_text(
        transaction: &mut Self::Transaction<'_>,
        statement: &str,
        parameters: &[Option<&str>],
    ) -> Result<Vec<Option<String>>, Error> {
        run(transaction, statement, parameters).await
    }

    async fn commit(transaction: Self::Transaction<'_>) -> Result<(), Error> {
        transaction.commit().await.map_err(Error::from_known)
    }

    async fn rollback(transaction: Self::Transaction<'_>) -> Result<(), Error> {
        transaction.rollback().await.map_err(Error::from_known)
    }
}
