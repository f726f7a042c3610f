-- For each of the tables $2 that has entries of slot $1: whether one is due, and the seconds until the next that is not.
select place - 1, first.due_at <= now(),
    date_part('epoch', least(now() + interval '1 hour', (
        select min(due_at) from outbox_relay.scheduled_events where slot = $1 and table_name = name and due_at > now()
    )) - now())
from unnest($2) with ordinality as given (name, place),
    lateral (select due_at from outbox_relay.scheduled_events where slot = $1 and table_name = name order by due_at limit 1) as first
