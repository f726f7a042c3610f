//! tokio-postgres.

use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, GenericClient};

use crate::{Connection, Error, Transaction};

/// One round trip and no named statement, so it works behind a pooler too.
pub(super) async fn run(
    client: &(impl GenericClient + Sync),
    statement: &str,
    parameters: &[Option<&str>],
) -> Result<Vec<Option<String>>, Error> {
    let typed: Vec<(&(dyn ToSql + Sync), Type)> = parameters.iter().map(|text| (text as _, Type::TEXT)).collect();
    let rows = client.query_typed(statement, &typed).await;
    rows.and_then(|rows| rows.iter().map(|row| row.try_get(0)).collect()).map_err(Error::from_known)
}

query!(&tokio_postgres::Transaction<'_>, |this| *this);
query!(&Client, |this| *this);

impl Transaction for &tokio_postgres::Transaction<'_> {}
impl Connection for &Client {}
