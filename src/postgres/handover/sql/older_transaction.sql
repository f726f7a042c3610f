-- A transaction in this database that has written, or has taken a snapshot, before id $1. Any role sees these columns.
select 'process ' || pid from pg_stat_activity
where datname = current_database() and pid <> pg_backend_pid() and usesysid is not null
    and greatest(age(backend_xid), age(backend_xmin)) > age($1::bigint::text::xid8::xid)
union all
select 'a prepared transaction' from pg_prepared_xacts
where database = current_database() and age(transaction) > age($1::bigint::text::xid8::xid)
limit 1
