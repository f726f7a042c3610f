//! The drivers that the client works with. Every statement takes text and gives one column of text.

use tokio_postgres::GenericClient;
use tokio_postgres::types::{ToSql, Type};

use self::sealed::Query;
use super::Error;

type Values = Result<Vec<Option<String>>, Error>;

/// An open transaction: `&tokio_postgres::Transaction`, or `&mut sqlx::Transaction<'_, Postgres>`.
#[diagnostic::on_unimplemented(note = "pass the transaction that writes your data, so that both commit together")]
pub trait Transaction: Query {}

/// A connection outside a transaction: `&tokio_postgres::Client`, `&mut sqlx::PgConnection` or `&sqlx::PgPool`.
pub trait Connection: Query {}

mod sealed {
    pub trait Query: Send {
        fn values(
            &mut self,
            statement: &'static str,
            parameters: &[&str],
        ) -> impl Future<Output = super::Values> + Send;
    }
}

/// One round trip and no named statement, so it works behind a pooler too.
async fn with_tokio_postgres(client: &(impl GenericClient + Sync), statement: &str, parameters: &[&str]) -> Values {
    let typed: Vec<(&(dyn ToSql + Sync), Type)> = parameters.iter().map(|text| (text as _, Type::TEXT)).collect();
    let values =
        client.query_typed(statement, &typed).await.and_then(|rows| rows.iter().map(|row| row.try_get(0)).collect());
    values.map_err(|error| Error::from_driver(error.code().cloned().as_ref().map(|state| state.code()), error))
}

macro_rules! driver {
    ($role:ident for $handle:ty, |$this:ident| $executor:expr, $with:ident) => {
        impl $role for $handle {}

        impl Query for $handle {
            async fn values(&mut self, statement: &'static str, parameters: &[&str]) -> Values {
                let $this = self;
                $with($executor, statement, parameters).await
            }
        }
    };
}

driver!(Transaction for &tokio_postgres::Transaction<'_>, |this| *this, with_tokio_postgres);
driver!(Connection for &tokio_postgres::Client, |this| *this, with_tokio_postgres);

#[cfg(feature = "sqlx")]
async fn with_sqlx(executor: impl sqlx::PgExecutor<'_>, statement: &'static str, parameters: &[&str]) -> Values {
    let query = parameters.iter().fold(sqlx::query_scalar(statement), |query, text| query.bind(*text));
    query.fetch_all(executor).await.map_err(|error| {
        let sqlstate = error.as_database_error().and_then(|error| error.code()).map(String::from);
        Error::from_driver(sqlstate.as_deref(), error)
    })
}

#[cfg(feature = "sqlx")]
driver!(Transaction for &mut sqlx::Transaction<'_, sqlx::Postgres>, |this| &mut ***this, with_sqlx);
#[cfg(feature = "sqlx")]
driver!(Connection for &mut sqlx::PgConnection, |this| &mut **this, with_sqlx);
#[cfg(feature = "sqlx")]
driver!(Connection for &sqlx::PgPool, |this| *this, with_sqlx);
