//! Has Postgres find the rows that have an id or a key.
