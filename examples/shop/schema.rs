//! The database's schema.

use std::path::Path;

use outbox_relay::Settings;
use sqlx::PgPool;
use sqlx::migrate::Migrator;

/// The service's own migrations, and then the outbox, its functions and the inbox. All of it may be run again.
pub(crate) async fn migrate(pool: &PgPool, settings: &Settings) -> sqlx::Result<()> {
    Migrator::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/shop/migrations")).await?.run(pool).await?;
    // The lock is for replicas of the service that start together.
    let script = format!("select pg_advisory_xact_lock(hashtext('shop'));\n{}", outbox_relay::setup_sql(settings));
    sqlx::raw_sql(sqlx::AssertSqlSafe(script)).execute(pool).await?;
    Ok(())
}
