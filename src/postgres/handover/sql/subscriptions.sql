-- This database's subscriptions, each with those of the outboxes $1 that it applies, and whether one of them, or of the relay's own
-- tables, is still being copied. A partition stands for the tables above it too.
with applied as (
    select srsubid, srsubstate, owner
    from pg_subscription_rel,
        lateral (select srrelid union select relid::oid from pg_partition_ancestors(srrelid)) as owners (owner)
)
select subname::text as name, 'pg_' || s.oid as origin, subenabled as is_enabled, subslotname::text as slot,
    array(select owner from applied where srsubid = s.oid and owner = any($1)) as tables,
    exists (
        select from applied join pg_class c on c.oid = owner join pg_namespace n on n.oid = relnamespace
        where srsubid = s.oid and srsubstate not in ('r', 's') and (owner = any($1) or nspname = 'outbox_relay')
    ) as is_copying
from pg_subscription s
where subdbid = (select oid from pg_database where datname = current_database())
order by subname
