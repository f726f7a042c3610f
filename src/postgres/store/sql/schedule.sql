-- Puts rows on the schedule of slot $1, in the order given. If a row has an entry from another commit, it was deleted and inserted
-- again. It then gets a new number, so that the removal of the old entry does not take the new one.
insert into outbox_relay.scheduled_events as old (slot, table_name, table_oid, row_key, due_at, lsn)
select $1, table_name, table_oid, row_key::jsonb,
    case when time_us > 2 ^ 57 then 'infinity' else 'epoch'::timestamptz + (time_us || ' microseconds')::interval end, lsn
from unnest($2, $3, $4, $5, $6) with ordinality as given (table_name, table_oid, row_key, time_us, lsn, place)
order by place
on conflict (table_name, row_key, slot) do update
set number = default, due_at = excluded.due_at, lsn = excluded.lsn, listed_at = excluded.listed_at
where excluded.lsn not in (old.lsn, '0/0')
