//! deadpool-postgres, whose types wrap those of tokio-postgres.

use deadpool_postgres::Object;

use super::for_tokio_postgres::run;
use crate::{Connection, Transaction};

query!(&deadpool_postgres::Transaction<'_>, |this| &***this);
query!(&mut deadpool_postgres::Transaction<'_>, |this| &***this);
query!(&Object, |this| &****this);

impl Transaction for &deadpool_postgres::Transaction<'_> {}
impl Transaction for &mut deadpool_postgres::Transaction<'_> {}
impl Connection for &Object {}

#[cfg(feature = "consumer")]
const _: () = {
    use crate::{Error, Failure};

    impl super::Database for deadpool_postgres::Pool {
        type Connection = Object;
        type Transaction<'c> = deadpool_postgres::Transaction<'c>;

        async fn connect(&self) -> Result<Object, Error> {
            self.get().await.map_err(|error| match error {
                deadpool_postgres::PoolError::Backend(error) => Error::from_known(error),
                deadpool_postgres::PoolError::Closed => Error::from_driver(Failure::Other, error),
                _ => Error::from_driver(Failure::Connection, error),
            })
        }

        async fn begin(connection: &mut Object) -> Result<Self::Transaction<'_>, Error> {
            connection.transaction().await.map_err(Error::from_known)
        }

        async fn query_text(
            transaction: &mut Self::Transaction<'_>,
            statement: &str,
            parameters: &[Option<&str>],
        ) -> Result<Vec<Option<String>>, Error> {
            run(&**transaction, statement, parameters).await
        }

        async fn commit(transaction: Self::Transaction<'_>) -> Result<(), Error> {
            transaction.commit().await.map_err(Error::from_known)
        }

        async fn rollback(transaction: Self::Transaction<'_>) -> Result<(), Error> {
            transaction.rollback().await.map_err(Error::from_known)
        }
    }
};
