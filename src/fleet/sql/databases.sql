-- The server's databases, each with its logical slots and the orders that `drop` gives for it.
-- Any role can take an advisory lock, so one counts only if its holder may replicate, or may act as this role.
with orders as materialized (
    select database, objid::int as key
    from pg_locks
    join pg_stat_activity using (pid)
    join pg_roles on pg_roles.oid = usesysid
    where locktype = 'advisory' and classid = hashtext('outbox_relay.drop')::oid and objsubid = 2 and granted
        and (rolreplication or pg_has_role(usesysid, current_user, 'member'))
),
slots as (
    select datoid, array_agg(slot_name::text) as names, array_agg(slot_name::text) filter (where active) as held
    from pg_replication_slots
    -- A slot that is still being made has no position.
    where not temporary and confirmed_flush_lsn is not null
    group by datoid
)
select
    datname::text as name,
    coalesce(slots.names, '{}') as slots,
    coalesce(slots.held, '{}') as held_slots,
    array(select key from orders where orders.database = pg_database.oid) as orders
from pg_database
left join slots on datoid = pg_database.oid
-- A limit of -2 marks a database whose DROP was interrupted.
where datallowconn and not datistemplate and datconnlimit <> -2
order by 1
