-- The first $5 entries of slot $1 and tables $2 that are due, without the numbers $3 and the rows beyond position $4. A position
-- that this server has yet to reach is another server's, as after a restore.
select place - 1, number
from unnest($2) with ordinality as given (name, place),
    lateral (
        select number, due_at from outbox_relay.scheduled_events
        where slot = $1 and table_name = name and due_at <= now() and number <> all($3)
            and ($4 is null or lsn <= $4 or lsn > (select pg_current_wal_insert_lsn()))
        order by due_at, number limit $5
    ) as due
order by due_at, number limit $5
