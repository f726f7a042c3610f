-- What tells of commits anywhere on the server, and with $1 of writes in this database, its catalog included.
select
    pg_current_snapshot()::text as snapshot,
    case
        when $1 then pg_stat_get_db_tuples_inserted(oid) + pg_stat_get_db_tuples_updated(oid) + pg_stat_get_db_tuples_deleted(oid)
        else 0
    end as written_rows
from pg_database
where datname = current_database()
