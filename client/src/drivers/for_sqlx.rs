//! sqlx 0.9 and 0.8, which differ only in how they take a statement.

macro_rules! driver {
    ($sqlx:ident, $statement:expr) => {
        use $sqlx::{PgConnection, PgExecutor, PgPool, PgTransaction};

        use crate::{Connection, Error, Transaction};

        async fn run(
            executor: impl PgExecutor<'_>,
            statement: &str,
            parameters: &[Option<&str>],
        ) -> Result<Vec<Option<String>>, Error> {
            let query =
                parameters.iter().fold($sqlx::query_scalar($statement(statement)), |query, text| query.bind(*text));
            query.fetch_all(executor).await.map_err(Error::from_known)
        }

        query!(&mut PgTransaction<'_>, |this| &mut ***this);
        query!(&mut PgConnection, |this| &mut **this);
        query!(&PgPool, |this| *this);

        impl Transaction for &mut PgTransaction<'_> {}
        impl Connection for &mut PgConnection {}
        impl Connection for &PgPool {}

        impl Transaction for &mut PgConnection {
            fn is_open(&mut self) -> bool {
                $sqlx::Connection::is_in_transaction(&**self)
            }
        }

        #[cfg(feature = "consumer")]
        impl crate::drivers::Database for PgPool {
            type Connection = PgPool;
            type Transaction<'c> = PgTransaction<'static>;

            async fn connect(&self) -> Result<PgPool, Error> {
                Ok(self.clone())
            }

            async fn begin(pool: &mut PgPool) -> Result<Self::Transaction<'_>, Error> {
                PgPool::begin(pool).await.map_err(Error::from_known)
            }

            async fn query_text(
                transaction: &mut Self::Transaction<'_>,
                statement: &str,
                parameters: &[Option<&str>],
            ) -> Result<Vec<Option<String>>, Error> {
                run(&mut **transaction, statement, parameters).await
            }

            async fn commit(transaction: Self::Transaction<'_>) -> Result<(), Error> {
                transaction.commit().await.map_err(Error::from_known)
            }

            async fn rollback(transaction: Self::Transaction<'_>) -> Result<(), Error> {
                transaction.rollback().await.map_err(Error::from_known)
            }
        }
    };
}

#[cfg(feature = "sqlx")]
mod current {
    // All that a statement has of the application's is a table's name, which is escaped.
    driver!(sqlx, sqlx::AssertSqlSafe);
}

#[cfg(feature = "sqlx-08")]
mod previous {
    driver!(sqlx_08, std::convert::identity);
}
