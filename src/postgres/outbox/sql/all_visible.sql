-- Whether this statement sees each of the transactions in $1. The stream gives the low 32 bits of an id.
select not exists (
    select from pg_catalog.unnest($1) as xid
    where (xid - (select pg_catalog.pg_snapshot_xmax(pg_catalog.pg_current_snapshot())::text::bigint)) & 2147483648 = 0
        or xid = any(array(select pg_catalog.pg_snapshot_xip(pg_catalog.pg_current_snapshot())::text::bigint & 4294967295))
)
