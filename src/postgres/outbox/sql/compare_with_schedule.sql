-- Brings some entries of the schedule in line with their rows. An entry goes if its row is gone or bears a mark, and otherwise
-- takes the row's time. It gives how many entries it read, how many it moved, and the last one's time and number.
with
" chosen" as materialized (
    select number, row_key, due_at from outbox_relay.scheduled_events where {entries} order by due_at, number limit {most}
),
" compared" as materialized (
    select number, due_at, (select coalesce({time}, '-infinity') from {table} where {is_row} and ({unmarked}) limit 1) as row_due_at
    from " chosen" as " entry" where {has_key}
),
" cancelled" as (
    delete from outbox_relay.scheduled_events where number = any(array(select number from " compared" where row_due_at is null))
),
" changed" as (select number, row_due_at as due_at from " compared" where row_due_at <> due_at),
" moved" as ({move_entries} returning 1)
select (select count(*) from " chosen") as read, (select count(*) from " compared") as compared, (select count(*) from " moved") as moved,
    due_at::text, number
from " chosen" order by " chosen".due_at desc, number desc limit 1
