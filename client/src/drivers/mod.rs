//! The drivers that the client works with, each behind its feature.

/// Implements `Query` for a handle, through a function that takes what `$executor` makes of the handle.
#[allow(unused_macros, reason = "each driver is a feature")]
macro_rules! query {
    ($handle:ty, |$this:ident| $executor:expr) => {
        impl crate::Query for $handle {
            async fn query_text(
                &mut self,
                statement: &str,
                parameters: &[Option<&str>],
            ) -> Result<Vec<Option<String>>, crate::Error> {
                let $this = self;
                run($executor, statement, parameters).await
            }
        }
    };
}

#[cfg(feature = "deadpool-postgres")]
mod for_deadpool;
#[cfg(feature = "diesel-async")]
mod for_diesel;
#[cfg(feature = "sea-orm")]
mod for_sea_orm;
#[cfg(any(feature = "sqlx", feature = "sqlx-08"))]
mod for_sqlx;
#[cfg(feature = "tokio-postgres")]
mod for_tokio_postgres;
mod traits;

#[cfg(feature = "consumer")]
pub use traits::Database;
pub(crate) use traits::require_open;
pub use traits::{Connection, Query, Transaction};
