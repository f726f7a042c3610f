-- What holds back the horizon of slot $1, or with $2 its retention. Each comes with whether it is known to have lasted.
(
    select format('retention and the count of pending events wait for the open transaction of process %s (role %s, application %L), '
            || 'which could still write an event. Delivery is not affected. End that transaction if it is stuck',
            pid, usename, application_name),
        -- Only some roles see when another role's transaction began.
        coalesce(xact_start < now() - interval '10 seconds',
            age(backend_xid) >= (select min(age(greatest(horizon, shared_horizon)::xid)) from outbox_relay.tables join outbox_relay.slots using (slot)
                where slot = $1), false)
    from pg_stat_activity where backend_xid is not null and pid <> pg_backend_pid()
    order by age(backend_xid) desc limit 1
) union all (
    select format('retention and the count of pending events wait for the prepared transaction %L, '
            || 'which could still commit an event. Delivery is not affected. Commit it or roll it back', gid),
        prepared < now() - interval '10 seconds'
    from pg_prepared_xacts order by prepared limit 1
) union all (
    select distinct format('retention waits for slot %s, which %s. Rows are kept until that slot has sent them too: '
            || 'get its relay running, or retire the slot with `outbox-relay drop`',
            other.slot, case when active then 'is stalled' else 'no relay reads' end),
        updated_at < now() - interval '10 seconds'
    from outbox_relay.tables own
    join outbox_relay.tables other on other.table_name = own.table_name and other.slot <> own.slot
    join outbox_relay.slots on slots.slot = other.slot
    left join pg_replication_slots on slot_name = other.slot
    -- In a fleet, the relay of a database without events stores its position only every 30 s or 16 MiB.
    where $2 and own.slot = $1 and (active is not true or pg_current_wal_lsn() - confirmed_flush_lsn
        > case when updated_at < now() - interval '35 seconds' then 1e6 else 32e6 end)
)
